"""PnP-DM: Wu et al., "Principled Probabilistic Imaging using Diffusion Models as Plug-and-Play
Priors" (2024).

A split Gibbs sampler, whose coupling rho is our sigma. It alternates two draws: z from a Gaussian
around the clean stems given the observation, and the clean stems from the prior given z. The
coupling falls level by level, and then stays at the lowest for `hold` more.

The authors solve the prior's SDE on one fixed grid, so they take fewer steps as rho falls. We take
`solver_steps` ancestral steps at every level. `kit.near` describes the Langevin settings.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Float

from msdm_jax.diffusion import kit
from msdm_jax.diffusion.kit import Guided, Key, Level, Move, Scalar, Stems

RANGES = dict(sigma_max=(0.1, 10.0), sigma_min=(0.001, 0.02))
# From 10 to 0.001 by a factor of 0.9 is 88 levels, of their 100. The solver's steps are our choice.
PUBLISHED = (
    "steps=88,hold=12,sigma_max=10,sigma_min=0.001,solver_steps=20,solver_floor=0.0005,"
    "solver_rho=3,langevin_steps=100,langevin_rate=1e-9,tolerance=5e-5"
)


@struct.dataclass
class PnPDM(kit.Stepper):
    traits = kit.Traits(conditions=True, own_noise=True)
    solver: tuple[int, float, float]  # the steps, the floor and the rho of `kit.from_prior`
    langevin: tuple[int, float, float | None]  # as `kit.near` takes it
    hold: int

    def plan(self, sigmas: Float[np.ndarray, " level"]) -> Level:
        held = np.repeat(sigmas[-2], self.hold)
        return kit.Stepper.plan(self, np.insert(sigmas, -1, held))

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        z = kit.near(key, denoise.observation, jnp.zeros_like(noise), sigma, self.langevin)
        return z, None

    def __call__(self, key: Key, denoise: Guided, z: Stems, memory: None, level: Level) -> Move:
        key, z_key = jax.random.split(key)
        clean = kit.from_prior(key, denoise, z, level.sigma, *self.solver)
        rho = jnp.maximum(level.next, 1e-12)
        z = kit.near(z_key, denoise.observation, clean, rho, self.langevin)
        return Move(z, clean)


def sampler(
    solver_steps: int = 2,
    solver_floor: float = 0.0,
    solver_rho: float = 7.0,
    langevin_steps: int = 50,
    langevin_rate: float = 0.0,
    tolerance: float = 0.001,
    hold: int = 0,
) -> kit.Sampler:
    langevin = langevin_steps, tolerance, langevin_rate or None
    solver = solver_steps, solver_floor, solver_rho
    return kit.plain(step=PnPDM(solver, langevin, hold))
