"""The embeddings that distances are taken on: VGGish's, or statistics of its log-mel input."""

import math
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import scipy  # Its slow submodules load on first use.
from jaxtyping import Float

from msdm_jax.audio import arrays
from msdm_jax.checkpoints.pytorch import open_torch
from msdm_jax.errors import MsdmError
from msdm_jax.networks.vggish import VGGish

Patches = Float[np.ndarray, "patch 96 64"]
Embeddings = Float[np.ndarray, "frame feature"]
Embed = Callable[[Float[np.ndarray, " time"], int], Embeddings]  # of audio, and its rate

# VGGish's front end.
RATE = 16_000
_WINDOW = 400  # samples
_HOP = 160
_FFT = 512
_BANDS = 64
_BAND_LIMITS = (125, 7500)  # Hz
_FRAMES = 96  # in a patch

_BATCH = 12  # patches, so that VGGish compiles once


def log_mel_patches(audio: Float[np.ndarray, " time"], rate: int) -> Patches:
    """Returns VGGish's input: a log-mel spectrogram of each whole 0.96 s."""
    audio = arrays.resample(audio[None], rate, RATE)[0]
    if len(audio) < _WINDOW:
        return np.zeros((0, _FRAMES, _BANDS), np.float32)
    frames = np.lib.stride_tricks.sliding_window_view(audio, _WINDOW)[::_HOP]
    frames = frames[: len(frames) // _FRAMES * _FRAMES]
    windowed = frames * scipy.signal.get_window("hann", _WINDOW)
    mels = np.abs(np.fft.rfft(windowed, _FFT)) @ _mel_filters()
    return np.log(mels + 0.01).reshape(-1, _FRAMES, _BANDS).astype(np.float32)


def log_mel_statistics(audio: Float[np.ndarray, " time"], rate: int) -> Embeddings:
    """Returns each band's mean and deviation over each patch. Distances on these are not FAD."""
    patches = log_mel_patches(audio, rate)
    return np.concatenate([patches.mean(axis=1), patches.std(axis=1)], axis=1)


def load_vggish(path: Path) -> Embed:
    """Returns VGGish, from `vggish-10086976.pth` or any file with the same names and shapes."""
    network = VGGish()
    variables = _read_variables(path, network)
    apply = jax.jit(network.apply)

    def embed(audio: Float[np.ndarray, " time"], rate: int) -> Embeddings:
        patches = log_mel_patches(audio, rate)
        batch_count = max(1, math.ceil(len(patches) / _BATCH))
        padding = batch_count * _BATCH - len(patches)
        padded = np.pad(patches, ((0, padding), (0, 0), (0, 0)))
        batches = padded.reshape(batch_count, _BATCH, _FRAMES, _BANDS)
        return np.concatenate([apply(variables, batch) for batch in batches])[: len(patches)]

    return embed


def _read_variables(path: Path, network: VGGish) -> dict:
    batch = np.zeros((_BATCH, _FRAMES, _BANDS), np.float32)
    shapes = jax.eval_shape(network.init, jax.random.key(0), batch)["params"]
    weights = {}
    with open_torch(path) as saved:
        for name, wanted in shapes.items():
            if f"{name}.weight" not in saved:
                raise MsdmError(f"{path}: not VGGish's weights; it has no {name}.weight")
            kernel = np.moveaxis(saved[f"{name}.weight"].numpy(), (0, 1), (-1, -2))
            if kernel.shape != wanted["kernel"].shape:
                raise MsdmError(f"{path}: not VGGish's weights; {name}.weight has another shape")
            weights[name] = {"kernel": kernel, "bias": saved[f"{name}.bias"].numpy()}
        return jax.device_put({"params": weights})


def _mel_filters() -> Float[np.ndarray, "bin band"]:
    """Returns triangles that are straight in HTK mels, where librosa's are straight in hertz."""
    mels = _to_mel(np.fft.rfftfreq(_FFT, 1 / RATE))
    low, high = _to_mel(np.array(_BAND_LIMITS))
    edges = np.linspace(low, high, _BANDS + 2)
    centres = edges[1:-1]
    spacing = edges[1] - edges[0]
    return np.maximum(0, 1 - np.abs(mels[:, None] - centres) / spacing)


def _to_mel(hertz: np.ndarray) -> np.ndarray:
    return 1127 * np.log1p(hertz / 700)
