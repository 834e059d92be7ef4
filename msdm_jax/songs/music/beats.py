"""The beat of recorded audio, from librosa's onsets.

librosa's own tracker is often a sixteenth out on a band with no drums, or takes three sixteenths
for a beat. This one also uses the onsets between the beats, and over several bars.
"""

import warnings

import librosa
import numpy as np
import scipy.ndimage
from jaxtyping import Float, Int

from msdm_jax.songs.music.score import BAR

Onsets = Float[np.ndarray, " frame"]
Times = Float[np.ndarray, " beat"]

_FRAME_RATE = 172  # frames a second, roughly
_TEMPOS = np.geomspace(60, 200, 1500)
_TEMPO_PRIOR = np.exp(-0.5 * (np.log2(_TEMPOS / 110) / 0.9) ** 2)
# The weight of the onsets' autocorrelation at each lag, in beats.
_LAG_WEIGHTS = {0.25: 0.3, 0.5: 0.5, 1: 1, 2: 1, 4: 1, 8: 1, 16: 0.5}
_TRIPLE_LAG_WEIGHTS = {0.25: 0.3, 0.5: 0.5, 1: 1, 2: 0.5, 3: 1, 6: 1, 12: 0.5}
_PHASES = 96  # the steps into which a beat is divided
_PHASE_WEIGHTS = {0: 1, 24: 0.1, 48: 0.35, 72: 0.1}  # where notes fall in a beat, and how often
_STIFFNESS = 0.05  # the cost of moving by one phase step from a beat to the next
_STEADY = 0.01  # seconds; beats this near to an even pulse are taken to be one


def find_beats(audio: Float[np.ndarray, " time"], rate: int, triple: bool = False) -> Times:
    """Returns the beats' times, from before the start to after the end, or none without a pulse.

    Music is taken to repeat every four beats, or if `triple`, every three.
    """
    hop = rate // _FRAME_RATE
    onsets = _onsets(audio, rate, hop)
    if not onsets.any():
        return np.zeros(0)
    period = _period(onsets, rate / hop, triple)
    if len(onsets) < period * BAR:
        return np.zeros(0)

    phases = _phases(onsets, period)
    indices = np.arange(len(phases))
    times = (indices + phases) * period * hop / rate
    even_pulse = np.polynomial.Polynomial.fit(indices, times, 1)
    drift = scipy.ndimage.gaussian_filter1d(times - even_pulse(indices), 0.7, mode="nearest")

    extended = np.arange(-BAR, len(phases) + 2 * BAR)
    beats = even_pulse(extended)
    if np.percentile(np.abs(drift), 80) > _STEADY:
        beats += np.interp(extended, indices, drift)
    return beats


def _onsets(audio: Float[np.ndarray, " time"], rate: int, hop: int) -> Onsets:
    """Returns how strongly notes begin in each frame. Low notes count most."""
    with warnings.catch_warnings(action="ignore"):  # librosa warns of very short input.
        mels = librosa.feature.melspectrogram(
            y=audio, sr=rate, n_fft=8 * hop, hop_length=hop, n_mels=64
        )
    band_weights = 1 + 2 * np.exp(-np.arange(len(mels)) / 4)
    loudness = mels**0.1 * band_weights[:, None]
    # Centring would make the onsets 20 ms late.
    strength = librosa.onset.onset_strength(S=loudness, lag=2, center=False)
    strength = scipy.ndimage.gaussian_filter1d(strength, 1)
    local_mean = scipy.ndimage.uniform_filter1d(strength, 35)
    peaks = np.maximum(0, strength - local_mean) ** 0.7
    return peaks / (peaks.std() + 1e-12)


def _period(onsets: Onsets, frame_rate: float, triple: bool) -> float:
    """Returns the beat's length in frames: that at whose halves and doubles onsets best repeat."""
    autocorrelation = librosa.autocorrelate(onsets - onsets.mean())
    periods = 60 * frame_rate / _TEMPOS
    weights = _TRIPLE_LAG_WEIGHTS if triple else _LAG_WEIGHTS
    lags = np.outer(list(weights), periods)
    at_lags = np.interp(lags, np.arange(len(autocorrelation)), autocorrelation, right=0)
    scores = list(weights.values()) @ at_lags
    scores = scores - min(0, scores.min())
    return float(periods[np.argmax(scores * _TEMPO_PRIOR)])


def _phases(onsets: Onsets, period: float) -> Times:
    """Returns how far into each period its beat falls, as a smooth path."""
    periods = len(onsets) // period + 1
    frames = np.arange(periods * _PHASES) * period / _PHASES
    strength = np.interp(frames, np.arange(len(onsets)), onsets, right=0).reshape(-1, _PHASES)
    terms = [weight * np.roll(strength, -phase, 1) for phase, weight in _PHASE_WEIGHTS.items()]
    path = _viterbi(np.sum(terms, axis=0))
    return np.unwrap(path / _PHASES, period=1)


def _viterbi(scores: Float[np.ndarray, "beat phase"]) -> Int[np.ndarray, " beat"]:
    """Returns the phases with the best total score, less a cost for each move round the circle."""
    phases = np.arange(_PHASES)
    half = _PHASES // 2
    moves = (np.subtract.outer(phases, phases) + half) % _PHASES - half
    costs = _STIFFNESS * moves**2

    best = np.zeros(_PHASES)
    backpointers = []
    for score in scores:
        candidates = best - costs
        backpointers.append(candidates.argmax(axis=1))
        best = candidates.max(axis=1) + score

    path = [best.argmax()]
    for previous in reversed(backpointers[1:]):
        path.append(previous[path[-1]])
    return np.array(path[::-1])
