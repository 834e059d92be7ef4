"""Joining new audio to audio that must stay as it is, without a click.

A crossfade would alter what is kept, or bring back what was replaced. Instead the kept audio is
carried a little way into the gap by linear prediction, and that fades into the new audio.
"""

import numpy as np
from jaxtyping import Bool, Float

Rows = Float[np.ndarray, "row time"]
Signal = Float[np.ndarray, " time"]

_FADE = 0.01  # seconds
_HISTORY = 0.1  # seconds of kept audio that the predictor is fitted to
_ORDER = 32  # of the predictor


def splice(old: Rows, new: Rows, kept: Bool[np.ndarray, " time"], rate: int) -> Rows:
    """Returns `old` exactly where it is `kept`, and `new` elsewhere. No other `old` is read."""
    result = np.where(kept, old, new)
    for edge in (np.flatnonzero(kept[1:] != kept[:-1]) + 1).tolist():
        if kept[edge - 1]:
            _lead_in(result, kept, edge, rate)
        else:
            _lead_in(result[:, ::-1], kept[::-1], len(kept) - edge, rate)
    return result


def _lead_in(audio: Rows, kept: Bool[np.ndarray, " time"], edge: int, rate: int) -> None:
    """Smooths the start of the gap that begins at `edge`, in place, over at most half of it."""
    history = _count_leading(kept[edge - 1 :: -1], round(_HISTORY * rate))
    length = _count_leading(~kept[edge:], 2 * round(_FADE * rate)) // 2
    fade = np.cos(np.pi / 2 * np.arange(length) / max(length, 1)) ** 2
    for row in audio:
        gap = row[edge : edge + length]
        gap += fade * (_predict(row[edge - history : edge], length) - gap)


def _count_leading(flags: Bool[np.ndarray, " time"], most: int) -> int:
    """Returns how many flags are set before the first that is not."""
    return int(np.argmin(np.append(flags[:most], False)))


def _predict(past: Signal, count: int) -> Signal:
    """Returns the next samples, by Burg's method, whose filter is always stable.

    `librosa.lpc` fits the same filter, but loading it would add seconds to every edit.
    """
    past = past.astype(np.float64)
    taps = np.ones(1)
    forward = past[1:]  # the errors of predicting forwards
    backward = past[:-1]  # and backwards
    for _ in range(min(_ORDER, len(past) // 2)):
        # The floor stops the fit once only rounding errors are left.
        energy = forward @ forward + backward @ backward + 1e-10 * (past @ past) + 1e-30
        reflection = -2 * (forward @ backward) / energy
        taps = np.append(taps, 0)
        taps = taps + reflection * taps[::-1]
        next_forward = forward + reflection * backward
        next_backward = backward + reflection * forward
        forward = next_forward[1:]
        backward = next_backward[:-1]

    signal = np.append(past, np.zeros(count))
    order = len(taps) - 1
    for time in range(len(past), len(signal)):
        signal[time] = -signal[time - order : time] @ taps[:0:-1]
    return signal[len(past) :]
