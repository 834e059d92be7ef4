"""DPS: Chung et al., "Diffusion Posterior Sampling for General Noisy Inverse Problems" (2023).

Algorithm 1 follows each ancestral step by a move down the gradient of |y - A D(x)|. We fold that
move into the denoiser, where on geometric levels it differs by a constant factor. We also scale it
by the root of the length, so that one `zeta` suits chunks of any length.
"""

import jax
import jax.numpy as jnp
from flax import struct

from msdm_jax import Observation, Sampler
from msdm_jax.diffusion.methods import plain
from msdm_jax.diffusion.observation import Denoiser, Scalar, Stems

RANGES = dict(zeta=(0.005, 0.3), sigma_min=(0.001, 0.02))


@struct.dataclass
class DPS:
    zeta: float

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        denoised, pull_back = jax.vjp(lambda x: prior(x, sigma), x)
        error = observation.project(denoised) - denoised
        (descent,) = pull_back(error * jax.lax.rsqrt(jnp.mean(error**2) + 1e-20))
        return denoised + self.zeta * descent


def sampler(zeta: float = 0.02) -> Sampler:
    return plain(step="ancestral", posterior=DPS(zeta))
