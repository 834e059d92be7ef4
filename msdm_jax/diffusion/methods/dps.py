"""DPS: Chung et al., "Diffusion Posterior Sampling for General Noisy Inverse Problems" (2023).

Algorithm 1 follows each ancestral step by a move down the gradient of |y - A(D(x))|. We scale that
move by the share of the noise's variance that a step removes, which on geometric levels is a
constant, and by the root of the size of x. So one `zeta` suits any number of steps, and chunks of
any length. With a `step_size`, the move is the paper's own instead: that times 1 + sigma^2, which
carries a step in its variance-preserving x over to ours.
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from msdm_jax.diffusion import kit
from msdm_jax.diffusion.kit import Guided, Key, Level, Move, Scalar, Stems

RANGES = dict(zeta=(0.005, 0.3), sigma_min=(0.0005, 0.02))
# Their step size of 1 is our 2, for a mixture of four stems. A comparison tunes `zeta` instead, and
# 0.1 moves as far at low noise, in 1,000 geometric steps on 262,144 samples.
PUBLISHED = f"{kit.LADDER},step_size=2,zeta=0.1"


@struct.dataclass
class DPS(kit.Stepper):
    zeta: float
    step_size: float = 0.0

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        return noise, jnp.ones(())

    def __call__(self, key: Key, denoise: Guided, x: Stems, share: Scalar, level: Level) -> Move:
        def distance(x: Stems) -> tuple[Scalar, Stems]:
            denoised = denoise(x, level.sigma)
            energy = jnp.sum(denoise.observation.residual(denoised) ** 2) / x.size
            return x.size * jnp.sqrt(energy + 1e-20), denoised

        gradient, denoised = jax.grad(distance, has_aux=True)(x)
        # The last step removes all of the noise, but its move is no longer than the one before.
        share = jnp.where(level.next > 0, 1 - (level.next / level.sigma) ** 2, share)
        paper_step = self.step_size * (1 + level.sigma**2) / x.size**0.5
        move = -jnp.where(self.step_size > 0, paper_step, self.zeta * share) * gradient
        mean, deviation = kit.bridge(level.next, (x, level.sigma), (denoised, 0))
        return Move(kit.normal(key, mean + move, deviation), denoised + move, share)


def sampler(zeta: float = 0.02, step_size: float = 0.0) -> kit.Sampler:
    return kit.plain(step=DPS(zeta, step_size))
