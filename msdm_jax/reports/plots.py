"""Spectrograms. Matplotlib and librosa are slow to import, so that waits until one is drawn."""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import arrays, decode, stream

Picture = Float[np.ndarray, "mel column"]

RANGE_DB = 70
_COLUMNS = 1200


def spectrogram(path: Path) -> Picture:
    """Returns a file's mel power in dB. It is streamed, so that any length fits in memory."""
    import librosa

    file = decode.probe(path)
    n_fft = 1 << round(math.log2(file.rate / 11))
    frames = stream.measure(file.blocks(), file.rate).frames
    hop = max(n_fft // 16, frames // _COLUMNS)
    window = np.hanning(n_fft)
    columns = []
    for piece in stream.windows(file.blocks(), max(n_fft, hop), max(0, n_fft - hop)):
        spectrum = np.fft.rfft(arrays.fit(piece, n_fft) * window)
        columns.append(np.mean(np.abs(spectrum) ** 2, axis=0))  # over the channels
    with warnings.catch_warnings(action="ignore"):  # of empty bands, at very low rates
        mel = librosa.filters.mel(
            sr=file.rate, n_fft=n_fft, n_mels=160, fmax=min(file.rate / 2, 11025)
        )
    return 10 * np.log10(mel @ np.transpose(columns) + 1e-12)


def as_png(pictures: Sequence[Picture]) -> list[str]:
    """Returns each as a data URL, all on one scale of colours."""
    from matplotlib.image import imsave

    top = max(-40, *(picture.max() for picture in pictures))  # so that silence is black
    urls = []
    for picture in pictures:
        png = io.BytesIO()
        imsave(
            png, picture, vmin=top - RANGE_DB, vmax=top, cmap="magma", format="png", origin="lower"
        )
        urls.append(f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}")
    return urls
