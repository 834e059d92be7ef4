"""Whether the stems of a clip belong together: how well their onsets and their chroma agree.

Two stems agree by the correlation of their onset strengths, or of their chromagrams. Any two stems
agree a little, so a clip's coherence is its agreement minus that of stems from other clips. It is
0 for stems that were made apart. A nearly silent stem that echoes another also scores well, so read
it beside the level.
"""

import itertools
import math
from collections.abc import Collection, Sequence

import librosa
import numpy as np
from jaxtyping import Float

from msdm_jax.audio.arrays import fit
from msdm_jax.evaluation import intervals
from msdm_jax.evaluation.intervals import Estimate
from msdm_jax.evaluation.journal import Arrays

_ONSET_SECONDS = 0.064  # the STFT's window
_CHROMA_SECONDS = 0.256
_ONSET_BANDS = 32
_UNPITCHED = ("drum", "percussion")  # A stem with such a name has no chroma to compare.


def features(stems: Float[np.ndarray, "stem time"], rate: int) -> Arrays:
    """Returns each stem's "onsets" and "chroma" as a vector of length 1, and its "stem_powers"."""
    return {
        "onsets": np.array([_unit(_onsets(stem, rate)) for stem in stems]),
        "chroma": np.array([_unit(_chroma(stem, rate)) for stem in stems]),
        "stem_powers": stems.var(axis=1),
    }


def figures(
    real: Sequence[Arrays], generated: Sequence[Arrays], stems: Sequence[str], new: Collection[str]
) -> dict[str, Estimate]:
    """Compares clips whose `new` stems were generated with real ones, given their `features`.

    Coherence is the mean over the pairs of stems that include a new one. Levels are in dB, against
    the same stems of the real clips.
    """
    new_rows = [stems.index(stem) for stem in new]
    pairs = [
        (a, b)
        for a, b in itertools.combinations(range(len(stems)), 2)
        if a in new_rows or b in new_rows
    ]
    pitched_pairs = [(a, b) for a, b in pairs if _is_pitched(stems[a]) and _is_pitched(stems[b])]
    estimates = {}
    for feature, compared in {"onsets": pairs, "chroma": pitched_pairs}.items():
        estimates[feature] = coherence([clip[feature] for clip in generated], compared)
        estimates[f"real_{feature}"] = coherence([clip[feature] for clip in real], compared)
    real_powers = np.array([clip["stem_powers"] for clip in real])
    generated_powers = np.array([clip["stem_powers"] for clip in generated])
    for stem, row in zip(new, new_rows, strict=True):
        estimates[f"{stem}_db"] = level(real_powers[:, row], generated_powers[:, row])
    return estimates


def coherence(
    clips: Sequence[Float[np.ndarray, "stem feature"]], pairs: Sequence[tuple[int, int]]
) -> Estimate:
    """Returns the mean cosine of these pairs of stems within a clip, minus that across clips."""
    if len(clips) < 2 or not pairs:
        return Estimate()
    longest = max(clip.shape[1] for clip in clips)
    vectors = np.stack([fit(clip, longest) for clip in clips])
    cosines = np.mean([vectors[:, a] @ vectors[:, b].T for a, b in pairs], axis=0)

    def within_minus_across(chosen: np.ndarray) -> float:
        if len(chosen) < 2:
            return math.nan
        among = cosines[np.ix_(chosen, chosen)]
        within = np.eye(len(chosen), dtype=bool)
        return among[within].mean() - among[~within].mean()

    return intervals.jackknife(within_minus_across, len(clips))


def level(
    real: Sequence[np.ndarray] | np.ndarray, generated: Sequence[np.ndarray] | np.ndarray
) -> Estimate:
    """Returns the generated clips' mean power over the real clips', in dB, given each power."""
    if not np.any(real):
        return Estimate()  # No real clip has this stem, so there is nothing to compare with.
    generated_powers, real_powers = np.array([generated, real], float) + 1e-12

    def decibels(chosen: np.ndarray) -> float:
        return 10 * math.log10(generated_powers[chosen].sum() / real_powers[chosen].sum())

    return intervals.jackknife(decibels, len(real_powers))


def _is_pitched(stem: str) -> bool:
    return not any(word in stem.lower() for word in _UNPITCHED)


def _onsets(audio: Float[np.ndarray, " time"], rate: int) -> Float[np.ndarray, " frame"]:
    """Returns the spectral flux: how much the mel bands rise from one frame to the next."""
    magnitudes = _spectrogram(audio, round(_ONSET_SECONDS * rate))
    bands = librosa.filters.mel(sr=rate, n_fft=2 * len(magnitudes) - 2, n_mels=_ONSET_BANDS)
    flux = np.diff(np.sqrt(bands @ magnitudes), axis=1).clip(0).sum(axis=0)
    return flux - flux.mean()


def _chroma(audio: Float[np.ndarray, " time"], rate: int) -> Float[np.ndarray, " frame*12"]:
    """Returns the chromagram as one vector, with each frame's mean taken out."""
    magnitudes = _spectrogram(audio, round(_CHROMA_SECONDS * rate))
    classes = librosa.filters.chroma(sr=rate, n_fft=2 * len(magnitudes) - 2, octwidth=None)
    chroma = np.sqrt(classes @ magnitudes**2).T
    return (chroma - chroma.mean(axis=1, keepdims=True)).ravel()


def _spectrogram(audio: Float[np.ndarray, " time"], window: int) -> Float[np.ndarray, "bin frame"]:
    hop = window // 4
    audio = fit(audio, max(len(audio), 5 * hop))
    frames = np.lib.stride_tricks.sliding_window_view(audio, 4 * hop)[::hop]
    return np.abs(np.fft.rfft(frames * np.hanning(4 * hop))).T


def _unit(vector: Float[np.ndarray, " feature"]) -> Float[np.ndarray, " feature"]:
    """Scales a vector to length 1. Silence stays zero, so it agrees with nothing."""
    return (vector / (np.linalg.norm(vector) + 1e-20)).astype(np.float32)
