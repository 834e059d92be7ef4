"""RED-diff: Mardani et al., "A Variational Perspective on Solving Inverse Problems with Diffusion
Models" (2024).

It fits one estimate by Adam, to the data term and to the denoiser's error at falling noise levels.
With the paper's weight of lambda / SNR, the second gradient is lambda (estimate - denoised). We
measure the data term through the pseudoinverse, which scales it by a constant. The paper's `rate`
of 0.1 is for images, which are ten times as loud as a stem.
"""

from typing import Any

import jax
import optax
from flax import struct
from jaxtyping import PRNGKeyArray

from msdm_jax import Observation, Sampler
from msdm_jax.diffusion.methods import plain
from msdm_jax.diffusion.observation import Denoiser, Scalar, Stems
from msdm_jax.diffusion.steps import Conditioned, Point

RANGES = dict(rate=(0.001, 0.03), weight=(0.03, 2.0))
Memory = tuple[Stems, Any]  # the estimate, and Adam's state

_ADAM = optax.scale_by_adam(b1=0.9, b2=0.99)


@struct.dataclass
class Unguided:
    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        return prior(x, sigma)


@struct.dataclass
class REDDiff:
    rate: float
    weight: float  # lambda

    def start(self, observation: Observation, noise: Stems, sigma: Scalar) -> tuple[Stems, Memory]:
        estimate = observation.project(0 * noise)
        return estimate + noise, (estimate, _ADAM.init(estimate))

    def __call__(
        self, key: PRNGKeyArray, denoise: Conditioned, now: Point, memory: Memory, sigma: Scalar
    ) -> tuple[Stems, Memory]:
        estimate, moments = memory
        gradient = estimate - denoise.observation.project(estimate)
        gradient += self.weight * (estimate - now.denoised)
        direction, moments = _ADAM.update(gradient, moments)
        estimate -= self.rate * direction
        return estimate + sigma * jax.random.normal(key, estimate.shape), (estimate, moments)

    def finish(self, now: Point, memory: Memory) -> Stems:
        return memory[0]


def sampler(rate: float = 0.005, weight: float = 0.25) -> Sampler:
    return plain(step=REDDiff(rate, weight), posterior=Unguided(), sigma_max=0.3)
