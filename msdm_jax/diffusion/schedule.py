"""Noise levels, computed in NumPy at double precision."""

import numpy as np
from jaxtyping import Float


def noise_levels(
    steps: int, sigma_min: float, sigma_max: float, rho: float
) -> Float[np.ndarray, " steps+1"]:
    """Karras et al. (2022), equation 5, then a final 0. An infinite rho gives geometric levels."""
    if np.isinf(rho):
        levels = np.geomspace(sigma_max, sigma_min, steps)
    else:
        levels = np.linspace(sigma_max ** (1 / rho), sigma_min ** (1 / rho), steps) ** rho
    return np.append(levels, 0.0).astype(np.float32)
