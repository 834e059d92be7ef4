"""Block Gibbs sampling, after Manilow et al., "Improving Source Separation by Explicitly Modeling
Dependencies Between Sources" (2022): the paper's Demucs + Gibbs, on an observation-aware model.

Each sweep hides some stems, and separates them in one step, given the mixture and the estimates of
the others. Like theirs, it takes the network's answer rather than a draw, so it seeks a mean. There
is no noise: the levels are the share of stems to hide, at least two, and the last makes no sweep.
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import PRNGKeyArray

from msdm_jax import Observation, Sampler
from msdm_jax.diffusion.methods import plain
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Denoiser, Scalar, Stems
from msdm_jax.diffusion.steps import Conditioned, Point

TASKS = ("separate",)
RANGES = dict(sigma_min=(0.1, 0.95))


@struct.dataclass
class Idle:
    """The step does all of the work."""

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        return x


@struct.dataclass
class Gibbs:
    aware = True  # so a prior that is not observation-aware is refused

    def start(self, observation: Observation, noise: Stems, sigma: Scalar) -> tuple[Stems, Stems]:
        return noise, observation.project(0 * noise)

    def __call__(
        self, key: PRNGKeyArray, denoise: Conditioned, now: Point, stems: Stems, sigma: Scalar
    ) -> tuple[Stems, Stems]:
        kind = denoise.observation.kind
        hidden = jnp.maximum(2, jnp.round(now.sigma * jnp.sum(~kind.given)))
        rank = jnp.argsort(jnp.argsort(jax.random.uniform(key, kind.given.shape) + kind.given))
        kind = kind._replace(given=kind.given | (rank >= hidden))
        infinity: Any = INFINITE_SIGMA
        return now.x, denoise.prior(kind.seen(stems), infinity, kind)

    def finish(self, now: Point, stems: Stems) -> Stems:
        return stems


def sampler() -> Sampler:
    return plain(step=Gibbs(), posterior=Idle(), steps=9, sigma_max=1.0, sigma_min=0.3, rho=1.0)
