"""Several draws from one posterior, which show how sure a separation is."""

from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError, whole_number
from msdm_jax.inference.engine import Engine

MOST_DRAWS = 256


def fair_preset(engine: Engine) -> str:
    """Returns the preset that draws come from, unless the user chooses another."""
    return "learned" if engine.denoiser.aware else "ddnm"


def check_draws(draws: int, sampler: Sampler, shifts: int) -> None:
    """Refuses settings that give an average, since that is not a draw."""
    if whole_number("draws", draws, 1, MOST_DRAWS) == 1:
        return
    if sampler.gives_mean():
        raise MsdmError("draws: this sampler gives the posterior mean, which is always the same")
    if sampler.samples > 1 or shifts > 1:
        raise MsdmError("draws: samples and shifts must be 1, since an average is not a draw")
