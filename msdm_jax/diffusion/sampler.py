"""A sampler's settings, in plain names."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from msdm_jax.diffusion import cost
from msdm_jax.diffusion.observation import (
    INFINITE_SIGMA,
    PAPER_STEMS,
    Denoiser,
    Observation,
    Scalar,
)
from msdm_jax.diffusion.posterior import POSTERIORS, Conditioned, Dirac, Gaussian, Posterior
from msdm_jax.diffusion.schedule import noise_levels
from msdm_jax.diffusion.steps import STEPS, Point, Step
from msdm_jax.errors import MsdmError


class Method(NamedTuple):
    """What the loop needs. Its numbers are traced, so a change of them compiles nothing again."""

    step: Any
    posterior: Posterior
    alpha: Scalar  # min(S_churn / I, sqrt(2) - 1)
    corrections: Int[Array, ""]  # R


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampler:
    """The defaults are the paper's MSDM Dirac separator. Comments give the paper's symbols."""

    step: str | Step = "euler"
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

    def __post_init__(self) -> None:
        rules = {
            "step": (callable(self.step) or self.step in STEPS, f"one of {', '.join(STEPS)}"),
            "posterior": (
                callable(self.posterior) or self.posterior in POSTERIORS,
                f"one of {', '.join(POSTERIORS)}",
            ),
            "steps": (self.steps >= 1, "at least 1"),
            "sigma_max": (0 < self.sigma_max < INFINITE_SIGMA, "between 0 and 10000"),
            "sigma_min": (0 < self.sigma_min < self.sigma_max, "between 0 and sigma_max"),
            "rho": (self.rho > 0, "positive"),
            "churn": (self.churn >= 0, "0 or more"),
            "corrections": (self.corrections >= 0, "0 or more"),
            "gamma": (self.gamma > 0, "positive"),
            "samples": (self.samples >= 1, "at least 1"),
        }
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise MsdmError(f"sampler {name} must be {wanted}, not {getattr(self, name)!r}")

    @classmethod
    def preset(cls, name: str, task: str = "separate") -> "Sampler":
        """Such as "daps" or "dps:zeta=0.1", for any prior. `Model.sampler` gives a model's own."""
        return preset(name, task)

    def sigmas(self) -> Float[np.ndarray, " level"]:
        """A single learned step starts from infinite noise, and so gives the posterior mean."""
        if self.posterior == "learned" and self.steps == 1:
            return np.array([INFINITE_SIGMA, 0], np.float32)
        return noise_levels(self.steps, self.sigma_min, self.sigma_max, self.rho)

    def needs_aware(self) -> bool:
        """Whether it passes a `kind` to the prior."""
        return self.posterior == "learned" or getattr(self.step, "aware", False)

    def method(self, prior: Denoiser | None = None) -> Method:
        """A prior that does not name its `stems` is taken to have the paper's."""
        stems = getattr(prior, "stems", PAPER_STEMS)
        if self.constrained and self.constrained not in stems:
            known = ", ".join(stems)
            raise MsdmError(f"constrained: unknown stem {self.constrained!r}; there are {known}")
        if self.needs_aware() and not getattr(prior, "aware", True):
            what = "the learned posterior" if self.posterior == "learned" else "this sampler"
            raise MsdmError(f"{what} needs an observation-aware checkpoint")
        pinned = stems.index(self.constrained) if self.constrained else -1
        named = POSTERIORS | {"dirac": Dirac(pinned), "gaussian": Gaussian(float(self.gamma))}
        posterior = named[self.posterior] if isinstance(self.posterior, str) else self.posterior
        step = STEPS[self.step] if isinstance(self.step, str) else self.step
        alpha = min(self.churn / self.steps, math.sqrt(2) - 1)
        return Method(
            as_pytree(step), as_pytree(posterior), jnp.float32(alpha), jnp.int32(self.corrections)
        )

    def evaluations(self) -> int:
        """Network evaluations for one chunk, counted by tracing the posterior and the step."""
        return int(self._cost()[0])

    def gradients(self) -> int:
        """Likewise, the backward passes: products with the network's Jacobian."""
        return int(self._cost()[1])

    def _cost(self) -> cost.Counts:
        method = dataclasses.replace(self, constrained="").method()
        x, one, step = jnp.ones((2, 2)), jnp.ones(()), method.step
        observation, point = Observation.of_mixture(x[0], 2), Point(x, one, x)

        def denoise(prior: Denoiser) -> Conditioned:
            return Conditioned(prior, observation, method.posterior)

        def take_step(prior: Denoiser) -> object:
            memory = step.start(observation, x, one)[1] if hasattr(step, "start") else point
            return step(jax.random.key(0), denoise(prior), point, memory, one)

        total = self.steps * cost.count(lambda prior: denoise(prior)(x, one))
        total += (self.steps - 1) * cost.count(take_step)
        return total * (self.corrections + 1) * self.samples


def preset(name: str, task: str, independent: bool = False, aware: bool = False) -> Sampler:
    """Named settings for a task. `independent` is for ISDM, `aware` for observation-aware."""
    from msdm_jax.diffusion.presets import resolve  # Presets are written with `Sampler`.

    return resolve(name, task, independent, aware)


class _Static:
    """A function, or any other object, as a pytree with no leaves."""

    def __init__(self, wrapped: Any) -> None:
        self._wrapped = wrapped

    def __call__(self, *arguments: Any) -> Any:
        return self._wrapped(*arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._wrapped, name)


jax.tree_util.register_pytree_node(_Static, lambda s: ((), s._wrapped), lambda w, _: _Static(w))


def as_pytree(function: Any) -> Any:
    """So that it can be an argument of a compiled function. A pytree stays as it is."""
    return _Static(function) if jax.tree_util.all_leaves([function]) else function
