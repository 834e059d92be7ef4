from .bundled import example
from .config import load_config
from .diffusion.exact import GaussianMixture
from .diffusion.likelihood import log_likelihood
from .diffusion.loss import denoising_loss
from .diffusion.measurement import Measurement
from .diffusion.observation import Observation
from .diffusion.posterior import Traits, dirac_score, gaussian_score
from .diffusion.preconditioning import precondition
from .diffusion.sampler import Sampler
from .diffusion.sampling import sample, trajectory
from .diffusion.stepper import Move, Stepper
from .errors import MsdmError
from .evaluation.benchmark import benchmark
from .evaluation.comparison import compare
from .evaluation.distances import frechet_distance, kernel_distance
from .evaluation.sisdr import sdr, si_sdr
from .model import Model, load
from .networks.cascade.network import Cascade
from .networks.wave import UNet, WaveUNet
from .reports.figures import plot_comparison
from .reports.tables import table
from .training.run import train

__version__: str
__all__ = [
    "Cascade",
    "GaussianMixture",
    "Measurement",
    "Model",
    "Move",
    "MsdmError",
    "Observation",
    "Sampler",
    "Stepper",
    "Traits",
    "UNet",
    "WaveUNet",
    "benchmark",
    "compare",
    "denoising_loss",
    "dirac_score",
    "example",
    "frechet_distance",
    "gaussian_score",
    "kernel_distance",
    "load",
    "load_config",
    "log_likelihood",
    "plot_comparison",
    "precondition",
    "sample",
    "sdr",
    "si_sdr",
    "table",
    "train",
    "trajectory",
]
