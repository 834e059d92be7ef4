"""The beat of recorded audio, from librosa's onsets.

librosa's own tracker is often a sixteenth out on a band with no drums, or takes three sixteenths
for a beat. This one also listens between the beats, and over several bars.
"""

import warnings

import librosa
import numpy as np
import scipy.ndimage
from jaxtyping import Float

from msdm_jax.songs.music.score import BAR

Onsets = Float[np.ndarray, " frame"]
Times = Float[np.ndarray, " beat"]

_FRAME_RATE = 172  # about; frames a second
_TEMPOS = np.geomspace(60, 200, 1500)
_LIKELY = np.exp(-0.5 * (np.log2(_TEMPOS / 110) / 0.9) ** 2)
_ECHOES = {0.25: 0.3, 0.5: 0.5, 1: 1, 2: 1, 4: 1, 8: 1, 16: 0.5}  # lags in beats, and weights
_TRIPLE_ECHOES = {0.25: 0.3, 0.5: 0.5, 1: 1, 2: 0.5, 3: 1, 6: 1, 12: 0.5}
_PLACES = 96  # to a beat
_METRE = {0: 1, 24: 0.1, 48: 0.35, 72: 0.1}  # where notes fall in a beat, and how often
_STIFFNESS = 0.05  # the cost of moving by one place from a beat to the next
_STEADY = 0.01  # seconds; beats this near to an even pulse are taken to be one


def find_beats(audio: Float[np.ndarray, " time"], rate: int, triple: bool = False) -> Times:
    """Returns the beats' times, from before the start to after the end, or none without a pulse.

    Music is taken to repeat every four beats, or if `triple`, every three.
    """
    hop = rate // _FRAME_RATE
    onsets = _onsets(audio, rate, hop)
    if not onsets.any() or len(onsets) < (period := _period(onsets, rate / hop, triple)) * BAR:
        return np.zeros(0)
    phases = _phases(onsets, period)
    counts, wider = np.arange(len(phases)), np.arange(-BAR, len(phases) + 2 * BAR)
    times = (counts + phases) * period * hop / rate
    even = np.polynomial.Polynomial.fit(counts, times, 1)
    drift = scipy.ndimage.gaussian_filter1d(times - even(counts), 0.7, mode="nearest")
    drifting = np.percentile(np.abs(drift), 80) > _STEADY
    return even(wider) + drifting * np.interp(wider, counts, drift)


def _onsets(audio: Float[np.ndarray, " time"], rate: int, hop: int) -> Onsets:
    """Returns how strongly notes begin in each frame. Low notes count most."""
    with warnings.catch_warnings(action="ignore"):  # of very short input
        mels = librosa.feature.melspectrogram(
            y=audio, sr=rate, n_fft=8 * hop, hop_length=hop, n_mels=64
        )
    loudness = mels**0.1 * (1 + 2 * np.exp(-np.arange(len(mels)) / 4))[:, None]
    rise = librosa.onset.onset_strength(S=loudness, lag=2, center=False)  # or 20 ms late
    rise = scipy.ndimage.gaussian_filter1d(rise, 1)
    peaks = np.maximum(0, rise - scipy.ndimage.uniform_filter1d(rise, 35)) ** 0.7
    return peaks / (peaks.std() + 1e-12)


def _period(onsets: Onsets, frame_rate: float, triple: bool) -> float:
    """Returns the beat's length in frames: that at whose halves and doubles onsets best repeat."""
    echoes, periods = librosa.autocorrelate(onsets - onsets.mean()), 60 * frame_rate / _TEMPOS
    weights = _TRIPLE_ECHOES if triple else _ECHOES
    lags = np.outer(list(weights), periods)
    fits = list(weights.values()) @ np.interp(lags, np.arange(len(echoes)), echoes, right=0)
    return float(periods[np.argmax((fits - min(0, fits.min())) * _LIKELY)])


def _phases(onsets: Onsets, period: float) -> Times:
    """Returns how far into each period its beat falls, as a smooth path that Viterbi finds."""
    places = np.arange((len(onsets) // period + 1) * _PLACES) * period / _PLACES
    heard = np.interp(places, np.arange(len(onsets)), onsets, right=0).reshape(-1, _PLACES)
    fits = np.sum([weight * np.roll(heard, -place, 1) for place, weight in _METRE.items()], axis=0)
    moves = (np.subtract.outer(*[np.arange(_PLACES)] * 2) + _PLACES // 2) % _PLACES - _PLACES // 2
    best, origins = np.zeros(_PLACES), []
    for fit in fits:
        ways = best - _STIFFNESS * moves**2
        origins.append(ways.argmax(axis=1))
        best = ways.max(axis=1) + fit
    path = [best.argmax()]
    for origin in origins[:0:-1]:
        path.append(origin[path[-1]])
    return np.unwrap(np.array(path[::-1]) / _PLACES, period=1)
