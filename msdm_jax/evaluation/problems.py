"""Scores a sampler on clips: it observes each clip, draws samples, and measures the draws."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from msdm_jax.audio import arrays, stream
from msdm_jax.devices import parallel
from msdm_jax.diffusion.exact import GaussianMixture
from msdm_jax.diffusion.measurement import Measurement, Observed
from msdm_jax.diffusion.observation import observe
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import calibration, sisdr, tasks
from msdm_jax.evaluation.calibration import Draws
from msdm_jax.evaluation.fingerprints import Fingerprinter
from msdm_jax.evaluation.journal import Arrays, Journal, in_batches
from msdm_jax.evaluation.stopwatch import stopwatch
from msdm_jax.inference import batches
from msdm_jax.inference.batches import Chunk, Progress
from msdm_jax.inference.engine import Engine
from msdm_jax.progress import progress_bar

MEASURES = ("score", "distance", "spread", "si_sdri", "mixture_error", "seconds")

_FRAME = 16  # samples that the energy score takes together
_EXACT_FRAMES = 24  # in a clip of an exact prior
_SI_SDR_DRAWS = 8  # at most, for each clip


class Trained(Protocol):
    """A `Model`, which lies in a layer above this one."""

    _engine: Engine


class Case(NamedTuple):
    """One clip, and what a sampler is shown of it."""

    number: int
    truth: Chunk  # at its original level and length
    gain: np.float32  # brings it to the prior's level
    hidden: tasks.Hidden
    observation: Observed  # of the truth, at the prior's level and padded


@dataclasses.dataclass(frozen=True)
class Problem:
    """A prior and a task, on which every sampler gets the same clips and the same noise."""

    prior: Any
    task: tasks.Task = tasks.TASKS["separate"]
    draws: int = 1  # for each clip
    seed: int = 0
    rate: int = 0  # 0 for an exact prior
    rms: float | None = None  # that the prior expects of a mixture
    pad: Callable[[Chunk], Chunk] = np.asarray
    batch: int = 0
    journal: Journal = dataclasses.field(default_factory=Journal)

    @classmethod
    def of_model(cls, engine: Engine, length: int, batch: int = 0, **settings: Any) -> "Problem":
        """Returns a model's problem. A clip shorter than `length` is padded as `separate` pads."""
        if engine.channels > 1:
            raise MsdmError("only a mono model can be benchmarked; use evaluate for a stereo one")
        return cls(
            engine.denoiser,
            rate=engine.sample_rate,
            rms=engine.level,
            pad=functools.partial(engine.family.fill, length=length),
            batch=batch or engine.config.inference.batch,
            **settings,
        )

    def exact_clips(self, count: int) -> list[Chunk]:
        """Draws clips from an exact prior."""
        _, stems, size = self.prior.means.shape
        silence = np.zeros((stems, _EXACT_FRAMES * size), np.float32)
        nothing_known = observe(silence, [False] * stems)
        return list(self.exact_draws(nothing_known, 0, count))

    def exact_draws(self, observation: Observed, key_index: int, count: int = 0) -> Any:
        """Returns draws of the true posterior, or None where it is not known.

        Each `key_index` gives independent draws. The clips take 0, and case n takes 2n + 1 for the
        exact sampler and 2n + 2 for the draws that samplers are measured against.
        """
        if not (isinstance(self.prior, GaussianMixture) and observation.linear):
            return None
        key = jax.random.fold_in(jax.random.key(self.seed), key_index)
        keys = jax.random.split(key, count or self.draws)
        draws = np.asarray(parallel.jit_tiny(_draw_all)(self.prior, keys, observation))
        return draws if np.isfinite(draws).all() else None

    def case(self, number: int, clip: Chunk) -> Case:
        """Hides part of a clip, brings it to the prior's level, and observes it."""
        rng = np.random.default_rng([self.seed, number])
        hidden = self.task.hide(rng, clip)
        gain = np.float32(1)
        if self.rms:
            measure = stream.measure([clip[hidden.heard].sum(axis=0)], self.rate)
            gain = np.float32(measure.gain_to(self.rms * hidden.heard.mean() ** 0.5))
        observation = self.task.observe(rng, self.pad(clip * gain), hidden)
        return Case(number, clip, gain, hidden, observation)

    def results(
        self, cases: Sequence[Case], sampler: Sampler | None, label: str = "", only: str = ""
    ) -> list[Arrays]:
        """Returns each case's `MEASURES`, whether it "diverged", and any scored windows.

        With no sampler, they are those of exact draws. Tuning needs `only` one of the measures,
        and the slow ones among the others are then NaN.
        """
        code = ""
        numbers = self.prior
        if sampler and self.journal.folder:
            code, numbers = self._fingerprinter.of(sampler, cases[0].observation)
        by_number = {case.number: case for case in cases}

        def compute(remaining: list[int]) -> Iterator[tuple[int, Any]]:
            shape = cases[0].observation.shape
            batch_size = batches.batch_size(self.prior, shape, sampler or Sampler(), self.batch)
            cases_per_batch = max(1, batch_size // self.draws)
            groups = in_batches([by_number[number] for number in remaining], cases_per_batch)
            with progress_bar(label, bool(label)) as progress:
                for group in groups:
                    yield from self._run_group(
                        group, sampler, lambda done: progress(done / len(remaining)), code, only
                    )

        settings = (self.task, self.draws, self.seed, self.rate, parallel.platform(), only)
        journal = self.journal.about(code, numbers, settings)
        return list(journal.run(by_number, compute).values())

    def sample(
        self, cases: Sequence[Case], sampler: Sampler | None, progress: Progress, version: str
    ) -> list[Draws]:
        """Returns the draws for each case, at the prior's level."""
        if sampler is None:
            return [self.exact_draws(case.observation, 2 * case.number + 1) for case in cases]
        chunks = []
        for case in cases:
            for draw in range(self.draws):
                identity = (self.seed, draw, case.number)
                chunks.append((identity, case.observation))
        batch = self.batch if self.rate else math.ceil(self.draws / len(parallel.devices()))
        draws = batches.sample_all(self.prior, chunks, sampler, progress, batch, version=version)
        return np.split(np.stack(draws), len(cases))

    def _run_group(
        self,
        group: Sequence[Case],
        sampler: Sampler | None,
        progress: Progress,
        version: str,
        only: str,
    ) -> Iterator[tuple[int, Any]]:
        """Samples some cases in one batch, and yields the number and the result of each."""
        try:
            with stopwatch() as times:
                draws = self.sample(
                    group, sampler, lambda done: progress(done * len(group)), version
                )
        except batches.DivergenceError:
            if len(group) == 1:
                yield group[0].number, _empty_result(diverged=True)
            else:  # Each is run alone, to find which of them diverged.
                for case in group:
                    yield from self._run_group([case], sampler, progress, version, only)
            return
        timing = {
            "seconds": times.running / len(group) / self.draws,
            "compile_seconds": times.compiling / len(group),
        }
        for case, case_draws in zip(group, draws, strict=True):
            yield case.number, self._measure(case, case_draws, only) | timing

    def _measure(self, case: Case, raw_draws: Draws, only: str) -> dict[str, Any]:
        """Measures one case's draws. Sizes are in units of the RMS of the audio that was heard."""
        truth = case.truth
        draws = arrays.fit(raw_draws, truth.shape[1]) / case.gain
        unit = tasks.mixture_rms(truth[case.hidden.heard]) or 1.0

        def scored_part(x: np.ndarray) -> np.ndarray:
            part = x[..., case.hidden.rows, case.hidden.span] / unit
            return part.sum(axis=-2, keepdims=True) if self.task.restores else part

        result = _empty_result(diverged=False)
        result["mixture_error"] = _residual_rms(case.observation, raw_draws) / case.gain / unit
        if self.draws > 1:
            drawn = scored_part(draws)
            true = scored_part(truth)
            result["score"] = calibration.energy_score(self._points(drawn), self._points(true))
            result["spread"] = calibration.spread_over_error(drawn, true)
        if only == "score":
            return result
        exact = None if only else self.exact_draws(case.observation, 2 * case.number + 2)
        if exact is not None:
            frame_size = self.prior.means.shape[2]
            result["distance"] = calibration.sliced_wasserstein(
                calibration.frames(scored_part(draws), frame_size),
                calibration.frames(scored_part(exact), frame_size),
            )
        return result | self._si_sdri(case, draws)

    def _points(self, x: np.ndarray) -> calibration.Points:
        """Returns the points that the energy score is taken on."""
        if self.rate and self.task.phaseless:
            return calibration.spectra(x)
        return calibration.frames(x, _FRAME)

    def _si_sdri(self, case: Case, draws: Draws) -> dict[str, Any]:
        """Returns "si_sdri" if the task has one, and for separation, the first draw's windows."""
        truth = case.truth
        if self.task.restores and isinstance(case.observation, Measurement):
            mixture = truth.sum(axis=0)
            before = sisdr.si_sdr(case.observation.y[: len(mixture)], mixture)
            after = sisdr.si_sdr(draws.sum(axis=1), mixture)
            return {"si_sdri": np.mean(after - before)}
        if self.task.presets == "separate":
            rate = self.rate or truth.shape[1]
            windows = [sisdr.score_windows(draw, truth, rate) for draw in draws[:_SI_SDR_DRAWS]]
            return {"si_sdri": sisdr.active_mean(windows, len(truth)), **windows[0]._asdict()}
        return {}

    @functools.cached_property
    def _fingerprinter(self) -> Fingerprinter:
        return Fingerprinter(self.prior)


def _empty_result(diverged: bool) -> dict[str, Any]:
    return dict.fromkeys(MEASURES, math.nan) | {"diverged": diverged}


def _residual_rms(observation: Any, draws: Draws) -> float:
    """Returns the RMS of what was observed, minus what the draws would give."""
    if isinstance(observation, Measurement):
        residuals = _residuals(observation, draws)
    else:
        residuals = observation.kind.summed * (observation.mixture - draws.sum(axis=1))
    return float(np.sqrt(np.mean(np.square(residuals))))


_draw_all = jax.vmap(GaussianMixture.draw, in_axes=(None, 0, None))
_residuals = jax.jit(jax.vmap(Measurement.residual, in_axes=(None, 0)))
