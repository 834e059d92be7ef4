"""Finding audio so far beyond full scale that it would dominate the loss and a model's level.

Float files can hold any number, so one damaged sample can outweigh a whole dataset. A hot mix, or
a dataset that is all on another scale, is no outlier.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

_BLOCK = 256  # samples
_SPIKE = 10  # times full scale, and times the track's other peaks
_LOUD = 20  # times the RMS of a typical track
_NO_SCALE = 1e10  # beyond even that of 32-bit integers


def spike(audio: Float[np.ndarray, "stem time"], stems: Sequence[str], rate: int) -> str:
    """Describes a peak that is far above the rest of its track, or returns "" if there is none."""
    block_starts = np.arange(0, audio.shape[1], _BLOCK)
    peaks = np.array([np.maximum.reduceat(np.abs(row), block_starts) for row in audio])
    peaks = np.nan_to_num(peaks.astype(np.float64), nan=np.inf, posinf=np.inf)
    sorted_peaks = np.sort(peaks.max(axis=0))
    ignored = max(4, len(block_starts) // 20)  # the loudest blocks, where a spike would be
    usual_peak = sorted_peaks[:-ignored].max(initial=1)
    if peaks.max() <= min(_SPIKE * usual_peak, _NO_SCALE):
        return ""
    row, block = np.unravel_index(peaks.argmax(), peaks.shape)
    when = f"{block_starts[block] / rate:.2f} s"
    return f"its {stems[int(row)]} reaches {peaks.max():.3g} at {when}, where full scale is 1"


def too_loud(levels: Mapping[str, Sequence[float]]) -> dict[str, str]:
    """Describes each track that is far louder than the others, given the RMS of its stems."""
    loudest_rms = {name: float(np.max(stems)) for name, stems in levels.items()}
    typical = np.nanquantile(list(loudest_rms.values()) or [0], 0.5, method="lower")
    limit = min(max(1, _LOUD * typical), _NO_SCALE)
    return {
        name: f"its RMS of {rms:.3g} is beyond full scale, and a typical track's is {typical:.2g}"
        for name, rms in loudest_rms.items()
        if rms > limit or np.isnan(rms)
    }
