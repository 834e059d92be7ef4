"""How often a ranking tells apart methods that are equally good, on an exact prior.

    python benchmarks/false_leads.py [--runs 1000] [--whole-runs 0]

Every method draws from the exact posterior, with noise of its own, and is given the energy score.
Where clips share songs, each method also gets each song's level wrong by a random factor. So all
are equal over songs in general, while each has songs that suit it.

`--whole-runs` also runs `compare` itself, tuning included, on copies of one sampler.
"""

import argparse
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

import msdm_jax
from msdm_jax.diffusion.steps import ancestral
from msdm_jax.evaluation import calibration, ranking

PRIOR = msdm_jax.GaussianMixture.random(stems=2, components=4)
CLIPS = 32  # as many as `compare` scores by default
LENGTH = 16  # samples in a clip
DRAWS = 2
LEVEL_ERROR = 0.5  # the deviation of the logarithm of a method's gain on a song

Rows = Sequence[dict[str, Any]]


def equal_methods(methods: int, songs: int, runs: int, seed: int = 0) -> Iterator[Rows]:
    """Yields the rows of each run, which are not yet ranked."""
    rng = np.random.default_rng(seed)
    truth_key, *keys = jax.random.split(jax.random.key(seed), 1 + methods * DRAWS)
    draw = jax.jit(PRIOR.draw)
    silence = jnp.zeros((2, runs * CLIPS * LENGTH))
    truth = np.asarray(draw(truth_key, msdm_jax.Observation.of_stems(silence, [False, False])))
    mixture = msdm_jax.Observation.of_mixture(truth.sum(axis=0), 2)
    draws = np.array([draw(key, mixture) for key in keys])

    truth = calibration.frames(truth, LENGTH).reshape(runs, CLIPS, 1, -1)
    draws = calibration.frames(draws, LENGTH).reshape(methods, DRAWS, runs, CLIPS, 1, -1)
    song_of_clip = [clip % songs for clip in range(CLIPS)]
    for run in range(runs):
        rows = []
        for method in range(methods):
            gains = rng.lognormal(0, LEVEL_ERROR if songs < CLIPS else 0, songs)
            scores = [
                calibration.energy_score(
                    gains[song] * draws[method, :, run, clip], truth[run, clip]
                )
                for clip, song in enumerate(song_of_clip)
            ]
            rows.append({"goal": "score", "clips": {"song": song_of_clip, "score": scores}})
        yield rows


@struct.dataclass
class Reseeded:
    """The ancestral step, with noise of its own."""

    seed: np.uint32

    def __call__(self, key: Any, *arguments: Any) -> Any:
        return ancestral(jax.random.fold_in(key, self.seed), *arguments)


def whole_comparisons(methods: int, runs: int) -> Iterator[Rows]:
    """Yields what `compare` returns for each seed, where every method has the same candidates."""
    plain = msdm_jax.Sampler.preset("learned")
    samplers = {}
    for method in range(methods):
        step = Reseeded(np.uint32(method))
        samplers[f"copy {method}"] = {
            str(top): dataclasses.replace(plain, step=step, sigma_max=top) for top in (0.3, 3.0)
        }
    for seed in range(runs):
        yield msdm_jax.compare(PRIOR, samplers, budget=5, draws=DRAWS, count=18, seed=seed)


def error_rates(runs: Iterator[Rows]) -> dict[str, float]:
    """Returns the percentages of runs that name one leader, and that rule any method out."""
    marks = np.array([[row["best"] for row in ranking.ranked(rows)] for rows in runs])
    return {
        "one leads, %": float(100 * np.mean(marks.sum(axis=1) == 1)),
        "any is beaten, %": float(100 * np.mean(~marks.all(axis=1))),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--whole-runs", type=int, default=0)
    args = parser.parse_args()
    rows: list[dict[str, Any]] = []
    for methods in (2, 6):
        for songs in (CLIPS, 8):
            rates = error_rates(equal_methods(methods, songs, args.runs))
            rows.append({"methods": methods, "songs": songs, **rates})
    if args.whole_runs:
        rates = error_rates(whole_comparisons(3, args.whole_runs))
        rows.append({"methods": "3, through compare", "songs": 12, **rates})
    print(msdm_jax.table(rows))


if __name__ == "__main__":
    main()
