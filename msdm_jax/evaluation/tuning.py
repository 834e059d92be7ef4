"""The settings to try for a method, each within the same budget of network passes."""

import bisect
import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from msdm_jax.diffusion import presets
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.sampler import MAX_STEPS, Sampler, SamplerFactory
from msdm_jax.errors import MsdmError

# A preset is tuned over its own ranges. A mapping names the candidates to choose among.
Entry = str | Sampler | Mapping[str, Sampler]

# Values for the settings that are tuned. A published one stays as its method's file wrote it.
Trial = dict[str, str | float]


class _SearchSpace(NamedTuple):
    """What is left to tune of a preset, once the user has fixed some of its settings."""

    ranges: presets.Ranges
    counts: set[str]  # the settings among them that are whole numbers
    published: Mapping[str, str]  # the published values of any among them
    fits_steps: bool  # whether the number of steps is fitted to the budget


@dataclasses.dataclass(frozen=True)
class Tuner:
    """Lists the candidates that a comparison chooses among, for each of its methods."""

    prior: Any
    task: str  # whose presets it takes
    observation: Observed  # any one of those that the samplers will get
    budget: int  # of forward and backward passes together, for one chunk
    trials: int  # the most candidates that a method gets

    def every_preset(
        self, settings: Mapping[str, object], left_out: Callable[[str, str], object]
    ) -> dict[str, dict[str, Sampler]]:
        """Returns the candidates of each preset that can run with these settings.

        `left_out` is called with the name of each other preset, and the reason.
        """
        words = {key: str(value) for key, value in settings.items()}
        candidates = {}
        last_error = MsdmError("no preset can run this")
        for name in presets.names(self.task):
            try:
                if presets.look_up(name, self.task) is not None:
                    candidates[name] = self._preset_candidates(name, words)
            except MsdmError as error:
                last_error = error
                left_out(name, str(error))
        if not candidates:
            raise last_error
        return candidates

    def candidates(self, entry: Entry) -> dict[str, Sampler]:
        """Returns at most `trials` samplers. A preset's are named as `--preset` takes them.

        They are its defaults, the published values of what is tuned, and then a Halton sequence.
        """
        if isinstance(entry, str):
            name, words = presets.split(entry)
            return self._preset_candidates(name, words)

        listed = {"": entry} if isinstance(entry, Sampler) else entry
        samplers = listed.values() if isinstance(listed, Mapping) else ()
        if not samplers or not all(isinstance(sampler, Sampler) for sampler in samplers):
            raise MsdmError("samplers: each must be a preset, a Sampler, or a dict of Samplers")
        if len(listed) > self.trials:
            warnings.warn(
                f"only the first {self.trials} of {len(listed)} candidates are tried,"
                " as for a preset; raise trials for all",
                stacklevel=2,
            )
        names = list(listed)[: self.trials]
        return {name: self.within_budget(listed[name]) for name in names}

    def within_budget(self, sampler: Sampler) -> Sampler:
        """Returns the sampler with as many steps as the budget allows, unless it has just one."""
        sampler.method(self.prior, self.observation)  # This refuses what the sampler cannot run.
        if sampler.steps == 1:
            return sampler
        counter = sampler.pass_counter(self.prior, self.observation)

        def passes(steps: int) -> int:
            resized = dataclasses.replace(sampler, steps=steps)
            return int(resized.passes(counter).sum())

        most_steps = min(self.budget + 1, MAX_STEPS)
        step_counts = range(2, most_steps + 1)
        affordable = bisect.bisect(step_counts, self.budget, key=passes)
        if affordable == 0:
            cause = f"two steps of a sampler take {passes(2)}"
            raise MsdmError(f"budget: {self.budget} is too few, since {cause}")
        return dataclasses.replace(sampler, steps=step_counts[affordable - 1])

    def _preset_candidates(self, name: str, words: presets.Words) -> dict[str, Sampler]:
        """Returns the candidates of a preset. The settings in `words` are not tuned."""
        preset = presets.find_for(name, self.task, self.prior, self.observation)
        factory = SamplerFactory(name, preset, words)
        default = factory.sampler()
        default.method(self.prior, self.observation)  # This refuses what the sampler cannot run.
        space = _search_space(factory, default)

        candidates = {}
        fitted: Trial = {}
        for trial in _trials(space, self.trials):
            # Only a tuned count changes what a step costs, so otherwise one fit serves all.
            if space.fits_steps and (space.counts or not fitted):
                fitted = {"steps": self.within_budget(factory.sampler(trial)).steps}
            label = _label(name, {**fitted, **words, **trial})
            candidates[label] = factory.sampler(fitted | trial)
        return candidates


def _search_space(factory: SamplerFactory, default: Sampler) -> _SearchSpace:
    preset = factory.preset
    fixed = set(factory.words)
    if presets.PUBLISHED in fixed:
        fixed.update(preset.published)
    not_tuned = fixed | {"steps"}
    ranges = {key: ends for key, ends in preset.ranges.items() if key not in not_tuned}
    defaults = {**vars(default), **preset.knobs}
    return _SearchSpace(
        ranges=ranges,
        counts={key for key in ranges if type(defaults.get(key)) is int},
        published={key: preset.published[key] for key in ranges if key in preset.published},
        fits_steps="steps" not in fixed and default.steps > 1,
    )


def _trials(space: _SearchSpace, count: int) -> list[Trial]:
    """Returns no change, the published values, and then log-uniform points, up to `count`."""
    trials: list[Trial] = [{}]
    if space.published:
        trials.append(dict(space.published))
    if space.ranges:
        low, high = np.transpose(list(space.ranges.values()))
        halton = scipy.stats.qmc.Halton(len(space.ranges), scramble=False)
        for point in halton.random(count)[1:]:  # The first is the lowest corner.
            values = low * (high / low) ** point
            trial: Trial = {}
            for key, value in zip(space.ranges, values, strict=True):
                trial[key] = round(value) if key in space.counts else _two_digits(value)
            trials.append(trial)
    return trials[:count]


def _two_digits(value: float) -> float:
    """Rounds to two significant digits, so that a short label gives the value exactly."""
    return float(f"{value:.2g}")


def _label(name: str, settings: Trial) -> str:
    """Returns the text that is shown for a candidate, which `--preset` also takes."""
    shown = {
        key: f"{value:g}" if isinstance(value, float) else value for key, value in settings.items()
    }
    return presets.join(name, shown)
