"""Finding audio so far beyond full scale that it would dominate the loss and a model's level.

Float files can hold any number, so one track can outweigh a whole dataset. A hot mix, or a
dataset that is all on another scale, is no outlier.
"""

from collections.abc import Mapping, Sequence

import numpy as np

_LOUD = 20  # times the RMS of a typical track
_NO_SCALE = 1e10  # beyond even that of 32-bit integers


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
