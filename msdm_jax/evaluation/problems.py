"""From clips to scores: observe each clip, sample, and measure the draws."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from msdm_jax.audio import decode, stream
from msdm_jax.devices import parallel
from msdm_jax.diffusion.exact import GaussianMixture
from msdm_jax.diffusion.measurement import Measurement, Observed
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.evaluation import calibration, fingerprints, sisdr, tasks
from msdm_jax.evaluation.calibration import Draws
from msdm_jax.evaluation.journal import Arrays, Journal, in_batches
from msdm_jax.inference import batches
from msdm_jax.inference.batches import Chunk, Progress
from msdm_jax.inference.engine import Engine
from msdm_jax.progress import progress_bar

MEASURES = ("score", "distance", "spread", "si_sdri", "mixture_error", "seconds")

_FRAME = 16  # samples that the score takes together
_EXACT_FRAMES = 24  # in a clip
_SI_SDR_DRAWS = 8


class Trained(Protocol):
    """A `Model`, which lies in a layer above this one."""

    _engine: Engine


class Case(NamedTuple):
    number: int
    truth: Chunk  # at its own level and length
    gain: np.float32  # brings it to the prior's level
    hidden: tasks.Hidden
    observation: Observed  # of the truth, at the prior's level and padded


@dataclasses.dataclass(frozen=True)
class Problem:
    prior: Any
    task: tasks.Task = tasks.TASKS["separate"]
    draws: int = 1  # for each clip
    seed: int = 0
    rate: int = 0  # 0 for an exact prior
    level: float | None = None  # the RMS that the prior expects of a mixture
    pad: Callable[[Chunk], Chunk] = np.asarray
    batch: int = 0
    journal: Journal = dataclasses.field(default_factory=Journal)

    @classmethod
    def of_model(cls, engine: Engine, length: int, batch: int = 0, **settings: Any) -> "Problem":
        """A clip shorter than `length` is padded as `separate` would pad it."""
        settings |= dict(rate=engine.sample_rate, batch=batch or engine.config.inference.batch)
        pad = functools.partial(engine.family.fill, length=length)
        return cls(engine.denoiser, level=engine.level, pad=pad, **settings)

    def exact_clips(self, count: int) -> list[Chunk]:
        _, stems, size = self.prior.means.shape
        silence = np.zeros((stems, _EXACT_FRAMES * size), np.float32)
        return list(self.exact_draws(batches.observe(silence, [False] * stems), 0, count))

    def exact_draws(self, seen: Observed, stream: int, count: int = 0) -> Any:
        """Returns draws of the true posterior, or None where it is not known."""
        if not (isinstance(self.prior, GaussianMixture) and seen.linear):
            return None
        key = jax.random.fold_in(jax.random.key(self.seed), stream)
        draws = np.asarray(_draw_all(self.prior, jax.random.split(key, count or self.draws), seen))
        return draws if np.isfinite(draws).all() else None

    def case(self, number: int, clip: Chunk) -> Case:
        rng = np.random.default_rng([self.seed, number])
        hidden, gain = self.task.hide(rng, clip), np.float32(1)
        if self.level:
            measure = stream.measure([clip[hidden.heard].sum(axis=0)], self.rate)
            gain = np.float32(measure.gain_to(self.level * hidden.heard.mean() ** 0.5))
        seen = self.task.observe(rng, self.pad(clip * gain), hidden)
        return Case(number, clip, gain, hidden, seen)

    def results(
        self, cases: Sequence[Case], sampler: Sampler | None, label: str = ""
    ) -> list[Arrays]:
        """Returns each case's `MEASURES`, and more. With no sampler, those of exact draws."""
        code, numbers = "", self.prior
        if sampler and self.journal.folder:
            code, numbers = self._identify(sampler, cases[0].observation)
        by_number = {case.number: case for case in cases}

        def attempt(group: Sequence[Case], progress: Progress) -> Iterator[tuple[int, Any]]:
            try:
                with _stopwatch() as times:
                    draws = self.sample(group, sampler, lambda n: progress(n * len(group)), code)
            except batches.DivergenceError:
                if len(group) == 1:
                    yield group[0].number, dict.fromkeys(MEASURES, math.nan) | {"diverged": True}
                for case in group if len(group) > 1 else ():  # to find which of them it was
                    yield from attempt([case], progress)
                return
            running, compiling = np.divide(times, len(group))
            spent = {"seconds": running / self.draws, "compile_seconds": compiling}
            for case, own in zip(group, draws, strict=True):
                yield case.number, self._measure(case, own) | spent

        def compute(left: list[int]) -> Iterator[tuple[int, Any]]:
            shape = cases[0].observation.shape
            size = batches.batch_size(self.prior, shape, sampler or Sampler(), self.batch)
            together = max(1, size // self.draws)
            with progress_bar(label, bool(label)) as progress:
                for group in in_batches([by_number[number] for number in left], together):
                    yield from attempt(group, lambda done: progress(done / len(left)))

        settings = self.task, self.draws, self.seed, self.rate, parallel.platform()
        return list(self.journal.about(code, numbers, settings).run(by_number, compute).values())

    def sample(
        self, cases: Sequence[Case], sampler: Sampler | None, progress: Progress, version: str
    ) -> list[Draws]:
        if sampler is None:
            return [self.exact_draws(case.observation, 2 * case.number + 1) for case in cases]
        seed, draws = self.seed, range(self.draws)
        chunks = [((seed, n, case.number), case.observation) for case in cases for n in draws]
        batch = self.batch if self.rate else -(-self.draws // len(parallel.devices()))
        found = batches.sample_all(self.prior, chunks, sampler, progress, batch, version=version)
        return np.split(np.stack(found), len(cases))

    def _measure(self, case: Case, raw: Draws) -> dict[str, Any]:
        """Sizes are in units of the RMS of the audio that was heard."""
        task, truth, seen = self.task, case.truth, case.observation
        draws = decode.fit(raw, truth.shape[1]) / case.gain
        unit = tasks.level(truth[case.hidden.heard]) or 1.0

        def asked(x: np.ndarray) -> np.ndarray:
            part = x[..., case.hidden.rows, case.hidden.span] / unit
            return part.sum(axis=-2, keepdims=True) if task.restores else part

        found: dict[str, Any] = dict.fromkeys(MEASURES, math.nan) | {"diverged": False}
        found["mixture_error"] = _error(seen, raw) / case.gain / unit
        if self.draws > 1:
            phaseless = self.rate and task.phaseless
            points = calibration.spectra if phaseless else lambda x: calibration.frames(x, _FRAME)
            found["score"] = calibration.energy_score(points(asked(draws)), points(asked(truth)))
            found["spread"] = calibration.spread_over_error(asked(draws), asked(truth))
        if (exact := self.exact_draws(seen, 2 * case.number + 2)) is not None:
            sides = (
                calibration.frames(asked(x), self.prior.means.shape[2]) for x in (draws, exact)
            )
            found["distance"] = calibration.sliced_wasserstein(*sides)
        if task.restores and isinstance(seen, Measurement):
            before = sisdr.si_sdr(seen.y[: truth.shape[1]], truth.sum(axis=0))
            found["si_sdri"] = np.mean(sisdr.si_sdr(draws.sum(axis=1), truth.sum(axis=0)) - before)
        elif task.presets == "separate":
            rate = self.rate or truth.shape[1]
            windows = [sisdr.score_windows(draw, truth, rate) for draw in draws[:_SI_SDR_DRAWS]]
            names = list(map(str, range(len(truth))))
            found["si_sdri"] = sisdr.estimates(windows, names, "active")["all"].value
            found |= windows[0]._asdict()
        return found

    @functools.cached_property
    def _identify(self) -> fingerprints.Identify:
        return fingerprints.of(self.prior)


def _error(seen: Any, draws: Draws) -> float:
    """Returns the RMS of what was heard, less what the draws would sound like."""
    if isinstance(seen, Measurement):
        errors = _residuals(seen, draws)
    else:
        errors = seen.kind.summed * (seen.mixture - draws.sum(axis=1))
    return float(np.sqrt(np.mean(np.square(errors))))


@contextlib.contextmanager
def _stopwatch() -> Iterator[list[float]]:
    """Yields a list that gets the seconds of running, and of JAX's tracing and compiling."""
    spans, times, began = [], list[float](), time.time()

    def listen(event: str, start_time: float, end_time: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield times
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    compiling, counted = 0.0, began
    for start, end in sorted(spans):  # One function's tracing holds that of those it calls.
        compiling, counted = compiling + max(0, end - max(start, counted)), max(counted, end)
    times += [time.time() - began - compiling, compiling]


_draw_all = jax.jit(jax.vmap(GaussianMixture.draw, in_axes=(None, 0, None)))
_residuals = jax.jit(jax.vmap(Measurement.residual, in_axes=(None, 0)))
