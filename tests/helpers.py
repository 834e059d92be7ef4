"""Small things that several test files build."""

import contextlib
import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import soundfile

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
STEMS = ("bass", "drums", "guitar", "piano")

# The smallest networks, on very short crops.
TINY = [
    "--config.data.length=64",
    "--config.network.wave.channels=8",
    "--config.network.wave.patch_factor=2",
    "--config.network.wave.groups=2",
    "--config.network.wave.multipliers=1",
    "--config.network.wave.factors=()",
    "--config.network.wave.blocks=()",
    "--config.network.wave.attention=()",
    "--config.network.wave.bottleneck_attention=False",
    "--config.network.cascade.windows=32",
    "--config.network.cascade.token_hop=16",
    "--config.network.cascade.features=32",
    "--config.network.cascade.blocks=1",
    "--config.network.cascade.waveform_features=0",
    "--config.network.spectral.band_features=4",
    "--config.network.spectral.frame_features=4",
    "--config.network.spectral.blocks=1",
    "--config.network.spectral.note_features=4",
    "--config.train.batch_size=4",
    "--config.train.validation_examples=4",
]


def tone(hertz, seconds=0.5, rate=22_050, level=0.1):
    return (level * np.sin(2 * np.pi * hertz * np.arange(round(seconds * rate)) / rate)).astype("f")


def write(path, audio, rate=22_050, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, np.transpose(audio), rate, **options)
    return path


def write_track(folder, stems=STEMS, seed=0, seconds=0.5, rate=22_050):
    rng = np.random.default_rng(seed)
    for row, stem in enumerate(stems):
        write(folder / f"{stem}.wav", tone(100 * 3**row * rng.uniform(1, 1.3), seconds, rate), rate)


def read_stems(folder, names=STEMS, suffix=".wav"):
    """[stem, channel, time]"""
    return np.stack(
        [soundfile.read(folder / (name + suffix), always_2d=True)[0].T for name in names]
    )


def start(*flags, **options):
    """A command in a process of its own."""
    command = [sys.executable, str(ROOT / "run.py"), *map(str, flags)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def complaints(err):
    """The lines of standard error, but for the devices' names and the progress of slow work."""
    return [line for line in err.splitlines() if not re.match(r"devices: |.*% in .* to go$", line)]


@contextlib.contextmanager
def no_room_beyond(size):
    """Writes fail as on a full disk, though with the words "File too large"."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def gaussian_denoiser(covariance):
    """The exact denoiser of N(0, covariance) at each sample, for any observation."""

    def denoise(x, sigma, kind=None):
        eye = jnp.eye(len(x))
        hidden = eye if kind is None else kind.hidden(eye)
        # Scaled, so that the system stays well conditioned at any sigma.
        scale = eye - hidden + hidden / jnp.sqrt(1 + sigma**2)
        noisy = scale @ covariance @ scale + hidden * sigma**2 / (1 + sigma**2)
        return covariance @ scale @ jnp.linalg.solve(noisy, scale @ x)

    return denoise
