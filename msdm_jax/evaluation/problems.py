"""What samplers are compared on: a prior, and clips that are partly observed."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from msdm_jax import parallel
from msdm_jax.diffusion.exact import GaussianMixture
from msdm_jax.diffusion.observation import Observation
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.evaluation import calibration, sisdr
from msdm_jax.inference.batches import Chunk, observe, sample_all

MEASURES = ("score", "distance", "spread", "si_sdri", "mixture_error")

_FRAME = 16  # samples that the score takes together
_EXACT_FRAMES = 24  # in a clip


class Case(NamedTuple):
    number: int
    truth: Chunk
    observation: Observation


@dataclasses.dataclass(frozen=True)
class Problem:
    prior: Any
    task: str
    draws: int
    seed: int
    rate: int = 0  # 0 for an exact prior
    level: float | None = None  # the RMS that the prior expects of a mixture
    batch: int = 0

    @functools.cached_property
    def fingerprint(self) -> object:
        weights = [zlib.crc32(np.ascontiguousarray(w).data) for w in jax.tree.leaves(self.prior)]
        shape = str(jax.tree.structure(self.prior))
        return weights, shape, self.task, self.draws, self.seed, jax.default_backend()

    def exact_clips(self, count: int) -> list[Chunk]:
        _, stems, size = self.prior.means.shape
        nothing = Observation.of_stems(np.zeros((stems, _EXACT_FRAMES * size)), [False] * stems)  # type: ignore[arg-type]
        return list(self._exact_draws(nothing, count, 0))

    def cases(self, clips: Sequence[Chunk]) -> list[Case]:
        """Those in which two stems sound. To accompany, a random few of those are given."""
        cases = []
        for number, clip in enumerate(clips):
            sounding = np.flatnonzero(clip.std(axis=1) > 0.01 * clip.std())
            if len(sounding) < 2:
                continue
            rng, given = np.random.default_rng([self.seed, number]), np.zeros(len(clip), bool)
            if self.task == "accompany":
                given[rng.permutation(sounding)[: rng.integers(1, len(sounding))]] = True
            heard = given if given.any() else ~given
            if self.level:
                clip = clip * np.float32(self.level * heard.mean() ** 0.5 / _level(clip[heard]))
            mixture = None if given.any() else clip.sum(axis=0)
            cases.append(Case(number, clip, observe(clip * given[:, None], list(given), mixture)))
        return cases

    def sample(self, case: Case, sampler: Sampler | None) -> calibration.Draws:
        """With no sampler, exact draws."""
        if sampler is None:
            return self._exact_draws(case.observation, self.draws, 2 * case.number + 1)
        chunks = [((self.seed, case.number, n), case.observation) for n in range(self.draws)]
        batch = self.batch if self.rate else -(-self.draws // parallel.inference_batch(1))
        return np.stack(sample_all(self.prior, chunks, sampler, batch=batch))

    def measure(self, case: Case, draws: calibration.Draws) -> dict[str, float]:
        """Sizes are in units of the observed audio's RMS."""
        given = np.asarray(case.observation.kind.given)
        unit = _level(case.truth[given] if given.any() else case.truth)
        ours, truth = draws[:, ~given] / unit, case.truth[~given] / unit
        # An accompaniment's phase is all but free, and would drown the rest.
        phaseless = self.rate and given.any()
        points = calibration.spectra if phaseless else lambda x: calibration.frames(x, _FRAME)
        found = dict.fromkeys(MEASURES, math.nan)
        found["score"] = calibration.energy_score(points(ours), points(truth))
        found["spread"] = calibration.spread_over_error(ours, truth)
        found["mixture_error"] = 0.0
        if not given.any():
            found["mixture_error"] = _level(ours.swapaxes(0, 1) - truth[:, None])
            found["si_sdri"] = self._si_sdri(draws[:8], case.truth)
        if isinstance(self.prior, GaussianMixture):
            exact = self._exact_draws(case.observation, self.draws, 2 * case.number + 2)
            sides = ours, exact[:, ~given] / unit
            size = self.prior.means.shape[2]
            found["distance"] = calibration.sliced_wasserstein(
                *(calibration.frames(side, size) for side in sides)
            )
        return found

    def _si_sdri(self, draws: calibration.Draws, truth: Chunk) -> float:
        windows = [sisdr.score_windows(draw, truth, self.rate or truth.shape[1]) for draw in draws]
        return sisdr.summarise(windows, list(map(str, range(len(truth)))))["active"]["all"]

    def _exact_draws(self, observation: Observation, count: int, stream: int) -> calibration.Draws:
        key = jax.random.fold_in(jax.random.key(self.seed), stream)
        return np.asarray(_draw_all(self.prior, jax.random.split(key, count), observation))


_draw_all = jax.jit(jax.vmap(GaussianMixture.draw, in_axes=(None, 0, None)))


def _level(stems: np.ndarray) -> float:
    """The RMS of their sum."""
    return float(np.sqrt(np.mean(stems.sum(axis=0) ** 2)))
