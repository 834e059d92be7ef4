"""The settings to try for a method, each within the same budget of network passes."""

import bisect
import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.stats

from msdm_jax.diffusion import presets
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.sampler import LIMITS, Sampler, preset
from msdm_jax.errors import MsdmError

# A preset is tuned over its own ranges. A mapping names the candidates to choose among.
Entry = str | Sampler | Mapping[str, Sampler]


@dataclasses.dataclass(frozen=True)
class Tuner:
    prior: Any
    task: str  # whose presets it takes
    observation: Observed  # any one of those that the samplers will get
    budget: int
    trials: int

    @property
    def aware(self) -> bool:
        """A function is taken as observation-aware if it has an argument named `kind`."""
        if hasattr(self.prior, "aware"):
            return self.prior.aware
        return "kind" in inspect.signature(self.prior).parameters

    def every_preset(
        self, settings: Mapping[str, object], left_out: Callable[[str, str], object]
    ) -> dict[str, dict[str, Sampler]]:
        """Returns the candidates of each preset that can run. `left_out` is told of the others."""
        tried, refusal = {}, MsdmError("no preset can run this")
        for name in presets.names(self.task):
            try:
                if presets.look_up(name, self.task) is not None:
                    tried[name] = self.candidates(presets.join(name, settings))
            except MsdmError as error:
                left_out(name, str(refusal := error))
        if not tried:
            raise refusal
        return tried

    def candidates(self, entry: Entry) -> dict[str, Sampler]:
        """Returns at most `trials` samplers. A preset's are named as `--preset` takes them.

        They are its defaults, the published values of what is tuned, and then a Halton sequence.
        """
        if not isinstance(entry, str):
            listed = {"": entry} if isinstance(entry, Sampler) else entry
            samplers = listed.values() if isinstance(listed, Mapping) else ()
            if not samplers or not all(isinstance(sampler, Sampler) for sampler in samplers):
                raise MsdmError("samplers: each must be a preset, a Sampler, or a dict of Samplers")
            if len(listed) > self.trials:
                first = f"only the first {self.trials} of {len(listed)} candidates are tried"
                warnings.warn(f"{first}, as for a preset; raise trials for all", stacklevel=2)
            return {name: self.within_budget(listed[name]) for name in list(listed)[: self.trials]}

        traits = getattr(self.prior, "independent", False), self.aware
        (name, fixed), base = presets.split(entry), preset(entry, self.task, *traits)
        found = presets.find(name, self.task, *traits)
        settled = {*fixed, *(found.published if presets.PUBLISHED in fixed else ())}
        base.method(self.prior, self.observation)
        ranges = {key: ends for key, ends in found.ranges.items() if key not in {*settled, "steps"}}
        counts = {key for key in ranges if type({**vars(base), **found.knobs}.get(key)) is int}
        tried: list[dict[str, str]] = [{}]
        if published := {key: found.published[key] for key in ranges if key in found.published}:
            tried.append(published)
        if ranges:
            low, high = np.transpose(list(ranges.values()))
            places = scipy.stats.qmc.Halton(len(ranges), scramble=False).random(self.trials)
            for place in places[1:]:
                values = zip(ranges, low * (high / low) ** place, strict=True)
                tried.append({key: _rounded(value, key in counts) for key, value in values})
        texts, steps = [], dict[str, str]()  # Only a tuned count changes what a step costs.
        for settings in (fixed | settings for settings in tried[: self.trials]):
            if "steps" not in settled and base.steps > 1 and (counts or not steps):
                sampler = preset(presets.join(name, settings), self.task, *traits)
                steps = {"steps": str(self.within_budget(sampler).steps)}
            texts.append(presets.join(name, steps | settings))
        return {text: preset(text, self.task, *traits) for text in texts}

    def within_budget(self, sampler: Sampler) -> Sampler:
        """With as many steps as the budget allows. A sampler of one step stays as it is."""
        sampler.method(self.prior, self.observation)
        if sampler.steps == 1:
            return sampler
        meter = sampler.pass_counter(self.prior, self.observation)

        def passes(steps: int) -> int:
            return int(dataclasses.replace(sampler, steps=steps).passes(meter).sum())

        counts = range(2, min(self.budget + 1, LIMITS["steps"][1]) + 1)
        if not (affordable := bisect.bisect(counts, self.budget, key=passes)):
            cause = f"two steps of a sampler take {passes(2)}"
            raise MsdmError(f"budget: {self.budget} is too few, since {cause}")
        return dataclasses.replace(sampler, steps=counts[affordable - 1])


def _rounded(value: float, whole: bool) -> str:
    return str(round(value)) if whole else f"{float(f'{value:.2g}'):g}"
