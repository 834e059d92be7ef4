"""The rates, channel counts, lengths and sample values that audio may have."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from msdm_jax.errors import MsdmError

MAX_HOURS = 12
MAX_CHANNELS = 32
MIN_RATE = 1_000
MAX_RATE = 768_000
_MAX_SAMPLE = 1e10  # Floats may hold the values of integer PCM, and none of those is as large.
_SPIKE = 10  # times full scale, and times the other peaks
_PEAK_WINDOW = 256  # samples


def check_limits(name: object, rate: float, channels: int, frames: float) -> None:
    """Raises an error about `name` if its rate, channel count or length is out of range."""
    if not MIN_RATE <= rate <= MAX_RATE:
        raise MsdmError(f"{name}: sample rate {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")
    if not 1 <= channels <= MAX_CHANNELS:
        raise MsdmError(f"{name}: {channels} channels; the limit is 1 to {MAX_CHANNELS}")
    if frames > MAX_HOURS * 3600 * rate:
        raise MsdmError(f"{name}: {frames / rate / 3600:.1f} hours long; the limit is {MAX_HOURS}")


def check_channels(name: object, channels: int, wanted: int) -> None:
    """Raises an error about `name` unless it is mono or has the `wanted` number of channels."""
    if channels not in (1, wanted):
        raise MsdmError(f"{name}: has {channels} channels, where {wanted} or 1 would fit")


def checked_samples(
    name: object, blocks: Iterable[Float[np.ndarray, "channel time"]], rate: int
) -> Iterator[Float[np.ndarray, "channel time"]]:
    """Yields the blocks, and raises an error about `name` if some samples cannot be sound.

    Audio may have any scale up to that of 32-bit integers. But a spike, far above both full scale
    and the other peaks, would set the level at which a model hears the whole song. A spike is
    known only at the end of the stream.
    """
    peaks = [np.zeros(0, np.float32)]  # of each window
    highest = 0.0
    where = ""
    frames = 0
    for block in blocks:
        magnitudes = np.abs(block).max(axis=0)
        peak = magnitudes.max(initial=0)
        if not np.isfinite(peak):
            raise MsdmError(f"{name}: holds NaN or infinite samples")
        if peak > highest:
            highest = float(peak)
            seconds = (frames + magnitudes.argmax()) / rate
            where = f"reaches {highest:.3g} at {seconds:.2f} s, where full scale is 1"
        if highest > _MAX_SAMPLE:
            raise MsdmError(f"{name}: {where}")
        peaks.append(np.maximum.reduceat(magnitudes, np.arange(0, len(magnitudes), _PEAK_WINDOW)))
        frames += len(magnitudes)
        yield block
    if highest > _SPIKE * max(1, _usual_peak(np.concatenate(peaks))):
        raise MsdmError(f"{name}: {where}, and far above the rest of its sound")


def _usual_peak(peaks: Float[np.ndarray, " window"]) -> float:
    """Returns the highest peak outside the loudest few windows, where a spike would be."""
    sounding = np.sort(peaks[peaks > 0])
    ignored = max(4, len(sounding) // 100)
    kept = max(1, len(sounding) - ignored)
    return float(sounding[:kept].max(initial=0))
