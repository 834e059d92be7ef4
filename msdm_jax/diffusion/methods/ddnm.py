"""DDNM: Wang et al., "Zero-Shot Image Restoration Using Denoising Diffusion Null-Space Model"
(2023).

It keeps the null-space part of the prior's answer, and takes the rest from the observation. We
follow the authors' code. Its step is the DDIM form: `eta` of fresh noise, and otherwise the noise
that the prior itself predicted. Its time travel takes each stretch of `travel` levels `repeats`
times, and goes back by adding noise to the prior's last answer.

A noisy measurement gets DDNM+. That scales each singular direction of the operator by itself, and
we scale all as the strongest. The two agree for a mask, a sum or an ideal filter.
"""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Float

from msdm_jax.diffusion import kit
from msdm_jax.diffusion.kit import Guided, Key, Level, Move, Stems

RANGES = dict(eta=(0.3, 1.0), sigma_max=(0.1, 20.0))
PUBLISHED = f"{kit.LADDER},eta=0.85"


@struct.dataclass
class DDNM(kit.Stepper):
    traits = kit.Traits(linear=True, conditions=True)
    eta: float
    travel: int
    repeats: int

    def plan(self, sigmas: Float[np.ndarray, " level"]) -> Level:
        """Stretches count up from the lowest level. What is left at the top is taken once."""
        lowest = len(sigmas) - 2
        order = []
        for index in range(lowest + 1):
            order.append(index)
            first = index + 1 - self.travel
            ends_stretch = index < lowest and (lowest - index - 1) % self.travel == 0
            if ends_stretch and first >= 0:
                order += list(range(first, index + 1)) * (self.repeats - 1)
        indices = np.array([*order, lowest + 1])
        goes_back = indices[1:] <= indices[:-1]
        return Level(sigmas[indices[:-1]], sigmas[indices[1:]], (goes_back,))

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: None, level: Level) -> Move:
        observation = denoise.observation
        sigma = level.next
        (goes_back,) = level.flags
        denoised = denoise(x, level.sigma)
        fresh = jax.random.normal(key, x.shape)
        kept = jnp.sqrt(1 - self.eta**2)
        noise = sigma * (kept * (x - denoised) / level.sigma + self.eta * fresh)
        correction = observation.project(denoised) - denoised
        if observation.noisy:  # The correction brings noise of its own, so less is added with it.
            brought = observation.noise / jnp.sqrt(observation.gain(x)) + 1e-30
            correction *= jnp.where(sigma < brought, kept * sigma / brought, 1)
            added = jnp.where(sigma < brought, self.eta * sigma, abs(sigma**2 - brought**2) ** 0.5)
            change = observation.residual(noise) - observation.residual(added * fresh)
            noise += observation.solve(x, change)
        estimate = denoised + correction
        return Move(jnp.where(goes_back, denoised + sigma * fresh, estimate + noise), estimate)


def sampler(eta: float = 0.85, travel: int = 1, repeats: int = 1) -> kit.Sampler:
    eta = kit.at_most("eta", eta, 1)
    repeats = kit.at_most("repeats", repeats, 100)
    return kit.plain(step=DDNM(eta, travel, repeats))
