"""How often the spread of a separation's draws covers the true stems.

python benchmarks/uncertainty.py [--checkpoint=cascade] [--presets fair fast] [--draws=8]

It takes one clip from the middle of each song, and separates that as one chunk. `fair` stands for
the sampler that draws come from by default. Intervals are 95%, over the songs.
"""

import argparse
from pathlib import Path

import numpy as np
from jaxtyping import Float

from msdm_jax import Model, bundled
from msdm_jax.evaluation import intervals
from msdm_jax.evaluation.data import tracks_to_score
from msdm_jax.inference import loading
from msdm_jax.inference.draws import coverage, fair_coverage, fair_preset
from msdm_jax.reports.tables import table


def figures(
    draws: Float[np.ndarray, "draw stem time"], truth: Float[np.ndarray, "stem time"]
) -> dict[str, float]:
    """Returns the figures of one clip.

    For exact draws, the spread equals the error. The continuous ranked probability score (CRPS) is
    lowest for them, and so punishes a sampler that is merely wide. It is given as a share of the
    score of silence.
    """
    count = len(draws)
    squared_error = np.mean((draws.mean(axis=0) - truth) ** 2)
    variance = np.mean(draws.var(axis=0, ddof=1)) * (1 + 1 / count)
    between_draws = np.abs(draws[:, None] - draws).mean() * count / (count - 1)
    crps = np.abs(draws - truth).mean() - between_draws / 2
    return {
        "coverage, %": 100 * coverage(draws, truth),
        "spread / error": np.sqrt(variance / squared_error),
        "SNR of the mean, dB": 10 * np.log10(np.mean(truth**2) / squared_error),
        "CRPS": crps / np.abs(truth).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure the coverage of posterior draws.")
    parser.add_argument("--checkpoint", default="cascade")
    parser.add_argument("--input", type=Path, default=bundled.MINI_SONGS)
    parser.add_argument("--presets", nargs="+", default=["fair"])
    parser.add_argument("--count", type=int, default=16, help="of songs")
    parser.add_argument("--draws", type=int, default=8)
    parser.add_argument("--length", type=int, default=4096, help="of a clip, in samples")
    args = parser.parse_args()

    checkpoints = loading.find_checkpoints([args.checkpoint])
    checkpoints[0].config.inference.chunk = args.length
    engine = loading.load_engine(checkpoints).choosing("band")
    model = Model(engine)
    rate = model.sample_rate
    clips = []
    for track in tracks_to_score(args.input, model.stems, "leak-free")[: args.count]:
        song = track.read(model.stems, rate)
        start = max(0, (song.shape[1] - args.length) // 2)
        clips.append(song[:, start : start + args.length])

    rows = []
    for preset in args.presets:
        sampler = model.sampler(fair_preset(engine) if preset == "fair" else preset)
        by_clip = []
        for seed, truth in enumerate(clips):
            mixture = truth.sum(axis=0)
            stems = model.separate(
                mixture, rate, seed, sampler=sampler, draws=args.draws, progress=False
            )
            by_clip.append(figures(np.stack(list(stems.values()), axis=1), truth))
        row = {"preset": preset, "evaluations": sampler.evaluations()}
        for name in by_clip[0]:
            row |= intervals.mean([clip[name] for clip in by_clip]).fields(name)
        rows.append(row)
    print(table(rows))
    print(f"Exact draws of a Gaussian cover {fair_coverage(args.draws):.1%}.")


if __name__ == "__main__":
    main()
