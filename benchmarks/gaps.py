"""How loud a stem comes back when two seconds of it are made anew.

    python benchmarks/gaps.py TRACKS [--presets fast learned:churn=0]

Each song gives its first six seconds, and loses the middle two of one stem that sounds throughout.
Figures are in dB against the audio that was removed. They say nothing of how musical the result is.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import msdm_jax
from msdm_jax.evaluation.data import tracks_to_score
from msdm_jax.reports.tables import table
from msdm_jax.songs.music import timbres

GAP = 2  # seconds; as much is heard on either side
JOIN = 0.2  # seconds at each end of the gap that are not scored, because old notes ring on there


def fills(model: msdm_jax.Model, tracks: Path, preset: str) -> Iterator[np.ndarray]:
    """For each song, the new audio and the true audio. The stems take turns."""
    rate = model.sample_rate
    inside = slice(round((GAP + JOIN) * rate), round((2 * GAP - JOIN) * rate))
    for seed, track in enumerate(tracks_to_score(tracks, model.stems, "leak-free")):
        song = track.read(model.stems, rate)[:, : 3 * GAP * rate]
        quietest = song.reshape(len(song), 3, -1).std(axis=2).min(axis=1)
        if len(rows := np.flatnonzero(quietest > song.sum(axis=0).std() / 10)):
            stem = model.stems[rows[seed % len(rows)]]
            stems, redo = dict(zip(model.stems, song, strict=True)), {stem: (GAP, 2 * GAP)}
            made = model.edit(stems, rate, seed, redo=redo, sampler=preset, progress=False)
            yield np.stack([made[stem][inside], stems[stem][inside]])


def main() -> None:
    parser = argparse.ArgumentParser(description="Fill gaps in stems, and compare their levels.")
    parser.add_argument("tracks", type=Path)
    parser.add_argument("--checkpoint")
    parser.add_argument("--presets", nargs="+", default=["fast"])
    args = parser.parse_args()
    model, rows = msdm_jax.load(args.checkpoint, "band"), []
    for preset in args.presets:
        pairs = list(fills(model, args.tracks, preset))
        levels = np.array([20 * np.log10(new.std() / true.std()) for new, true in pairs])
        bands = [10 * np.subtract(*timbres.describe(pair))[:, 0] for pair in pairs]
        rows.append(
            {
                "preset": preset,
                "gaps": len(pairs),
                "median level": float(np.median(levels)),
                "lowest": float(levels.min()),
                "highest": float(levels.max()),
                "mean error in a band": float(np.abs(bands).mean()),
            }
        )
    print(table(rows))


if __name__ == "__main__":
    main()
