"""TDS: Wu et al., "Practical and Asymptotically Exact Conditional Sampling in Diffusion Models"
(2023).

Sequential Monte Carlo. Each of the `particles` is guided by the gradient of a twist, which is the
likelihood of its denoised self, and is weighted so that the guidance cancels. As the particles
grow, the draw nears the exact posterior of the prior's own discrete chain. That takes very many
in high dimensions, since one weight must speak for a whole chunk.

The twist is widened by the posterior variance r^2 that a white prior of deviation `scale` would
leave in the clean stems. The chain's steps have that prior's variance too, which lies between the
two usual choices. Particles are resampled systematically, when their effective share falls under
`resample`. It has no published settings for music.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float, Int

from msdm_jax.diffusion import kit
from msdm_jax.diffusion.kit import Guided, Key, Level, Move, Scalar, Stems

RANGES = dict(scale=(0.02, 1.0), sigma_max=(0.1, 5.0))
Weights = Float[Array, " particle"]


class Swarm(NamedTuple):
    particles: Float[Array, "particle stem time"]
    log_weights: Weights  # without the twist at their level, which is not known yet
    gain: Scalar  # of the operator, which turns a variance of the stems into one of y


@struct.dataclass
class TDS(kit.Stepper):
    traits = kit.Traits(conditions=True, own_noise=True)
    particles: int
    scale: float
    resample: float

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        particles = sigma * jax.random.normal(key, (self.particles, *noise.shape))
        gain = jnp.float32(denoise.observation.gain(self.scale / sigma * noise))
        return particles[0], Swarm(particles, jnp.zeros(self.particles), gain)

    def __call__(self, key: Key, denoise: Guided, x: Stems, swarm: Swarm, level: Level) -> Move:
        pick_key, resample_key, noise_key = jax.random.split(key, 3)
        sigma = level.sigma
        posterior_variance = 1 / (1 / sigma**2 + 1 / self.scale**2)

        def log_twist(x: Stems) -> tuple[Scalar, Stems]:
            denoised = denoise(x, sigma)
            variance = swarm.gain * posterior_variance
            return -kit.misfit(denoise.observation, denoised, variance), denoised

        guide = jax.vmap(jax.value_and_grad(log_twist, has_aux=True))
        (twist, denoised), score = guide(swarm.particles)
        log_weights = jax.nn.log_softmax(swarm.log_weights + twist)
        picked = jax.random.categorical(pick_key, log_weights)
        chosen, log_weights = self._resampled(resample_key, log_weights)

        mean, deviation = kit.bridge(level.next, (swarm.particles, sigma), (denoised, 0))
        fall = sigma**2 - level.next**2
        deviation = jnp.sqrt(deviation**2 + (fall / sigma**2) ** 2 * posterior_variance)
        shift = fall / deviation * score[chosen]
        noise = jax.random.normal(noise_key, mean.shape)
        particles = mean[chosen] + deviation * (shift + noise)
        # The log of the chain's own density of that move, over the guided one.
        log_weights -= twist[chosen] + jnp.sum(shift * (noise + shift / 2), axis=(1, 2))
        return Move(particles[picked], denoised[picked], Swarm(particles, log_weights, swarm.gain))

    def _resampled(self, key: Key, log_weights: Weights) -> tuple[Int[Array, " particle"], Weights]:
        """Returns the index of each particle's parent, and the new log weights."""
        weights = jnp.exp(log_weights)
        count = self.particles
        places = (jnp.arange(count) + jax.random.uniform(key)) / count
        chosen = jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), places), count - 1)
        effective_count = 1 / jnp.sum(weights**2)
        due = effective_count < self.resample * count
        return jnp.where(due, chosen, jnp.arange(count)), jnp.where(due, 0, log_weights)


def sampler(particles: int = 2, scale: float = 0.1, resample: float = 0.5) -> kit.Sampler:
    step = TDS(particles, scale, kit.at_most("resample", resample, 1))
    return kit.plain(step=step, posterior="prior")
