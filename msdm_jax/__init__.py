"""Multi-Source Diffusion Models: one model that separates, generates and accompanies music.

The names in `__all__` are the public interface. They load on first use, so `--help` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from msdm_jax.errors import MsdmError

if TYPE_CHECKING:
    from msdm_jax.bundled import example
    from msdm_jax.diffusion.loop import sample
    from msdm_jax.diffusion.observation import Observation
    from msdm_jax.diffusion.posterior import dirac_score, gaussian_score
    from msdm_jax.diffusion.sampler import Sampler
    from msdm_jax.evaluation.benchmark import benchmark
    from msdm_jax.model import Model, load

__version__ = "0.1.0"
__all__ = [
    "Model",
    "MsdmError",
    "Observation",
    "Sampler",
    "benchmark",
    "dirac_score",
    "example",
    "gaussian_score",
    "load",
    "sample",
]

_HOMES = {
    "Model": "model",
    "Observation": "diffusion.observation",
    "Sampler": "diffusion.sampler",
    "benchmark": "evaluation.benchmark",
    "dirac_score": "diffusion.posterior",
    "example": "bundled",
    "gaussian_score": "diffusion.posterior",
    "load": "model",
    "sample": "diffusion.loop",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
