"""What distances between sets of clips are taken on: VGGish, or statistics of its log-mels."""

from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import scipy.signal
from jaxtyping import Float

from msdm_jax.audio import decode
from msdm_jax.checkpoints.pytorch import open_torch
from msdm_jax.errors import MsdmError
from msdm_jax.networks.vggish import VGGish

Patches = Float[np.ndarray, "patch 96 64"]
Embeddings = Float[np.ndarray, "frame feature"]
Embed = Callable[[Float[np.ndarray, " time"], int], Embeddings]  # of audio, and its rate

RATE = 16_000
_WINDOW, _HOP, _FFT, _BANDS, _FRAMES = 400, 160, 512, 64, 96
_BATCH = 12  # patches, so that VGGish compiles once


def log_mel_patches(audio: Float[np.ndarray, " time"], rate: int) -> Patches:
    """VGGish's front end: a patch for each whole 0.96 s."""
    audio = decode.resample(audio[None], rate, RATE)[0]
    if len(audio) < _WINDOW:
        return np.zeros((0, _FRAMES, _BANDS), np.float32)
    frames = np.lib.stride_tricks.sliding_window_view(audio, _WINDOW)[::_HOP]
    frames = frames[: len(frames) // _FRAMES * _FRAMES] * scipy.signal.get_window("hann", _WINDOW)
    mels = np.abs(np.fft.rfft(frames, _FFT)) @ _mel_filters()
    return np.log(mels + 0.01).reshape(-1, _FRAMES, _BANDS).astype(np.float32)


def log_mel_statistics(audio: Float[np.ndarray, " time"], rate: int) -> Embeddings:
    """Each band's mean and spread over a patch. Distances on these are not FAD."""
    patches = log_mel_patches(audio, rate)
    return np.concatenate([patches.mean(axis=1), patches.std(axis=1)], axis=1)


def load_vggish(path: Path) -> Embed:
    """From `vggish-10086976.pth`, or any file with the same names and shapes."""
    network, patches = VGGish(), np.zeros((_BATCH, _FRAMES, _BANDS), np.float32)
    shapes = jax.eval_shape(network.init, jax.random.key(0), patches)["params"]
    weights = {}
    with open_torch(path) as saved:
        for name, wanted in shapes.items():
            if f"{name}.weight" not in saved:
                raise MsdmError(f"{path}: not VGGish's weights; it has no {name}.weight")
            kernel = np.moveaxis(saved[f"{name}.weight"].numpy(), (0, 1), (-1, -2))
            if kernel.shape != wanted["kernel"].shape:
                raise MsdmError(f"{path}: not VGGish's weights; {name}.weight has another shape")
            weights[name] = {"kernel": kernel, "bias": saved[f"{name}.bias"].numpy()}
        variables = jax.device_put({"params": weights})
    apply = jax.jit(network.apply)

    def embed(audio: Float[np.ndarray, " time"], rate: int) -> Embeddings:
        patches = log_mel_patches(audio, rate)
        padded = np.pad(patches, ((0, _BATCH - len(patches) % _BATCH), (0, 0), (0, 0)))
        batches = padded.reshape(-1, _BATCH, _FRAMES, _BANDS)[: max(1, -(-len(patches) // _BATCH))]
        return np.concatenate([apply(variables, b) for b in batches])[: len(patches)]

    return embed


def _mel_filters() -> Float[np.ndarray, "bin band"]:
    """Triangles that are straight on the HTK mel scale, where librosa's are straight in hertz."""
    mels = 1127 * np.log1p(np.fft.rfftfreq(_FFT, 1 / RATE) / 700)
    low, high = 1127 * np.log1p(np.array([125, 7500]) / 700)
    edges = np.linspace(low, high, _BANDS + 2)
    return np.maximum(0, 1 - np.abs(mels[:, None] - edges[1:-1]) / (edges[1] - edges[0]))
