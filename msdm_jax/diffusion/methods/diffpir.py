"""DiffPIR: Zhu et al., "Denoising Diffusion Models for Plug-and-Play Image Restoration" (2023).

Algorithm 1 moves the prior's answer by a proximal step on the data term, and then replaces a share
`zeta` of the noise. Where the paper has lambda sigma_n^2, we have `weight` times the square of the
measurement's noise, plus the square of `tolerance`. For an operator that is not linear, the
proximal step is that of its linearisation.
"""

import jax
import jax.numpy as jnp
from flax import struct

from msdm_jax.diffusion import kit
from msdm_jax.diffusion.kit import Denoiser, Guided, Key, Observed, Point, Scalar, Stems

RANGES = dict(zeta=(0.1, 1.0), tolerance=(0.00005, 0.01))
PUBLISHED = f"{kit.LADDER},zeta=1,weight=1,tolerance=0.00005"


@struct.dataclass
class Proximal(kit.Guide):
    traits = kit.Traits(conditions=True)
    tolerance: float
    weight: float  # lambda

    def __call__(self, prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar) -> Stems:
        denoised = prior(x, sigma)
        damping = (self.weight * observation.noise**2 + self.tolerance**2) / sigma**2
        return denoised + observation.solve(denoised, observation.residual(denoised), damping)


@struct.dataclass
class DiffPIR:
    zeta: float

    def __call__(self, key: Key, _: Guided, now: Point, before: Point, sigma: Scalar) -> Stems:
        implied = (now.x - now.denoised) / now.sigma
        fresh = jax.random.normal(key, now.x.shape)
        noise = jnp.sqrt(1 - self.zeta) * implied + jnp.sqrt(self.zeta) * fresh
        return now.denoised + sigma * noise


def sampler(zeta: float = 0.7, tolerance: float = 0.001, weight: float = 1.0) -> kit.Sampler:
    step = DiffPIR(kit.at_most("zeta", zeta, 1))
    return kit.plain(step=step, posterior=Proximal(tolerance, weight))
