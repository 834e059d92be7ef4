"""PiGDM: Song et al., "Pseudoinverse-Guided Diffusion Models for Inverse Problems" (2023).

It takes the clean stems to be N(D(x), r^2 I), which is exact for a white prior of deviation
`scale`. The paper fixes that at 1, for images. By default we add the score that follows from this,
times `weight`. With `direct`, the same vector times r^2 is added straight to each step, as in the
paper's algorithm 1 and its authors' code.
"""

import jax
from flax import struct

from msdm_jax.diffusion import kit
from msdm_jax.diffusion.kit import Denoiser, Guided, Key, Level, Move, Observed, Scalar, Stems

RANGES = dict(scale=(0.03, 3.0), weight=(0.3, 3.0))
PUBLISHED = f"{kit.LADDER},direct=true,scale=1,weight=1"


@struct.dataclass
class PiGDM(kit.Guide):
    traits = kit.Traits(linear=True, conditions=True)
    scale: float
    weight: float

    def __call__(self, prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar) -> Stems:
        denoised, guidance = self.guidance(prior, observation, x, sigma)
        return denoised + (1 + (sigma / self.scale) ** 2) * guidance  # sigma^2 / r^2

    def guidance(
        self, prior: Denoiser, observation: Observed, x: Stems, sigma: Scalar
    ) -> tuple[Stems, Stems]:
        denoised, pull_back = jax.vjp(lambda x: prior(x, sigma), x)
        damping = observation.noise**2 * (1 / sigma**2 + 1 / self.scale**2)  # over r^2
        move = observation.solve(denoised, observation.residual(denoised), damping)
        return denoised, self.weight * pull_back(move)[0]


@struct.dataclass
class DirectPiGDM(kit.Stepper):
    traits = PiGDM.traits
    guide: PiGDM

    def __call__(self, key: Key, denoise: Guided, x: Stems, memory: None, level: Level) -> Move:
        denoised, guidance = self.guide.guidance(denoise.prior, denoise.observation, x, level.sigma)
        mean, deviation = kit.bridge(level.next, (x, level.sigma), (denoised, 0))
        return Move(kit.normal(key, mean + guidance, deviation), denoised + guidance)


def sampler(scale: float = 1.0, weight: float = 1.0, direct: bool = False) -> kit.Sampler:
    if direct:
        return kit.plain(step=DirectPiGDM(PiGDM(scale, weight)))
    return kit.plain(step="ancestral", posterior=PiGDM(scale, weight))
