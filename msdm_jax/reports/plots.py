"""Pictures. Matplotlib and librosa are slow to import, so that waits until one is drawn."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from jaxtyping import Float

from msdm_jax import files
from msdm_jax.audio import decode, stream
from msdm_jax.reports.tables import Row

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


def save_spectrogram(file: BinaryIO, picture: Picture, loudest: float) -> None:
    from matplotlib.image import imsave

    top = max(loudest, -40)  # so that silence is black
    imsave(file, picture, top - RANGE_DB, top, cmap="magma", format="png", origin="lower")


def save_benchmark(path: Path, rows: Sequence[Row]) -> None:
    """Quality against evaluations and against time; for a grid, against churn."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    grid = (
        len({row["evaluations"] for row in rows}) == 1 and len({row["churn"] for row in rows}) > 2
    )
    axes = ["churn"] if grid else ["evaluations", "seconds"]
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = figure.subplots(1, len(axes), sharey=True, squeeze=False)[0]
    for panel, key in zip(panels, axes, strict=True):
        panel.set_prop_cycle(
            color=[colormaps["tab20"](i) for i in (*range(0, 20, 2), *range(1, 20, 2))]
        )
        for name in dict.fromkeys(row["sampler"] for row in rows):
            points = [(row[key], row["active"]) for row in rows if row["sampler"] == name]
            panel.plot(*zip(*points, strict=True), "o-", label=name)
        panel.set(xlabel=key, xscale="linear" if grid else "log")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("active SI-SDRi, dB")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    with files.atomic(path) as partial:
        figure.savefig(partial, format="png", dpi=110)
