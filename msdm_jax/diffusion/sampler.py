"""A sampler's settings, in plain names."""

import dataclasses
import inspect
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from msdm_jax.diffusion import presets
from msdm_jax.diffusion.adapters import Method, as_guide, as_stepper, traits_of
from msdm_jax.diffusion.cost import Counts, Meter
from msdm_jax.diffusion.observation import INFINITE_SIGMA, PAPER_STEMS, Denoiser, Observed
from msdm_jax.diffusion.posterior import POSTERIORS, Dirac, Gaussian, Posterior
from msdm_jax.diffusion.schedule import noise_levels
from msdm_jax.diffusion.stepper import Level, Stepper
from msdm_jax.diffusion.steps import STEPS, Step
from msdm_jax.diffusion.traced import Traced
from msdm_jax.diffusion.traits import Traits
from msdm_jax.errors import MsdmError

LIMITS = {"steps": (1, 100_000), "corrections": (0, 1000), "samples": (1, 1000)}


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampler:
    """The defaults are the paper's MSDM Dirac separator. Comments give the paper's symbols.

    As a pytree, its leaves are the floats and arrays inside its step and its posterior.
    """

    step: str | Step | Stepper = "euler"
    posterior: str | Posterior = "dirac"
    steps: int = 150  # I
    sigma_min: float = 1e-4
    sigma_max: float = 1.0
    rho: float = 7.0
    churn: float = 20.0  # S_churn
    corrections: int = 1  # R
    constrained: str = ""  # the stem that Dirac pins; by default the first that is not given
    gamma: float = 0.75  # gamma(t) / sigma(t)
    samples: int = 1  # how many separations to average
    temperature: float = 1.0  # scales the noise that a draw starts from

    def __post_init__(self) -> None:
        rules = {
            "step": (callable(self.step) or self.step in STEPS, f"one of {', '.join(STEPS)}"),
            "posterior": (
                callable(self.posterior) or self.posterior in POSTERIORS,
                f"one of {', '.join(POSTERIORS)}",
            ),
            "sigma_max": (0 < self.sigma_max < INFINITE_SIGMA, "between 0 and 10000"),
            "sigma_min": (0 < self.sigma_min < self.sigma_max, "between 0 and sigma_max"),
            "rho": (self.rho > 0, "positive"),
            "churn": (self.churn >= 0, "0 or more"),
            "gamma": (self.gamma > 0, "positive"),
            "temperature": (0 <= self.temperature <= 10, "from 0 to 10"),
        }
        for name, (least, most) in LIMITS.items():
            count = getattr(self, name)
            holds = least <= count <= most and count == int(count)
            rules[name] = holds, f"at least {least} and at most {most}, and whole"
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise MsdmError(f"sampler {name} must be {wanted}, not {getattr(self, name)!r}")
        for name in LIMITS:
            object.__setattr__(self, name, int(getattr(self, name)))
        if (self.churn or self.corrections) and self.traits().own_noise:
            raise MsdmError(f"sampler churn and corrections must be 0 for {_name(self.step)}")

    @classmethod
    def preset(cls, name: str, task: str = "separate") -> "Sampler":
        """Such as "daps" or "dps:zeta=0.1", for any prior. `Model.sampler` gives a model's own."""
        return preset(name, task)

    def sigmas(self) -> Float[np.ndarray, " level"]:
        """A single learned step starts from infinite noise, and so gives the posterior mean."""
        if self.steps == 1 and self.traits().gives_mean:
            return np.array([INFINITE_SIGMA, 0], np.float32)
        return noise_levels(self.steps, self.sigma_min, self.sigma_max, self.rho)

    def plan(self) -> Level:
        """The turns of the loop: one a level, unless the step goes back or lingers."""
        return as_stepper(self._parts()[0]).plan(self.sigmas())

    def traits(self) -> Traits:
        return Traits.joined(*map(traits_of, self._parts()))

    def needs_aware(self) -> bool:
        """Whether it passes a `kind` to the prior."""
        return self.traits().aware

    def gives_mean(self) -> bool:
        """Whether its answer is the posterior mean, from one evaluation with no noise."""
        return self.steps == 1 and not self.corrections and self.traits().gives_mean

    def method(self, prior: Denoiser | None = None, observation: Observed | None = None) -> Method:
        """What the loop runs. This refuses a prior or an observation that it cannot run on.

        A prior that does not name its `stems` is taken to have the paper's.
        """
        stems = getattr(prior, "stems", PAPER_STEMS)
        if self.constrained and self.constrained not in stems:
            known = ", ".join(stems)
            raise MsdmError(f"constrained: unknown stem {self.constrained!r}; there are {known}")
        step, posterior = self._parts(stems.index(self.constrained) if self.constrained else -1)
        for part, name in (posterior, _name(self.posterior)), (step, _name(self.step)):
            if traits_of(part).aware and not _takes_kind(prior):
                raise MsdmError(f"{name} needs an observation-aware checkpoint")
            if observation is not None:
                traits_of(part).check(name, observation)
        alpha = np.float32(min(self.churn / self.steps, math.sqrt(2) - 1))  # Algorithm 1, line 2
        passes, imputes = np.int32(self.corrections), not self.traits().conditions
        temperature = np.float32(self.temperature)
        return Method(as_stepper(step), as_guide(posterior), alpha, passes, imputes, temperature)

    def evaluations(self, prior: Any = None, observation: Observed | None = None) -> int:
        """Network evaluations for one chunk, counted by tracing the posterior and the step.

        They are traced on a mixture of the paper's four stems, unless the arguments say otherwise.
        """
        return int(self.passes(self.meter(prior, observation))[0])

    def gradients(self, prior: Any = None, observation: Observed | None = None) -> int:
        """Likewise, the backward passes: products with the network's Jacobian."""
        return int(self.passes(self.meter(prior, observation))[1])

    def meter(self, prior: Any = None, observation: Observed | None = None) -> Meter:
        return Meter(dataclasses.replace(self, constrained="").method(), prior, observation)

    def passes(self, meter: Meter) -> Counts:
        """Forward and backward, by the meter of any sampler that differs only in its levels."""
        return meter.passes(self.plan()) * self.samples

    def _parts(self, pinned: int = -1) -> tuple[Any, Any]:
        """The step and the posterior, whether they are named or given."""
        own = {"dirac": Dirac(np.int32(pinned)), "gaussian": Gaussian(float(self.gamma))}  # type: ignore[arg-type]
        return _look_up(self.step, STEPS), _look_up(self.posterior, POSTERIORS | own)

    def tree_flatten(self) -> tuple[tuple[Traced, Traced], tuple[tuple[str, Any], ...]]:
        rest = dict(vars(self))
        return (Traced.of(rest.pop("step")), Traced.of(rest.pop("posterior"))), tuple(rest.items())

    @classmethod
    def tree_unflatten(cls, rest: Any, parts: tuple[Traced, Traced]) -> "Sampler":
        self = object.__new__(cls)
        vars(self).update(rest, step=parts[0].simplified(), posterior=parts[1].simplified())
        return self


def preset(name: str, task: str, independent: bool = False, aware: bool = False) -> Sampler:
    """Named settings for a task. `independent` is for ISDM, `aware` for observation-aware."""
    found = presets.find(presets.split(name)[0], task, independent, aware)
    try:
        return Sampler(**found.settings(name, vars(Sampler())))
    except MsdmError as error:
        raise MsdmError(f"preset {presets.split(name)[0]}: {error}") from error


def _look_up(part: Any, named: dict[str, Any]) -> Any:
    if isinstance(part, Traced):
        return part.unwrap()
    return named[part] if isinstance(part, str) else part


def _name(part: Any) -> str:
    if isinstance(part, str):
        return f"the {part} {'step' if part in STEPS else 'posterior'}"
    return getattr(part, "__name__", type(_look_up(part, {})).__name__)


def _takes_kind(prior: Any) -> bool:
    if prior is None or hasattr(prior, "aware"):
        return getattr(prior, "aware", True)
    try:
        inspect.signature(prior).bind("x", "sigma", "kind")
    except TypeError:
        return False
    return True
