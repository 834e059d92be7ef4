"""Block Gibbs sampling, after Manilow et al., "Improving Source Separation by Explicitly Modeling
Dependencies Between Sources" (2022): the paper's Demucs + Gibbs, on an observation-aware model.

Each sweep hides some stems, and separates them in one step, given the mixture and the estimates of
the others. Like theirs, it takes the network's answer rather than a draw, so it seeks a mean. There
is no noise: the levels are the share of stems to hide, at least two, and the last makes no sweep.
The published settings are the 512 sweeps that the MSDM paper compares with.
"""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct

from msdm_jax.diffusion import kit
from msdm_jax.diffusion.kit import Guided, Key, Level, Move, Scalar, Stems

TASKS = ("separate",)
RANGES = dict(sigma_min=(0.1, 0.95))
PUBLISHED = "steps=513"


@struct.dataclass
class Gibbs(kit.Stepper):
    traits = kit.Traits(stemwise=True, aware=True, conditions=True)

    def start(self, key: Key, denoise: Guided, noise: Stems, sigma: Scalar) -> tuple[Stems, Any]:
        observation: Any = denoise.observation
        if observation.known is not None:
            raise kit.MsdmError("Gibbs needs a mixture to separate, not a mask")
        return noise, observation.project(0 * noise)

    def __call__(self, key: Key, denoise: Guided, x: Stems, stems: Stems, level: Level) -> Move:
        observation: Any = denoise.observation
        kind = observation.kind
        hidden_count = jnp.maximum(2, jnp.round(level.sigma * jnp.sum(~kind.given)))
        lots = jax.random.uniform(key, kind.given.shape) + kind.given  # Given stems come last.
        rank = jnp.argsort(jnp.argsort(lots))
        kind = kind._replace(given=kind.given | (rank >= hidden_count))
        infinity: Any = kit.INFINITE_SIGMA
        swept = kit.when(
            level.next > 0,
            lambda: denoise.prior(kind.seen(stems), infinity, kind),
            lambda: stems,
        )
        return Move(swept, swept, swept)


def sampler() -> kit.Sampler:
    return kit.plain(step=Gibbs(), steps=9, sigma_max=1.0, sigma_min=0.3, rho=1.0)
