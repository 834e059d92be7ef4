"""Multi-Source Diffusion Models: one model that separates, generates and accompanies music.

The names in `__all__` are the public interface. They load on first use, so `--help` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from msdm_jax.errors import MsdmError

if TYPE_CHECKING:
    from msdm_jax.bundled import example
    from msdm_jax.diffusion.sampler import Sampler
    from msdm_jax.evaluation.benchmark import benchmark
    from msdm_jax.model import Model, load

__version__ = "0.1.0"
__all__ = ["Model", "MsdmError", "Sampler", "benchmark", "example", "load"]

_HOMES = {
    "Model": "model",
    "Sampler": "diffusion.sampler",
    "benchmark": "evaluation.benchmark",
    "example": "bundled",
    "load": "model",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
