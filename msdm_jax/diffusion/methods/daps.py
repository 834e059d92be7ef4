"""DAPS: Zhang et al., "Improving Diffusion Inverse Problem Solving with Decoupled Noise Annealing"
(2025).

At each level it solves the prior's ODE for clean stems, draws from a Gaussian around them given
the observation, and adds all new noise. The paper draws by Langevin steps of `langevin_rate`. With
a rate of 0 we draw from that chain's limit, as `kit.near` describes. The Gaussian's deviation is
`radius` times sigma. The paper's is 1, which in few steps leaves more noise than a prior of music
can remove.
"""

import jax
from flax import struct

from msdm_jax.diffusion import kit
from msdm_jax.diffusion.kit import Guided, Key, Level, Move, Stems

RANGES = dict(radius=(0.1, 1.5), sigma_max=(0.1, 20.0))
PUBLISHED = (
    f"{kit.LADDER},steps=200,sigma_min=0.001,radius=1,solver_steps=5,solver_floor=0.0001,"
    "langevin_steps=50,langevin_rate=1e-5,tolerance=0.0025"
)


@struct.dataclass
class DAPS(kit.Stepper):
    radius: float
    solver: tuple[int, float]  # the steps and the floor of `kit.from_prior`
    langevin: tuple[int, float, float | None]  # as `kit.near` takes it

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: None, level: Level) -> Move:
        near_key, noise_key = jax.random.split(key)
        mean = kit.from_prior(None, denoise, x, level.sigma, *self.solver)
        radius = self.radius * level.sigma + 1e-12
        clean = kit.near(near_key, denoise.observation, mean, radius, self.langevin)
        return Move(kit.normal(noise_key, clean, level.next), clean)


def sampler(
    radius: float = 0.2,
    solver_steps: int = 2,
    solver_floor: float = 0.0,
    langevin_steps: int = 50,
    langevin_rate: float = 0.0,
    tolerance: float = 0.001,
) -> kit.Sampler:
    langevin = langevin_steps, tolerance, langevin_rate or None
    solver = solver_steps, solver_floor
    return kit.plain(step=DAPS(radius, solver, langevin))
