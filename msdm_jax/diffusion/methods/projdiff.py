"""ProjDiff: Zhang et al., "Unleashing the Denoising Capability of Diffusion Prior for Solving
Inverse Problems" (2024).

Projected gradient descent on one estimate, toward its denoised self, with momentum `beta`. This is
the form that its authors ran on MSDM, which is for an exact observation; the published settings are
theirs. Their five updates a level are four `corrections`.

With `restricted`, most of the noise that is added to the estimate stays the same for the whole run.
That is their Restricted Encoding, without which new stems fade toward their mean. With `warm` the
estimate starts as the smallest that agrees with the observation, and otherwise, like theirs, as
denoised noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Bool

from msdm_jax.diffusion import kit
from msdm_jax.diffusion.kit import Guided, Key, Level, Move, Scalar, Stems

RANGES = dict(rate=(0.05, 3.0), sigma_max=(0.05, 20.0))
DEFAULTS = {"accompany": "restricted=true,rate=0.5,sigma_max=2"}
_THEIRS = "warm=false,rho=7,sigma_min=0.0001"
PUBLISHED = {
    "separate": f"{_THEIRS},rate=0.1,beta=0.5,steps=150,sigma_max=1,corrections=4",
    "accompany": f"{_THEIRS},rate=0.05,beta=0.9,steps=256,sigma_max=20,restricted=true",
}


class Memory(NamedTuple):
    estimate: Stems
    momentum: Stems
    moving: Bool[Array, ""]  # false until the first update
    encoding: Stems  # the first noise, at a deviation of 1


@struct.dataclass
class ProjDiff(kit.Stepper):
    traits = kit.Traits(linear=True, noiseless=True, conditions=True)
    rate: float
    beta: float
    restricted: bool
    warm: bool

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        zeros = jnp.zeros_like(noise)
        if self.warm:
            estimate = denoise.observation.project(zeros)
        else:
            estimate = denoise(jax.random.normal(key, noise.shape), sigma)
        x = noise + self.warm * estimate
        return x, Memory(estimate, zeros, jnp.asarray(False), noise / sigma)

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: Memory, level: Level) -> Move:
        estimate, momentum, moving, encoding = memory
        fixed = level.next * self.restricted  # the deviation of the noise that stays the same
        noisy = kit.normal(key, estimate + fixed * encoding, jnp.sqrt(level.sigma**2 - fixed**2))
        denoised = denoise(jnp.where(moving, noisy, x), level.sigma)
        kept = self.beta * moving  # The first update has no momentum to keep.
        momentum = kept * momentum + (1 - kept) * (denoised - estimate)
        estimate = denoise.observation.project(estimate + self.rate * momentum)
        return Move(noisy, estimate, Memory(estimate, momentum, jnp.asarray(True), encoding))


def sampler(
    rate: float = 1.0, beta: float = 0.5, restricted: bool = False, warm: bool = True
) -> kit.Sampler:
    step = ProjDiff(rate, kit.at_most("beta", beta, 1), restricted, warm)
    return kit.plain(step=step, sigma_max=0.5)
