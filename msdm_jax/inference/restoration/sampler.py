"""The sampler that restores. It seeks the posterior mean, and takes no gradient of the network."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array

from msdm_jax.diffusion.measurement import Observed
from msdm_jax.diffusion.observation import Key, Scalar, Stems
from msdm_jax.diffusion.posterior import Guide, Guided
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.diffusion.stepper import Level, Move, Stepper

_MOMENTUM = 0.5
_DUAL_STEP = 0.8
_DUAL_DECAY = 0.7  # At 0.85 the iteration oscillates.
_TOLERANCE = 3e-4  # the least noise that a measurement is taken to have
_SHRINK = 0.7


def correction(observation: Observed, x: Stems, sigma: Scalar | float) -> Array:
    """Returns the proximal step towards the measurement, from an x that is uncertain by `sigma`.

    The operator is linearised somewhat nearer to silence. One that saturates has no gradient at a
    sample that x has put too high, and that sample would otherwise stay there.
    """
    damping = (observation.noise**2 + _TOLERANCE**2) / sigma**2
    return observation.solve(_SHRINK * x, observation.residual(x), damping)


class _Memory(NamedTuple):
    noise: Stems  # that x now holds, at a deviation of 1
    estimate: Stems  # the previous one
    dual: Stems  # a decaying sum of the corrections


@struct.dataclass
class DualAntithetic(Stepper):
    """The antithetic step, with a dual variable like that of plug-and-play ADMM.

    A denoiser shrinks what was measured along with the rest. The dual variable adds that back to
    its next input, so that the network is shown the measured part at its full strength.
    """

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        silence = jnp.zeros_like(noise)
        estimate = correction(denoise.observation, silence, sigma)
        return estimate + noise, _Memory(noise / sigma, estimate, silence)

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: _Memory, level: Level) -> Move:
        denoised = denoise(x, level.sigma)
        move = correction(denoise.observation, denoised, level.sigma)
        estimate = denoised + move
        dual = _DUAL_DECAY * memory.dual + _DUAL_STEP * move
        ahead = estimate + _MOMENTUM * (estimate - memory.estimate)
        x = ahead + dual - level.next * memory.noise
        mean = (estimate + memory.estimate) / 2  # Their inputs had opposite noise.
        return Move(x, mean, _Memory(-memory.noise, estimate, dual))


SAMPLER = Sampler(
    step=DualAntithetic(),
    posterior=Guide(),
    steps=25,
    sigma_max=0.2,
    sigma_min=0.005,
    rho=math.inf,
    churn=0,
    corrections=0,
)
