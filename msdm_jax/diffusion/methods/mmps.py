"""MMPS: Rozet et al., "Learning Diffusion Priors from Observations by Expectation Maximization"
(2024).

It takes the clean stems to be Gaussian, with Tweedie's covariance V = sigma^2 dD/dx, and conditions
that on the observation. So it is exact for any Gaussian prior, given enough `iterations`. The paper
solves by conjugate gradients. A network's V is not positive definite, so we minimise the residual
instead, as Azula's GMRES does. Like Azula, we linearise any other operator at D(x). `tolerance`
adds to the observation's noise. It has no published settings for music.
"""

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array

from msdm_jax.diffusion import kit
from msdm_jax.diffusion.kit import Denoiser, Observed, Scalar, Stems

RANGES = dict(tolerance=(0.0003, 0.03), sigma_max=(0.3, 5.0))


@struct.dataclass
class MMPS(kit.Guide):
    traits = kit.Traits(conditions=True)
    tolerance: float
    iterations: int

    def __call__(self, prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar) -> Stems:
        mean, pull_back = jax.vjp(lambda x: prior(x, sigma), x)
        error, apply, transposed = kit.linearise(observation, mean)
        variance = observation.noise**2 + self.tolerance**2
        earlier: list[tuple[Stems, Array]] = []
        for _ in range(self.iterations):
            # A move of the mean, and how much of the error it takes away.
            move = sigma**2 * pull_back(transposed(error))[0]
            effect = apply(move) + variance * error
            for old_move, old_effect in earlier:
                overlap = _along(old_effect, effect)
                move = move - overlap * old_move
                effect = effect - overlap * old_effect
            length = _along(effect, error)
            mean = mean + length * move
            error = error - length * effect
            earlier.append((move, effect))
        return mean


def _along(direction: Array, x: Array) -> Scalar:
    """Returns the multiple of `direction` that is nearest to x."""
    size = jnp.abs(direction).max() + 1e-20  # The square of a direction may underflow.
    unit = direction / size
    return jnp.sum(unit * x) / (jnp.sum(unit * unit) + 1e-12) / size


def sampler(tolerance: float = 0.001, iterations: int = 2) -> kit.Sampler:
    posterior = MMPS(tolerance, kit.at_most("iterations", iterations, 64))
    return kit.plain(step="ancestral", posterior=posterior)
