"""PiGDM: Song et al., "Pseudoinverse-Guided Diffusion Models for Inverse Problems" (2023).

It takes the clean stems to be N(D(x), r^2 I), which is exact for a white prior of deviation
`scale`. The paper fixes that at 1, for images. We add the score that follows from this, times
`weight`. Its algorithm 1 adds the same vector straight to each step; on geometric levels that is
an infinite `scale` and a `weight` of 1 / (1 - (sigma_next / sigma)^2).
"""

import jax
from flax import struct

from msdm_jax import Observation, Sampler
from msdm_jax.diffusion.methods import plain
from msdm_jax.diffusion.observation import Denoiser, Scalar, Stems

RANGES = dict(scale=(0.03, 3.0), weight=(0.3, 3.0))


@struct.dataclass
class PiGDM:
    scale: float
    weight: float

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        denoised, pull_back = jax.vjp(lambda x: prior(x, sigma), x)
        (guidance,) = pull_back(observation.project(denoised) - denoised)
        return denoised + self.weight * (1 + (sigma / self.scale) ** 2) * guidance  # sigma^2 / r^2


def sampler(scale: float = 1.0, weight: float = 1.0) -> Sampler:
    return plain(step="ancestral", posterior=PiGDM(scale, weight))
