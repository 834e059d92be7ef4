"""The bars and the chords of recorded audio, from librosa's chroma."""

import warnings
from typing import NamedTuple

import librosa
import numpy as np
import scipy.ndimage
from jaxtyping import Float

from msdm_jax.songs.music.beats import find_beats
from msdm_jax.songs.music.chords import NO_CHORD, best_chord
from msdm_jax.songs.music.score import BAR

Signal = Float[np.ndarray, " time"]
Times = Float[np.ndarray, " beat"]
Classes = Float[np.ndarray, "beat 12"]

_CHROMA_HOP = 1024
_WALTZ = 3  # beats
_HOP = 256
_CLEARLY = 0.1  # how much more alike bars of three must be than bars of four, as a correlation
_SLIGHT = 0.3  # beats that differ by less than this share are as good as the same
_THIRDS = 0.2  # the least share of the power that shows chords


class Pulse(NamedTuple):
    beats: Times  # empty if there is none
    meter: int


def find_pulse(audio: Signal, rate: int, meter: int | None) -> Pulse:
    """Unless a `meter` is given, bars have four beats, or three if that is clear."""
    if meter:
        return Pulse(find_beats(audio, rate, triple=meter % _WALTZ == 0), meter)
    four, three = (find_beats(audio, rate, triple) for triple in (False, True))
    meter = find_meter(audio, rate, four, three)
    return Pulse(three if meter == _WALTZ else four, meter)


def find_meter(audio: Signal, rate: int, four: Times, three: Times) -> int:
    """Returns 3 or 4, by how the patterns repeat on the beats that each meter would have."""
    start, end = find_start(audio, rate), len(audio) / rate
    four, three = (beats[(start - 0.05 < beats) & (beats < end)] for beats in (four, three))
    if min(len(four), len(three)) <= 2 * BAR + 2:
        return BAR
    in_four, in_three = (_patterns(audio, rate, beats) for beats in (four, three))

    def likeness(patterns: np.ndarray, meter: int) -> float:
        lags = meter, 2 * meter
        return float(np.mean([np.sum(patterns[n:] * patterns[:-n], axis=1).mean() for n in lags]))

    rival = max(likeness(in_four, BAR), likeness(in_three, BAR))
    return _WALTZ if likeness(in_three, _WALTZ) > rival + _CLEARLY else BAR


def find_start(audio: Signal, rate: int) -> float:
    """Returns the seconds before the sound first comes within 26 dB of its loudest."""
    loudness = scipy.ndimage.uniform_filter1d(audio.astype(np.float64) ** 2, rate // 50)
    return float(np.argmax(loudness > loudness.max() / 400) / rate)


def pitch_classes(audio: Signal, rate: int, beats: Times) -> Classes:
    """Returns the power of each pitch class, from each beat to the next."""
    with warnings.catch_warnings(action="ignore"):
        power = np.abs(librosa.stft(audio, n_fft=8192, hop_length=_CHROMA_HOP)) ** 2
        chroma = librosa.feature.chroma_stft(S=power, sr=rate, tuning=0, norm=None, ctroct=3.5)
    beat = np.searchsorted(beats, np.arange(chroma.shape[1]) * _CHROMA_HOP / rate) - 1
    return np.stack([np.bincount(np.maximum(beat, 0), row, len(beats)) for row in chroma], axis=1)


def plays_chords(audio: Signal, rate: int) -> bool:
    """Whether thirds sound. One note's partials, or a bare fifth, fit many chords."""
    with warnings.catch_warnings(action="ignore"):
        hertz, sizes = librosa.piptrack(y=audio, sr=rate, n_fft=4096, fmin=50, fmax=2000)
    bins, frames = np.nonzero(hertz)
    notes, power = librosa.hz_to_midi(hertz[bins, frames]), sizes[bins, frames] ** 2
    tuning = np.angle(np.sum(power * np.exp(2j * np.pi * notes))) / (2 * np.pi)
    chroma = np.zeros((12, hertz.shape[1]))
    np.add.at(chroma, (np.rint(notes - tuning).astype(int) % 12, frames), power)
    on_root_or_fifth = (chroma + np.roll(chroma, -7, axis=0)).max(axis=0)
    return bool(on_root_or_fifth.sum() < (1 - _THIRDS) * chroma.sum())


def find_downbeat(classes: Classes, meter: int) -> int:
    """Returns the first beat that begins a bar: the one that leaves each bar most like a chord."""

    def purity(first: int) -> float:
        bars = np.add.reduceat(classes, np.unique([0, *range(first, len(classes), meter)]))
        return float(np.sum(np.sum(bars**2, axis=1) / (bars.sum(axis=1) + 1e-12)))

    return max(range(meter), key=purity)


def find_chords(classes: Classes, meter: int) -> list[str]:
    """Returns a triad for each bar, or no chord for a silent one."""
    bars = np.add.reduceat(classes, range(0, len(classes), meter))
    quiet = 1e-3 * bars.sum(axis=1).max()
    return [best_chord(bar, ("", "m"))[0] if bar.sum() > quiet else NO_CHORD for bar in bars]


def _patterns(audio: Signal, rate: int, beats: Times) -> Float[np.ndarray, "beat feature"]:
    """Returns how each beat differs from usual, in its new notes and in its change of chord."""
    mels = librosa.feature.melspectrogram(y=audio, sr=rate, hop_length=_HOP, n_mels=96) ** 0.25
    edges = np.interp(np.arange(4 * len(beats) - 3) / 4 - 0.06, range(len(beats)), beats)
    rises = np.maximum(0, np.diff(mels, axis=1, append=0))
    quarters = np.add.reduceat(rises, np.maximum(0, edges * rate / _HOP - 3).astype(int), axis=1)
    notes = quarters[:, :-1].T.reshape(len(beats) - 1, -1)
    usual = notes.mean(axis=0)
    sizes = np.linalg.norm(notes - usual, axis=1, keepdims=True)
    notes = (notes - usual) / np.maximum(sizes, _SLIGHT * np.linalg.norm(usual) + 1e-12)
    classes = pitch_classes(audio, rate, beats)[:-1]
    classes /= np.linalg.norm(classes, axis=1, keepdims=True) + 1e-12
    change = np.sum(np.diff(classes, axis=0) ** 2, axis=1)
    change = (change - change.mean()) / max(2 * change.std(), _SLIGHT)
    return np.column_stack([notes[1:], change])
