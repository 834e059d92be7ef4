"""SI-SDR improvement by the paper's protocol, and over sounding stems only."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

T = TypeVar("T")
Stems = Float[np.ndarray, "stem time"]
Summary = dict[str, dict[str, float]]  # {"active" or "paper": {stem or "all": dB}}

CHUNK = 262_144  # samples. The authors score only a track's whole chunks.
_EPSILON = 1e-8
_WINDOW, _HOP = 4, 2  # seconds
_SILENT = 1.5e-5  # a stem's L2 norm over its sample count
_TOO_QUIET, _SLAKH_LEVEL = 0.015, 0.08  # RMS of a mixture


class Windows(NamedTuple):
    """The scored windows of one track."""

    seconds: Float[np.ndarray, " window"]
    improvement: Float[np.ndarray, "window stem"]
    sounding: Bool[np.ndarray, "window stem"]


def si_sdr(
    estimate: Float[np.ndarray, "*#rows time"], truth: Float[np.ndarray, "*rows time"]
) -> Float[np.ndarray, "*rows"]:
    """In dB (Le Roux et al. 2019), with the epsilons where the authors put them."""
    estimate, truth = estimate.astype(np.float64), truth.astype(np.float64)
    scale = (np.sum(estimate * truth, -1) + _EPSILON) / (np.sum(truth**2, -1) + _EPSILON)
    target = scale[..., None] * truth
    signal, noise = np.sum(target**2, -1), np.sum((target - estimate) ** 2, -1)
    return 10 * np.log10((signal + _EPSILON) / (noise + _EPSILON))


def score_windows(estimate: Stems, truth: Stems, rate: int) -> Windows:
    """4 s windows every 2 s, without those where fewer than two stems sound.

    The silence threshold is absolute, so a track far quieter than any in Slakh is turned up first.
    """
    if 0 < (level := truth.sum(axis=0).std()) < _TOO_QUIET:
        estimate, truth = estimate * (_SLAKH_LEVEL / level), truth * (_SLAKH_LEVEL / level)
    seconds, scores, soundings = [], [], []
    for start in range(0, max(1, truth.shape[1] - (_WINDOW - _HOP) * rate), _HOP * rate):
        span = slice(start, start + _WINDOW * rate)
        true = truth[:, span]
        sounding = np.linalg.norm(true, axis=1) / true.shape[1] >= _SILENT
        if sounding.sum() >= 2:
            seconds.append(start / rate)
            scores.append(si_sdr(estimate[:, span], true) - si_sdr(true.sum(axis=0), true))
            soundings.append(sounding)
    shape = len(seconds), len(truth)
    return Windows(np.array(seconds), np.reshape(scores, shape), np.reshape(soundings, shape) > 0)


def summarise(tracks: Sequence[Windows], stems: Sequence[str]) -> Summary:
    """The mean over windows for each stem, then over stems. A stem never heard is NaN."""
    means = _means(tracks, np.ones((1, len(tracks))))
    return {name: _by_stem(values[0].tolist(), stems) for name, values in means.items()}


def intervals(
    tracks: Sequence[Windows], stems: Sequence[str], draws: int = 2000
) -> dict[str, dict[str, list[float]]]:
    """95% bootstrap intervals. Tracks are resampled, since a track's windows are much alike."""
    odds = np.full(len(tracks), 1 / len(tracks))
    means = _means(tracks, np.random.default_rng(0).multinomial(len(tracks), odds, draws))

    def bounds(values: np.ndarray) -> list[float]:
        values = values[~np.isnan(values)]
        return np.percentile(values if len(values) else np.nan, [2.5, 97.5]).tolist()

    return {name: _by_stem([bounds(v) for v in values.T], stems) for name, values in means.items()}


def _means(
    tracks: Sequence[Windows], weights: Float[np.ndarray, "draw track"]
) -> dict[str, Float[np.ndarray, "draw stem+1"]]:
    result = {}
    for name in ("active", "paper"):
        masks = [track.sounding | (name == "paper") for track in tracks]
        sums = [np.sum(t.improvement * mask, axis=0) for t, mask in zip(tracks, masks, strict=True)]
        counts = weights @ np.array([mask.sum(axis=0) for mask in masks])
        with np.errstate(invalid="ignore"):
            stems = weights @ np.array(sums) / counts
            overall = np.nansum(stems, axis=1) / np.count_nonzero(counts, axis=1)
        result[name] = np.column_stack([stems, overall])
    return result


def _by_stem(values: Sequence[T], stems: Sequence[str]) -> dict[str, T]:
    return dict(zip([*stems, "all"], values, strict=True))
