"""How loud new music is beside the real music that it stands in for, with a picture of one song.

python benchmarks/levels.py [--checkpoint=mini] [--preset=fast] [--picture=levels.png]

For each song, with a seed of its own: 4 s are generated; its bass and drums are accompanied; its
guitar is redone from 1 s to 2 s; and it is cut at 2 s and continued to 4 s.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import msdm_jax
from msdm_jax import bundled
from msdm_jax.evaluation.data import tracks_to_score
from msdm_jax.reports.tables import table

SPAN, SECONDS, GIVEN = (1, 2), 4, ("bass", "drums")


def decibels(audio: np.ndarray, reference: np.ndarray) -> float:
    return float(20 * np.log10(audio.std() / reference.std()))


def bend(audio: np.ndarray, join: int) -> float:
    """The largest second difference at a join, over the largest within 0.25 s. A click nears 1."""
    bends = np.abs(np.diff(audio, 2))
    return float(bends[join - 3 : join + 2].max() / bends[join - 2000 : join + 2000].max())


def mix(stems: dict[str, np.ndarray], without: tuple[str, ...] = ()) -> np.ndarray:
    return np.sum([audio for stem, audio in stems.items() if stem not in without], axis=0)


def draw(path: Path, pairs: dict[str, tuple[np.ndarray, np.ndarray]], rate: int) -> None:
    figure, rows = plt.subplots(len(pairs), 2, figsize=(11, 9), sharex=True, layout="tight")
    window = dict(NFFT=rate // 16, noverlap=rate // 20)
    for axes, (name, pair) in zip(rows, pairs.items(), strict=True):
        for axis, audio, title in zip(axes, pair, (name, "real"), strict=True):
            axis.specgram(audio + 1e-9, Fs=rate, vmin=-100, vmax=-30, **window)
            axis.set(title=title, xlabel="seconds", ylabel="Hz", ylim=(0, 4000))
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the level of new music.")
    parser.add_argument("--checkpoint", default="mini")
    parser.add_argument("--input", type=Path, default=bundled.MINI_SONGS)
    parser.add_argument("--count", type=int, default=8)
    parser.add_argument("--preset")
    parser.add_argument("--picture", type=Path)
    args = parser.parse_args()
    model, rows = msdm_jax.load(args.checkpoint, "band"), []
    rate = model.sample_rate
    start, end = (rate * time for time in SPAN)
    tracks = tracks_to_score(args.input, model.stems, "leak-free")[: args.count]
    for seed, track in enumerate(tracks):
        audio = track.read(model.stems, rate)[:, : SECONDS * rate]
        song, how = dict(zip(model.stems, audio, strict=True)), dict(seed=seed, sampler=args.preset)
        backed = model.accompany({stem: song[stem] for stem in GIVEN}, rate, **how)
        guitar = model.edit(song, rate, redo={"guitar": SPAN}, **how)["guitar"]
        cut = {stem: row[:end] for stem, row in song.items()}
        longer = mix(model.edit(cut, rate, seconds=SECONDS, **how))
        pairs = {
            "generated": (mix(model.generate(SECONDS, **how)), mix(song)),
            "accompaniment": (mix(backed, without=GIVEN), mix(song, without=GIVEN)),
            "redone guitar": (guitar, song["guitar"]),
            "continuation": (longer, mix(song)),
        }
        new = {"redone guitar": slice(start, end), "continuation": slice(end, None)}
        levels = {
            f"{name}, dB": decibels(made[new.get(name, slice(None))], real)
            for name, (made, real) in pairs.items()
        }
        worst = max(bend(guitar, start), bend(guitar, end), bend(longer, end))
        rows.append({"song": track.name, **levels, "bend at a join": worst})
        if args.picture and seed == 0:
            draw(args.picture, pairs, rate)
    print(table(rows))


if __name__ == "__main__":
    main()
