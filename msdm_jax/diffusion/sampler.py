"""A sampler's settings, in plain names."""

import dataclasses
import inspect
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from msdm_jax.diffusion import presets
from msdm_jax.diffusion.cost import Counts, PassCounter
from msdm_jax.diffusion.loop import Method
from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import INFINITE_SIGMA, PAPER_STEMS, Denoiser, Observation
from msdm_jax.diffusion.posterior import Posterior, Traits, named_posteriors
from msdm_jax.diffusion.stepper import Level, Stepper
from msdm_jax.diffusion.steps import STEPS, FunctionStep, Step
from msdm_jax.diffusion.traced import Traced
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
    guidance: float = 1.0  # autoguidance's weight; any other than 1 doubles the evaluations
    # The noise level of given stems, if the prior takes one for each stem. 0 imputes them.
    given_sigma: float = 0.0

    def __post_init__(self) -> None:
        for name, known in ("step", STEPS), ("posterior", named_posteriors()):
            if not (callable(part := getattr(self, name)) or part in known):
                raise MsdmError(f"sampler {name} must be one of {', '.join(known)}, not {part!r}")
        rules = {
            "sigma_max": (0 < self.sigma_max < INFINITE_SIGMA, "between 0 and 10000"),
            "sigma_min": (0 < self.sigma_min < self.sigma_max, "between 0 and sigma_max"),
            "rho": (self.rho > 0, "positive"),
            "churn": (self.churn >= 0, "0 or more"),
            "gamma": (self.gamma > 0, "positive"),
            "temperature": (0 <= self.temperature <= 10, "from 0 to 10"),
            "guidance": (0 <= self.guidance <= 10, "from 0 to 10"),
            "given_sigma": (0 <= self.given_sigma < INFINITE_SIGMA, "from 0 to 10000"),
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
        """Returns a preset such as "daps", "dps:zeta=0.1" or "mine.py:rate=0.1", for any prior."""
        return preset(name, task)

    def sigmas(self) -> Float[np.ndarray, " level"]:
        """Returns the levels of Karras et al. (2022), equation 5, and then a final 0."""
        top, bottom, rho = self.sigma_max, self.sigma_min, self.rho
        if self.steps == 1 and self.traits().gives_mean:
            levels = np.array([INFINITE_SIGMA])
        elif math.isinf(rho):
            levels = np.geomspace(top, bottom, self.steps)
        else:
            levels = np.linspace(top ** (1 / rho), bottom ** (1 / rho), self.steps) ** rho
        return np.append(levels, 0.0).astype(np.float32)

    def plan(self) -> Level:
        """Returns the turns of the loop: one a level, unless the step goes back or lingers."""
        return _as_stepper(self._parts()[0]).plan(self.sigmas())

    def traits(self) -> Traits:
        """Returns all that its step or its posterior asks for."""
        return Traits(*map(any, zip(*map(_traits, self._parts()), strict=True)))

    def gives_mean(self) -> bool:
        """Whether its answer is the posterior mean, from one evaluation with no noise."""
        return self.steps == 1 and not self.corrections and self.traits().gives_mean

    def method(self, prior: Denoiser | None = None, observation: Observed | None = None) -> Method:
        """Returns what the loop runs, or refuses a prior or an observation that it cannot run on.

        A prior that does not name its `stems` is taken to have the paper's.
        """
        stems = getattr(prior, "stems", PAPER_STEMS)
        if self.constrained and self.constrained not in stems:
            known = ", ".join(stems)
            raise MsdmError(f"constrained: unknown stem {self.constrained!r}; there are {known}")
        step, posterior = self._parts(stems.index(self.constrained) if self.constrained else -1)
        _check(_traits(posterior), _name(self.posterior), prior, observation)
        _check(_traits(step), _name(self.step), prior, observation)
        guided = self.guidance != 1
        if guided and prior is not None and getattr(prior, "weak", None) is None:
            raise MsdmError(
                "guidance: needs weak weights from early in training, and this model has none;"
                " set guidance to 1, or train with train.weak_share=0.05"
            )
        alpha = min(self.churn / self.steps, math.sqrt(2) - 1)  # Algorithm 1, line 2
        imputes = not self.traits().conditions
        holds = imputes and self.given_sigma > 0 and getattr(prior, "stem_sigmas", False)
        return Method(
            step=_as_stepper(step),
            posterior=posterior,
            alpha=np.float32(alpha),
            corrections=np.int32(self.corrections),
            temperature=np.float32(self.temperature),
            imputes=imputes,
            gives_mean=self.gives_mean(),
            guidance=np.float32(self.guidance) if guided else None,
            given_sigma=np.float32(self.given_sigma) if holds else None,
        )

    def evaluations(self, prior: Any = None, observation: Observed | None = None) -> int:
        """Counts the network evaluations for one chunk, by tracing the posterior and the step.

        They are traced on a mixture of the paper's four stems, unless the arguments say otherwise.
        """
        return int(self.passes(self.pass_counter(prior, observation))[0])

    def gradients(self, prior: Any = None, observation: Observed | None = None) -> int:
        """Counts the backward passes: products with the network's Jacobian."""
        return int(self.passes(self.pass_counter(prior, observation))[1])

    def pass_counter(self, prior: Any = None, observation: Observed | None = None) -> PassCounter:
        return PassCounter(dataclasses.replace(self, constrained="").method(), prior, observation)

    def passes(self, meter: PassCounter) -> Counts:
        """Counts both, by the meter of any sampler that differs only in its levels."""
        return meter.passes(self.plan()) * self.samples

    def _parts(self, pinned: int = -1) -> tuple[Any, Any]:
        """The step and the posterior, whether they are named or given."""
        posteriors = named_posteriors(pinned, self.gamma)
        return _look_up(self.step, STEPS), _look_up(self.posterior, posteriors)

    def tree_flatten(self) -> tuple[tuple[Traced, Traced], tuple[tuple[str, Any], ...]]:
        rest = dict(vars(self))
        return (Traced.of(rest.pop("step")), Traced.of(rest.pop("posterior"))), tuple(rest.items())

    @classmethod
    def tree_unflatten(cls, rest: Any, parts: tuple[Traced, Traced]) -> "Sampler":
        self = object.__new__(cls)
        vars(self).update(rest, step=parts[0].simplified(), posterior=parts[1].simplified())
        return self


def preset(name: str, task: str, independent: bool = False, aware: bool = False) -> Sampler:
    """Returns a preset. `independent` is for ISDM, and `aware` for an observation-aware model."""
    found = presets.find(presets.split(name)[0], task, independent, aware)
    try:
        return Sampler(**found.settings(name, vars(Sampler())))
    except MsdmError as error:
        raise MsdmError(f"preset {presets.split(name)[0]}: {error}") from error


def _look_up(part: Any, named: dict[str, Any]) -> Any:
    if isinstance(part, Traced):
        return part.unwrap()
    return named[part] if isinstance(part, str) else part


def _as_stepper(step: Step | Stepper) -> Stepper:
    return step if isinstance(step, Stepper) else FunctionStep(step)


def _traits(part: object) -> Traits:
    return getattr(part, "traits", Traits())


def _name(part: Any) -> str:
    if isinstance(part, str):
        return f"the {part} {'step' if part in STEPS else 'posterior'}"
    return getattr(part, "__name__", type(_look_up(part, {})).__name__)


def _check(traits: Traits, name: str, prior: Any, observation: Observed | None) -> None:
    """Refuses what the mathematics of a step or a posterior does not cover."""
    if traits.aware and not _takes_kind(prior):
        raise MsdmError(f"{name} needs an observation-aware checkpoint")
    if observation is None or isinstance(observation, Observation):
        return
    for refused, needed in (
        (traits.stemwise, "an Observation (stems, a mask or their sum), not a Measurement"),
        (traits.linear and not observation.linear, "a linear measurement, and this one is not"),
        (traits.noiseless and observation.noisy, "a measurement without noise, and this has some"),
    ):
        if refused:
            raise MsdmError(f"{name} needs {needed}; presets such as mmps, dps and daps take any")


def _takes_kind(prior: Any) -> bool:
    if prior is None or hasattr(prior, "aware"):
        return getattr(prior, "aware", True)
    try:
        inspect.signature(prior).bind("x", "sigma", "kind")
    except TypeError:
        return False
    return True
