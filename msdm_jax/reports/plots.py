"""Spectrograms. Matplotlib and librosa are slow to import, so that waits until one is drawn."""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import decode, stream

Picture = Float[np.ndarray, "mel column"]

RANGE_DB = 70
_COLUMNS = 1200


def spectrogram(path: Path) -> Picture:
    """Mel power in dB, read as a stream, so that a file of any length fits in memory."""
    import librosa

    file = decode.probe(path)
    size = 1 << round(math.log2(file.rate / 11))
    frames = stream.measure(file.blocks(), file.rate).frames
    hop, window = max(size // 16, frames // _COLUMNS), np.hanning(size)
    columns = [
        np.mean(np.abs(np.fft.rfft(decode.fit(piece, size) * window)) ** 2, axis=0)
        for piece in stream.windows(file.blocks(), max(size, hop), max(0, size - hop))
    ]
    with warnings.catch_warnings(action="ignore"):  # of empty bands, at very low rates
        mel = librosa.filters.mel(
            sr=file.rate, n_fft=size, n_mels=160, fmax=min(file.rate / 2, 11025)
        )
    return 10 * np.log10(mel @ np.transpose(columns) + 1e-12)


def as_png(pictures: Sequence[Picture]) -> list[str]:
    """Returns each as a data URL, all on one scale of colours."""
    from matplotlib.image import imsave

    top, urls = max(-40, *(picture.max() for picture in pictures)), []  # so that silence is black
    for picture in pictures:
        imsave(png := io.BytesIO(), picture, top - RANGE_DB, top, "magma", "png", "lower")
        urls.append(f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}")
    return urls
