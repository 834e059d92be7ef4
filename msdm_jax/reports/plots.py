"""Spectrograms. Matplotlib and librosa are slow to import, so that waits until one is drawn."""

import base64
import io
import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import arrays, decode, stream

Picture = Float[np.ndarray, "mel column"]

RANGE_DB = 70
_COLUMNS = 1200
_TOP_HZ = 11025
_TICKS_HZ = (0, 500, 1000, 2000, 4000, 8000)


class Tick(NamedTuple):
    """A mark on an axis."""

    label: str
    position: float  # as a share of the axis


def spectrogram(path: Path) -> Picture:
    """Returns a file's mel power in dB. It is streamed, so that any length fits in memory."""
    file = decode.probe(path)
    return _decibels(_mel_power(file.blocks(), file.rate, _frames(file)))


def spread(mean: Path, draws: Sequence[Path]) -> Picture:
    """Returns the variance of the draws about their mean, on the scale of `spectrogram`."""
    mean_file = decode.probe(mean)
    rate = mean_file.rate
    frames = _frames(mean_file)
    total = np.zeros(())
    for draw in draws:
        draw_blocks = stream.windows(decode.probe(draw).blocks(), rate)
        mean_blocks = stream.windows(mean_file.blocks(), rate)
        total = total + _mel_power(map(np.subtract, draw_blocks, mean_blocks), rate, frames)
    return _decibels(total / (len(draws) - 1))


def axes(path: Path) -> tuple[list[Tick], list[Tick]]:
    """Returns the marks of time and of frequency for a file's pictures."""
    import librosa
    from matplotlib.ticker import MaxNLocator

    file = decode.probe(path)
    seconds = _frames(file) / file.rate
    times = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, seconds)
    top = _top_frequency(file.rate)
    top_mel = librosa.hz_to_mel(top)
    return (
        [Tick(f"{time:g}", time / seconds) for time in times if time <= seconds],
        [Tick(f"{hz}", float(librosa.hz_to_mel(hz) / top_mel)) for hz in _TICKS_HZ if hz <= top],
    )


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


def _mel_power(blocks: Iterable[arrays.Block], rate: int, frames: int) -> Picture:
    """Returns the mean power over the channels. Each column is centred on its share of the time."""
    import librosa

    n_fft = 1 << round(math.log2(rate / 11))
    hop = max(n_fft // 16, frames // _COLUMNS)
    overlap = max(0, n_fft - hop)
    blocks = iter(blocks)
    first = next(blocks)
    margin = np.zeros((len(first), overlap // 2), np.float32)
    padded = itertools.chain([margin, first], blocks, [margin])

    window = np.hanning(n_fft)
    columns = []
    for piece in stream.windows(padded, hop + overlap, overlap):
        spectrum = np.fft.rfft(arrays.fit(piece, n_fft) * window)
        columns.append(np.mean(np.abs(spectrum) ** 2, axis=0))
    with warnings.catch_warnings(action="ignore"):  # of empty bands, at very low rates
        mel = librosa.filters.mel(sr=rate, n_fft=n_fft, n_mels=160, fmax=_top_frequency(rate))
    return mel @ np.transpose(columns)


def _frames(file: decode.AudioFile) -> int:
    return sum(block.shape[-1] for block in file.blocks())


def _top_frequency(rate: int) -> float:
    return min(rate / 2, _TOP_HZ)


def _decibels(power: Picture) -> Picture:
    return 10 * np.log10(power + 1e-12)
