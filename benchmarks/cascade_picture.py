"""Draw what `cascade` makes, beside the real band. Seeds and songs are taken in order.

python benchmarks/cascade_picture.py [--count=1] [--output=docs/cascade.png]
"""

import argparse
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import soundfile
from matplotlib.figure import Figure

import msdm_jax
from msdm_jax.bundled import MINI_SONGS

Song = Mapping[str, np.ndarray]

SECONDS = 8
_FLOOR = 1e-7  # of noise, since exact silence has no logarithm


def draw(songs: Mapping[str, Song], rate: int, path: Path) -> None:
    """Draws a column of spectrograms for each song, and a row for each stem."""
    stems = list(next(iter(songs.values())))
    lengths = [len(song[stems[0]]) / rate for song in songs.values()]
    figure = Figure(figsize=(0.75 * sum(lengths), 1.4 * len(stems)), layout="constrained")
    grid = figure.subplots(len(stems), len(songs), sharex="col", sharey=True, width_ratios=lengths)
    for column, (title, song) in zip(grid.T, songs.items(), strict=True):
        for axis, stem in zip(column, stems, strict=True):
            audio = song[stem] + _FLOOR * np.random.default_rng(0).normal(size=len(song[stem]))
            axis.specgram(audio, NFFT=512, noverlap=448, Fs=rate, cmap="magma", vmin=-92, vmax=-35)
            axis.set(ylim=(0, 2000))
        column[0].set(title=title)
        column[-1].set(xlabel="seconds")
    for axis, stem in zip(grid[:, 0], stems, strict=True):
        axis.set(ylabel=f"{stem}, Hz")
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw what the cascade makes.")
    parser.add_argument("--count", type=int, default=1, help="of each kind")
    parser.add_argument("--output", type=Path, default=Path("docs/cascade.png"))
    args = parser.parse_args()
    model = msdm_jax.load("cascade")
    rate = model.sample_rate
    for seed, folder in enumerate(sorted(MINI_SONGS.iterdir())[: args.count]):
        real = {stem: soundfile.read(folder / f"{stem}.flac")[0] for stem in model.stems}
        band = {stem: audio for stem, audio in real.items() if stem != "guitar"}
        songs = {
            "The real band": real,
            "A new guitar for it": model.accompany(band, rate, seed),
            "A new song": model.generate(SECONDS, seed),
        }
        draw(songs, rate, args.output.with_stem(args.output.stem + (f"-{seed}" if seed else "")))


if __name__ == "__main__":
    main()
