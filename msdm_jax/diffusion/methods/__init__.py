"""Published posterior samplers, a file each. A file's name is the name of its preset.

A file has `sampler(**knobs)`, and the `RANGES` over which a benchmark tunes it. It may limit its
`TASKS`. All are written for x = clean + sigma * noise, and for an observation without noise.
"""

import math
from typing import Any

from msdm_jax import MsdmError, Sampler


def plain(**settings: Any) -> Sampler:
    """Geometric levels, without the churn and the corrections of the paper's sampler."""
    levels: dict[str, Any] = dict(steps=50, sigma_max=2.0, sigma_min=0.001, rho=math.inf)
    levels.update(churn=0.0, corrections=0)
    return Sampler(**levels | settings)


def share(name: str, value: float) -> float:
    if not 0 <= value <= 1:
        raise MsdmError(f"{name} must be from 0 to 1, not {value:g}")
    return value
