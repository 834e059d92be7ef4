"""DAPS: Zhang et al., "Improving Diffusion Inverse Problem Solving with Decoupled Noise Annealing"
(2025).

At each level it solves the prior's ODE for clean stems, draws from a Gaussian around them given
the observation, and adds all new noise. The paper draws by Langevin dynamics. Our observations are
linear, so we draw from that chain's limit exactly. The Gaussian's deviation is `radius` times
sigma. The paper's is 1, which in few steps leaves more noise than a prior of music can remove.
"""

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import PRNGKeyArray

from msdm_jax import Observation, Sampler
from msdm_jax.diffusion.methods import plain
from msdm_jax.diffusion.observation import Denoiser, Scalar, Stems
from msdm_jax.diffusion.steps import Conditioned, Point

RANGES = dict(radius=(0.1, 1.5), sigma_max=(0.1, 5.0))


@struct.dataclass
class Solved:
    """Euler steps to a sigma of 0, evenly spaced in its root, and then a projection."""

    solver_steps: int = struct.field(pytree_node=False)

    def __call__(self, prior: Denoiser, observation: Observation, x: Stems, sigma: Scalar) -> Stems:
        def euler(x: Stems, left: Scalar) -> tuple[Stems, None]:
            denoised = prior(x, sigma * (left / self.solver_steps) ** 2)
            return denoised + (1 - 1 / left) ** 2 * (x - denoised), None

        return observation.project(jax.lax.scan(euler, x, jnp.arange(self.solver_steps, 0, -1))[0])


@struct.dataclass
class DAPS:
    radius: float

    def __call__(
        self, key: PRNGKeyArray, denoise: Conditioned, now: Point, before: Point, sigma: Scalar
    ) -> Stems:
        wander, fresh = jax.random.normal(key, (2, *now.x.shape))
        clean = now.denoised + self.radius * now.sigma * denoise.observation.kind.hidden(wander)
        return clean + sigma * fresh


def sampler(radius: float = 0.2, solver_steps: int = 2) -> Sampler:
    return plain(step=DAPS(radius), posterior=Solved(solver_steps))
