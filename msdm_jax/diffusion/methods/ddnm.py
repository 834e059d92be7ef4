"""DDNM: Wang et al., "Zero-Shot Image Restoration Using Denoising Diffusion Null-Space Model"
(2023).

It keeps the null-space part of the prior's answer, and takes the rest from the observation. The
step is the DDIM form in the authors' code, rather than the ancestral one of algorithm 1: `eta` of
fresh noise, and otherwise the noise that the prior itself predicted. Their time travel by one level
is our `corrections`.
"""

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import PRNGKeyArray

from msdm_jax import Sampler
from msdm_jax.diffusion.methods import plain, share
from msdm_jax.diffusion.observation import Scalar, Stems
from msdm_jax.diffusion.steps import Conditioned, Point

RANGES = dict(eta=(0.3, 1.0), sigma_max=(0.1, 5.0))


@struct.dataclass
class DDNM:
    eta: float

    def __call__(
        self, key: PRNGKeyArray, denoise: Conditioned, now: Point, before: Point, sigma: Scalar
    ) -> Stems:
        predicted, fresh = (now.x - now.denoised) / now.sigma, jax.random.normal(key, now.x.shape)
        noise = jnp.sqrt(1 - self.eta**2) * predicted + self.eta * fresh
        return denoise.observation.project(now.denoised) + sigma * noise


def sampler(eta: float = 0.85) -> Sampler:
    return plain(step=DDNM(share("eta", eta)), posterior="prior")
