"""SI-SDR improvement by the paper's protocol and over sounding stems only, and plain SDR."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from msdm_jax.errors import MsdmError, one_line
from msdm_jax.evaluation import intervals

Stems = Float[np.ndarray, "stem time"]

CHUNK = 262_144  # samples. The authors score only a track's whole chunks.
KINDS = ("active", "paper")
_EPSILON, _SDR_EPSILON = 1e-8, 1e-7
_WINDOW, _HOP = 4, 2  # seconds
_SILENT = 1.5e-5  # a stem's L2 norm over its sample count
_FAINT = 1e-3  # a window's energy, below which the epsilons may decide its score
_TOO_QUIET, _SLAKH_LEVEL = 0.015, 0.08  # RMS of a mixture


class Windows(NamedTuple):
    """The scored windows of one track."""

    starts: Float[np.ndarray, " window"]  # in seconds
    improvement: Float[np.ndarray, "window stem"]  # as the authors compute it
    sounding: Bool[np.ndarray, "window stem"]
    blank: Bool[np.ndarray, "window stem"]  # the estimate is silent

    @classmethod
    def of(cls, result: Mapping[str, np.ndarray]) -> "Windows":
        return cls(*(result[field] for field in cls._fields))

    def of_stems(self, columns: Sequence[int]) -> "Windows":
        return Windows(self.starts, *(part[:, columns] for part in self[1:]))


def si_sdr(estimate: ArrayLike, truth: ArrayLike) -> Float[np.ndarray, "*rows"]:
    """The scale-invariant signal-to-distortion ratio in dB (Le Roux et al. 2019), over time.

    The epsilons are where MSDM's authors put them, so an estimate of silence scores 0 dB. It is
    computed in float64, or inside a JAX transformation, in float32.
    """
    traced = any(isinstance(x, jax.core.Tracer) for x in (estimate, truth))
    xp: Any = jnp if traced else np
    try:
        guess, true = xp.asarray(estimate, float), xp.asarray(truth, float)
        np.broadcast_shapes(guess.shape, true.shape)
    except (TypeError, ValueError) as error:
        raise MsdmError(f"si_sdr: needs two arrays of one shape ({one_line(error)})") from error
    if not true.shape or guess.shape[-1:] != true.shape[-1:]:
        raise MsdmError(f"si_sdr: the shapes {guess.shape} and {true.shape} differ in time")
    scale = (xp.sum(guess * true, -1) + _EPSILON) / (xp.sum(true**2, -1) + _EPSILON)
    target = scale[..., None] * true
    signal, noise = xp.sum(target**2, -1), xp.sum((target - guess) ** 2, -1)
    return 10 * xp.log10((signal + _EPSILON) / (noise + _EPSILON))


def sdr(estimate: ArrayLike, truth: ArrayLike) -> float:
    """One stem's SDR in dB, as the Music Demixing Challenge defines it (Mitsufuji et al. 2022).

    It is the truth's energy over the error's, each summed over all samples of all channels.
    """
    guess, true = np.asarray(estimate, float), np.asarray(truth, float)
    if guess.shape != true.shape:
        raise MsdmError(f"sdr: needs two arrays of one shape, not {guess.shape} and {true.shape}")
    signal, noise = np.sum(true**2), np.sum((true - guess) ** 2)
    return float(10 * np.log10((signal + _SDR_EPSILON) / (noise + _SDR_EPSILON)))


def score_windows(estimate: Stems, truth: Stems, rate: int) -> Windows:
    """4 s windows every 2 s, without those where fewer than two stems sound.

    The silence threshold is absolute, so a track far quieter than any in Slakh is turned up first.
    """
    if 0 < (level := truth.sum(axis=0).std()) < _TOO_QUIET:
        estimate, truth = estimate * (_SLAKH_LEVEL / level), truth * (_SLAKH_LEVEL / level)
    seconds, scores, soundings, blanks = [], [], [], []
    for start in range(0, max(1, truth.shape[1] - (_WINDOW - _HOP) * rate), _HOP * rate):
        span = slice(start, start + _WINDOW * rate)
        true = truth[:, span]
        sounding = np.linalg.norm(true, axis=1) / true.shape[1] >= _SILENT
        if sounding.sum() >= 2:
            seconds.append(start / rate)
            scores.append(si_sdr(estimate[:, span], true) - si_sdr(true.sum(axis=0), true))
            soundings.append(sounding)
            blanks.append(_is_blank(estimate[:, span], true))
    shape = len(seconds), len(truth)
    masks = (np.reshape(mask, shape) > 0 for mask in (soundings, blanks))
    return Windows(np.array(seconds), np.reshape(scores, shape), *masks)


def estimates(
    tracks: Sequence[Windows], stems: Sequence[str], kind: str
) -> dict[str, intervals.Estimate]:
    """The mean over windows for each stem, and over stems for "all". A stem never heard is NaN.

    Intervals are over tracks, since a track's windows are much alike. In the "active" figure, a
    silent estimate improves on nothing: it scores 0 dB at most.
    """
    sums, counts = np.zeros((2, len(tracks), len(stems)))
    for row, (_, scores, sounding, blank) in enumerate(tracks):
        counted = sounding | (kind == "paper")
        scores = np.where(blank & (kind == "active"), np.minimum(scores, 0), scores)
        sums[row], counts[row] = np.sum(scores * counted, axis=0), counted.sum(axis=0)

    def over(columns: list[int]) -> intervals.Estimate:
        heard = np.flatnonzero(counts[:, columns].any(axis=1))

        def mean(rows: np.ndarray) -> float:
            total, count = (part[heard[rows]].sum(axis=0)[columns] for part in (sums, counts))
            return np.mean(total[count > 0] / count[count > 0])

        return intervals.jackknife(mean, len(heard))

    every = list(range(len(stems)))
    return {stem: over([column]) for column, stem in enumerate(stems)} | {"all": over(every)}


def summarise(tracks: Sequence[Windows], stems: Sequence[str]) -> dict[str, dict[str, float]]:
    """Returns {"active" or "paper": {stem or "all": dB}}."""
    figures = {kind: estimates(tracks, stems, kind).items() for kind in KINDS}
    return {kind: {stem: figure.value for stem, figure in figures[kind]} for kind in KINDS}


def caveats(tracks: Sequence[Windows], stems: Sequence[str]) -> list[str]:
    """What to warn of beside these tracks' figures."""
    missed = np.sum([np.sum(t.blank & t.sounding, axis=0) for t in tracks], axis=0)
    sounding = np.sum([t.sounding.sum(axis=0) for t in tracks], axis=0)
    if not missed.any():
        return []
    counts = [f"{s} in {n} of {m}" for s, n, m in zip(stems, missed, sounding, strict=True) if n]
    return [
        f"estimates are silent in windows where the stem sounds ({', '.join(counts)}). The active"
        " figure gives them at most 0 dB; the paper's figure, as its authors have it, rewards them"
    ]


def _is_blank(estimate: Stems, truth: Stems) -> Bool[np.ndarray, " stem"]:
    """Whether an estimate is so faint that the epsilon stands in for its share of the truth."""
    estimate, truth = estimate.astype(np.float64), truth.astype(np.float64)
    share = np.sum(estimate * truth, -1) ** 2 / (np.sum(truth**2, -1) + _EPSILON)
    return (share < 10 * _EPSILON) & (np.sum(estimate**2, -1) < _FAINT)
