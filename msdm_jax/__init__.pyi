from .bundled import example
from .config import load_config
from .diffusion.exact import GaussianMixture
from .diffusion.loop import sample, trajectory
from .diffusion.loss import denoising_loss
from .diffusion.measurement import Measurement
from .diffusion.observation import Observation
from .diffusion.posterior import dirac_score, gaussian_score
from .diffusion.sampler import Sampler
from .errors import MsdmError
from .evaluation.benchmark import benchmark
from .evaluation.comparison import compare
from .evaluation.sisdr import si_sdr
from .model import Model, load
from .networks.wave import WaveUNet
from .reports.comparison import plot_comparison
from .training.run import train

__version__: str
__all__ = [
    "GaussianMixture",
    "Measurement",
    "Model",
    "MsdmError",
    "Observation",
    "Sampler",
    "WaveUNet",
    "benchmark",
    "compare",
    "denoising_loss",
    "dirac_score",
    "example",
    "gaussian_score",
    "load",
    "load_config",
    "plot_comparison",
    "sample",
    "si_sdr",
    "train",
    "trajectory",
]
