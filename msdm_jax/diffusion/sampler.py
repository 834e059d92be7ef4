"""A sampler's settings, in plain names, and the presets."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from msdm_jax.diffusion.observation import INFINITE_SIGMA, Observation, Scalar, Stems
from msdm_jax.diffusion.posterior import POSTERIORS, Likelihood
from msdm_jax.diffusion.sampling import Method
from msdm_jax.diffusion.schedule import noise_levels
from msdm_jax.diffusion.steps import STEPS, Point, Step
from msdm_jax.errors import MsdmError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampler:
    """The defaults are the paper's MSDM Dirac separator. Comments give the paper's symbols."""

    step: str | Step = "euler"
    posterior: str = "dirac"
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
            "posterior": (self.posterior in POSTERIORS, f"one of {', '.join(POSTERIORS)}"),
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

    def sigmas(self) -> Float[np.ndarray, " level"]:
        """A single learned step starts from infinite noise, and so gives the posterior mean."""
        if self.posterior == "learned" and self.steps == 1:
            return np.array([INFINITE_SIGMA, 0], np.float32)
        return noise_levels(self.steps, self.sigma_min, self.sigma_max, self.rho)

    def method(self) -> Method:
        step = STEPS[self.step] if isinstance(self.step, str) else self.step
        alpha = min(self.churn / self.steps, math.sqrt(2) - 1)
        posterior = POSTERIORS[self.posterior]
        return Method(step, posterior, jnp.float32(alpha), jnp.int32(self.corrections))

    def likelihood(self, observation: Observation, stems: Sequence[str]) -> Likelihood:
        """For one observation, or a batch of them."""
        if self.constrained and self.constrained not in stems:
            known = ", ".join(stems)
            raise MsdmError(f"constrained: unknown stem {self.constrained!r}; there are {known}")
        wanted = np.array([stem == self.constrained for stem in stems])
        constrained = (~observation.kind.given * (1 + wanted)).argmax(axis=-1)
        gamma = jnp.asarray(np.full(constrained.shape, self.gamma, np.float32))
        return Likelihood(observation, constrained, gamma)

    def evaluations(self) -> int:
        """Network evaluations for one chunk, counted by tracing the step."""
        calls = [None]

        def count(x: Stems, sigma: Scalar) -> Stems:
            calls.append(None)
            return x

        step, one = self.method().step, jnp.ones(())
        point = Point(jnp.ones((2, 2)), one, jnp.ones((2, 2)))
        jax.eval_shape(lambda: step(jax.random.key(0), count, point, point, one))
        return ((self.steps - 1) * len(calls) + 1) * (self.corrections + 1) * self.samples


def preset(name: str, task: str, independent: bool = False, aware: bool = False) -> Sampler:
    """Named settings for a task. `independent` is for ISDM, `aware` for observation-aware."""
    presets = {
        "separate": {
            "paper": Sampler(churn=40.0 if independent else 20.0),
            "gaussian": Sampler(posterior="gaussian", churn=40.0),
        },
        "generate": {"paper": Sampler(sigma_max=20.0, corrections=0)},
        "accompany": {"paper": Sampler(sigma_max=20.0, steps=256, churn=10.0, corrections=0)},
    }[task] | {"fast": _fast(task, aware)}
    if name not in presets:
        raise MsdmError(f"no preset {name!r} to {task} with; choose from {', '.join(presets)}")
    return presets[name]


def _fast(task: str, aware: bool) -> Sampler:
    few = functools.partial(Sampler, sigma_min=0.001, rho=math.inf, churn=0.0, corrections=0)
    if aware and task == "separate":
        return few(step="dpmpp_2m_sde", posterior="learned", steps=1, sigma_max=5.0)
    if aware:  # More churn than this thins a small model's music out, and less muddies it.
        return few(step="dpmpp_2m", posterior="learned", steps=30, sigma_max=5.0, churn=7.0)
    if task == "separate":
        return few(step="momentum", posterior="projected", steps=15, sigma_min=0.002)
    return few(step="dpmpp_2m_sde", posterior="projected", steps=30, sigma_max=20.0)
