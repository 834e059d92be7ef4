"""RED-diff: Mardani et al., "A Variational Perspective on Solving Inverse Problems with Diffusion
Models" (2024).

It fits one estimate by Adam, to the data term and to the denoiser's error at falling noise levels.
With the paper's weight of lambda / SNR, the second gradient is lambda (estimate - denoised). The
authors average each term over its own size, and we sum both, so their lambda of 0.25 is a `weight`
of 0.016 for a mixture of four stems. The paper's `rate` of 0.1 is for images, which are ten times
as loud as a stem.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from flax import struct

from msdm_jax.diffusion import kit
from msdm_jax.diffusion.kit import Guided, Key, Level, Move, Scalar, Stems

RANGES = dict(rate=(0.001, 0.1), weight=(0.016, 2.0))
PUBLISHED = f"{kit.LADDER},rate=0.1,weight=0.016"

_ADAM = optax.scale_by_adam(b1=0.9, b2=0.99)


class Memory(NamedTuple):
    estimate: Stems
    moments: optax.OptState  # Adam's


@struct.dataclass
class REDDiff(kit.Stepper):
    rate: float
    weight: float  # lambda

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        observation = denoise.observation
        zeros = jnp.zeros_like(noise)
        estimate = observation.solve(zeros, observation.residual(zeros))  # by the pseudoinverse
        # A magnitude has no gradient at silence, so then the estimate starts just beside that.
        estimate = jnp.where(jnp.isfinite(estimate).all(), estimate, 0.001 * noise / sigma)
        return estimate + noise, Memory(estimate, _ADAM.init(estimate))

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: Memory, level: Level) -> Move:
        estimate, moments = memory
        gradient = self.weight * (estimate - denoise(x, level.sigma))
        gradient -= kit.pull(denoise.observation, estimate)
        direction, moments = _ADAM.update(gradient, moments)
        estimate -= self.rate * direction
        return Move(kit.normal(key, estimate, level.next), estimate, Memory(estimate, moments))


def sampler(rate: float = 0.005, weight: float = 0.25) -> kit.Sampler:
    return kit.plain(step=REDDiff(rate, weight), sigma_max=0.3)
