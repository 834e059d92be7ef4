"""ProjDiff: Zhang et al., "Unleashing the Denoising Capability of Diffusion Prior for Solving
Inverse Problems" (2024).

Projected gradient descent on one estimate, toward its denoised self, with momentum `beta`. This is
the form that its authors ran on MSDM. They took a `rate` of 0.1 and five updates a level; we take
one a level, so for theirs, ask for five times the steps. We start from an equal share of the
mixture, where they start from denoised noise.
"""

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool, PRNGKeyArray

from msdm_jax import Observation, Sampler
from msdm_jax.diffusion.methods import plain, share
from msdm_jax.diffusion.observation import Scalar, Stems
from msdm_jax.diffusion.steps import Conditioned, Point

RANGES = dict(rate=(0.3, 3.0), sigma_max=(0.05, 2.0))
Memory = tuple[Stems, Stems, Bool[Array, ""]]  # the estimate, its momentum, and whether it has any


@struct.dataclass
class ProjDiff:
    rate: float
    beta: float

    def start(self, observation: Observation, noise: Stems, sigma: Scalar) -> tuple[Stems, Memory]:
        estimate = observation.project(0 * noise)
        return estimate + noise, (estimate, 0 * noise, jnp.asarray(False))

    def __call__(
        self, key: PRNGKeyArray, denoise: Conditioned, now: Point, memory: Memory, sigma: Scalar
    ) -> tuple[Stems, Memory]:
        moved, momentum = self._descend(now, memory)
        estimate = denoise.observation.project(moved)
        noise = sigma * jax.random.normal(key, estimate.shape)
        return estimate + noise, (estimate, momentum, jnp.asarray(True))

    def finish(self, now: Point, memory: Memory) -> Stems:
        return self._descend(now, memory)[0]  # The posterior projects it.

    def _descend(self, now: Point, memory: Memory) -> tuple[Stems, Stems]:
        estimate, momentum, moving = memory
        kept = self.beta * moving
        momentum = kept * momentum + (1 - kept) * (now.denoised - estimate)
        return estimate + self.rate * momentum, momentum


def sampler(rate: float = 1.0, beta: float = 0.5) -> Sampler:
    return plain(step=ProjDiff(rate, share("beta", beta)), posterior="prior", sigma_max=0.5)
