"""DiffPIR: Zhu et al., "Denoising Diffusion Models for Plug-and-Play Image Restoration" (2023).

Algorithm 1 moves the prior's answer by a proximal step on the data term, and then replaces a share
`zeta` of the noise. Our observations have no noise, so one `tolerance` stands for the paper's two
settings: its square is lambda sigma_n^2, over the number of stems in a mixture.
"""

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import PRNGKeyArray

from msdm_jax import Observation, Sampler
from msdm_jax.diffusion.methods import plain, share
from msdm_jax.diffusion.observation import Denoiser, Scalar, Stems
from msdm_jax.diffusion.steps import Conditioned, Point

RANGES = dict(zeta=(0.1, 1.0), tolerance=(0.0003, 0.01))


@struct.dataclass
class Proximal:
    tolerance: float

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        denoised, trust = prior(x, sigma), sigma**2 / (sigma**2 + self.tolerance**2)
        return denoised + trust * (observation.project(denoised) - denoised)


@struct.dataclass
class DiffPIR:
    zeta: float

    def __call__(
        self, key: PRNGKeyArray, denoise: Conditioned, now: Point, before: Point, sigma: Scalar
    ) -> Stems:
        implied, fresh = (now.x - now.denoised) / now.sigma, jax.random.normal(key, now.x.shape)
        noise = jnp.sqrt(1 - self.zeta) * implied + jnp.sqrt(self.zeta) * fresh
        return now.denoised + sigma * noise


def sampler(zeta: float = 0.7, tolerance: float = 0.001) -> Sampler:
    return plain(step=DiffPIR(share("zeta", zeta)), posterior=Proximal(tolerance))
