"""Does a model's music have a beat and chords, and does it accompany in time?

    python benchmarks/generation.py data/corpus/midi SLAKH_CLIPS

The first is a prepared dataset, whose validation songs the log-mel distance is measured from. The
second holds tracks with true stems, for which drums are made.
"""

import argparse
import functools
import itertools
import time
from collections.abc import Callable
from pathlib import Path

import musical
import numpy as np

import msdm_jax
from msdm_jax.datasets.store import Split
from msdm_jax.evaluation import embeddings
from msdm_jax.evaluation.data import tracks_to_score

SECONDS, SONGS = 12, 12
FREE_SONGS = 48  # With only 12, even the held-out mixtures lie 7 to 10 from their own set.
PROGRESSIONS = ("Am F C G", "D A Bm G", "Gm Eb Bb F", "E C#m A B")
Song = dict[str, np.ndarray]


def mixed(song: Song, *stems: str) -> np.ndarray:
    return np.sum([song[stem] for stem in stems or song], axis=0)


def log_mel(mixtures: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([embeddings.log_mel_statistics(mix, musical.RATE) for mix in mixtures])


def free(generate: Callable[..., Song], prepared: Path) -> None:
    held_out, length = Split(prepared, "validation"), SECONDS * musical.RATE
    firsts: dict[str, int] = {}
    for index, track in enumerate(held_out.tracks):
        firsts.setdefault(track.name.rsplit(" take ")[0], index)
    real = [held_out.read(index, 0, length).sum(axis=0) for index in firsts.values()]
    made, seconds = [], []
    for seed in range(FREE_SONGS):
        start = time.perf_counter()
        made.append(mixed(generate(SECONDS, seed)))
        seconds.append(time.perf_counter() - start)
    for name, clips in {"generated": made, "held out": real}.items():
        clarity = np.mean([musical.pulse(clip)[0] for clip in clips])
        print(f"{name}: pulse clarity {clarity:.2f}, RMS {np.median(np.std(clips, axis=1)):.3f}")
    distance = msdm_jax.frechet_distance(log_mel(real), log_mel(made))
    print(f"log-mel distance from {len(real)} held-out mixtures: {distance:.1f}")
    low, middle, high = np.percentile(seconds[1:], [0, 50, 100])
    print(f"seconds for {SECONDS} s, once compiled: {middle:.1f} ({low:.1f} to {high:.1f})")


def controlled(generate: Callable[..., Song]) -> None:
    asked = list(zip(np.linspace(80, 160, SONGS).round(), itertools.cycle(PROGRESSIONS)))
    songs = [generate(SECONDS, n, tempo=t, chords=c) for n, (t, c) in enumerate(asked)]
    pairs = list(zip(songs, asked, strict=True))
    kept = sum(musical.pulses_at(mixed(song), tempo) for song, (tempo, _) in pairs)
    shares = [musical.chord_share(mixed(s, "guitar", "piano"), t, c.split()) for s, (t, c) in pairs]
    print(f"at the asked tempo: {kept} of {SONGS}; chord share {np.mean(shares):.2f}")
    again = generate(SECONDS, SONGS, tempo=asked[0][0], chords=asked[0][1])
    likeness = np.corrcoef(mixed(songs[0]), mixed(again))[0, 1]
    print(f"waveform correlation of two seeds with the same controls: {likeness:.2f}")


def drumming(accompany: Callable[..., Song], root: Path, stems: tuple[str, ...]) -> None:
    rows = []
    for seed, track in enumerate(tracks_to_score(root, stems, "leak-free")):
        band = dict(
            zip(stems, track.read(stems, musical.RATE)[:, : SECONDS * musical.RATE], strict=True)
        )
        true = band.pop("drums")
        if true.std() > 1e-3:
            made = accompany(band, musical.RATE, seed)["drums"]
            clarities = [musical.pulse(drums)[0] for drums in (made, true)]
            rows.append([*clarities, musical.onset_correlation(made, true)])
    ours, theirs, correlation = np.mean(rows, axis=0)
    print(
        f"drums for {len(rows)} bands: pulse clarity {ours:.2f} (true drums {theirs:.2f}),"
        f" onset correlation with the true drums {correlation:.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure generation and accompaniment.")
    parser.add_argument("prepared", type=Path)
    parser.add_argument("tracks", type=Path)
    parser.add_argument("--checkpoint", type=Path)
    parser.add_argument("--preset")
    args = parser.parse_args()
    model, options = (
        msdm_jax.load(args.checkpoint, "band"),
        dict(sampler=args.preset, progress=False),
    )
    generate = functools.partial(model.generate, **options)
    free(generate, args.prepared)
    if model.denoiser.band:
        controlled(generate)
    drumming(functools.partial(model.accompany, **options), args.tracks, model.stems)


if __name__ == "__main__":
    main()
