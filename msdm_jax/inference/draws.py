"""Several draws from one posterior, which show how sure a separation is."""

import numpy as np
from jaxtyping import Float

from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError, whole_number
from msdm_jax.inference.engine import Engine

MOST_DRAWS = 256
_DEVIATIONS = 2  # on either side of the mean, that coverage counts


def fair_preset(engine: Engine) -> str:
    """Returns the preset that draws come from, unless the user chooses another.

    Each adds less fresh noise than the preset that it changes, whose draws are too alike.
    `benchmarks/uncertainty.py` measures that.
    """
    if engine.denoiser.aware:
        return "learned:step=dpmpp_2m"
    return "ddnm:eta=0.55,steps=150,sigma_max=1"


def check_draws(draws: int, sampler: Sampler, shifts: int) -> None:
    """Refuses settings that give an average, since that is not a draw."""
    if whole_number("draws", draws, 1, MOST_DRAWS) == 1:
        return
    if sampler.gives_mean():
        raise MsdmError("draws: this sampler gives the posterior mean, which is always the same")
    if sampler.samples > 1 or shifts > 1:
        raise MsdmError("draws: samples and shifts must be 1, since an average is not a draw")


def with_mean(
    block: Float[np.ndarray, "row channel time"], draws: int
) -> Float[np.ndarray, "more_rows channel time"]:
    """Returns a block of each draw's stems in turn, with the stems of their mean put before them.

    The sum is in float64, so that a stem which is the same in every draw comes back exactly.
    """
    by_draw = block.reshape(draws, len(block) // draws, *block.shape[1:])
    mean = by_draw.mean(axis=0, dtype=np.float64).astype(block.dtype)
    return np.concatenate([mean, block])


def coverage(draws: Float[np.ndarray, "draw *rest"], truth: Float[np.ndarray, "*rest"]) -> float:
    """Returns the share of the true samples within two sample deviations of the draws' mean."""
    error = np.abs(draws.mean(axis=0) - truth)
    return float(np.mean(error <= _DEVIATIONS * draws.std(axis=0, ddof=1)))


def fair_coverage(draws: int) -> float:
    """Returns the coverage of this many exact draws of a Gaussian, which follows Student's t."""
    from scipy.special import stdtr  # SciPy is slow to import.

    return float(2 * stdtr(draws - 1, _DEVIATIONS / np.sqrt(1 + 1 / draws)) - 1)
