"""SI-SDR improvement by the paper's protocol and over sounding stems only, and plain SDR."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from msdm_jax.audio import stream
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.evaluation import intervals

Stems = Float[np.ndarray, "stem time"]
Pair = Float[np.ndarray, "2 stem time"]  # the estimates, and the true stems

CHUNK = 262_144  # samples. The authors score only a track's whole chunks.
# "paper" averages over every stem of a window, and "active" only over those that sound.
KINDS = ("active", "paper")

_EPSILON = 1e-8
_SDR_EPSILON = 1e-7
_MOST_CHANNELS = 16  # A last axis this short, after a longer one, holds channels and not time.
_WINDOW_SECONDS = 4
_HOP_SECONDS = 2
_SILENCE = 1.5e-5  # a stem's L2 norm over its sample count
_FAINT_ENERGY = 1e-3  # of a window, below which the epsilons may decide its score
_TOO_QUIET_RMS = 0.015  # of a mixture
_SLAKH_RMS = 0.08


class Windows(NamedTuple):
    """The scored windows of one track."""

    starts: Float[np.ndarray, " window"]  # in seconds
    improvement: Float[np.ndarray, "window stem"]  # SI-SDRi in dB, as the authors compute it
    sounding: Bool[np.ndarray, "window stem"]  # the true stem is not silent
    blank: Bool[np.ndarray, "window stem"]  # the estimate is silent

    @classmethod
    def of(cls, result: Mapping[str, np.ndarray]) -> "Windows":
        """Takes the windows out of a result in the journal."""
        return cls(*(result[field] for field in cls._fields))

    def of_stems(self, columns: Sequence[int]) -> "Windows":
        """Returns the same windows, for only these stems."""
        return Windows(
            self.starts,
            self.improvement[:, columns],
            self.sounding[:, columns],
            self.blank[:, columns],
        )


def si_sdr(estimate: ArrayLike, truth: ArrayLike) -> Float[np.ndarray, "*rows"]:
    """Returns the scale-invariant signal-to-distortion ratio in dB (Le Roux et al. 2019).

    As in the code of MSDM's authors, each signal keeps its mean, so a DC offset counts as an error.
    The epsilons are where they put them, so an estimate of silence scores 0 dB. It is computed in
    float64, or inside a JAX transformation, in float32.

    Args:
        estimate: The separated audio, as [..., time]. Audio of [time, channel] is refused.
        truth: The true audio, of the same length. Its other axes broadcast with the estimate's.

    Returns:
        One figure for each signal, so the time axis is gone.

    Example:
        si_sdr([1.0, 0.1], [2.0, 0.0])  # 20 dB
    """
    traced = any(isinstance(x, jax.core.Tracer) for x in (estimate, truth))
    xp: Any = jnp if traced else np
    try:
        estimated = xp.asarray(estimate, float)
        true = xp.asarray(truth, float)
        np.broadcast_shapes(estimated.shape, true.shape)
    except (TypeError, ValueError) as error:
        raise MsdmError(f"si_sdr: needs two arrays of one shape ({one_line(error)})") from error
    if not true.shape or estimated.shape[-1:] != true.shape[-1:]:
        raise MsdmError(f"si_sdr: the shapes {estimated.shape} and {true.shape} differ in time")
    for *rows, samples in (estimated.shape, true.shape):
        if samples <= _MOST_CHANNELS and samples < max(rows, default=1):
            raise MsdmError(
                f"si_sdr: time must be the last axis, but {[*rows, samples]} has only {samples}"
                " samples there; transpose audio that is [time, channel]"
            )
    return _si_sdr(estimated, true, xp)


def _si_sdr(estimate: ArrayLike, truth: ArrayLike, xp: Any = np) -> Float[np.ndarray, "*rows"]:
    estimated = xp.asarray(estimate, float)
    true = xp.asarray(truth, float)
    scale = (xp.sum(estimated * true, -1) + _EPSILON) / (xp.sum(true**2, -1) + _EPSILON)
    target = scale[..., None] * true
    signal = xp.sum(target**2, -1)
    distortion = xp.sum((target - estimated) ** 2, -1)
    return 10 * xp.log10((signal + _EPSILON) / (distortion + _EPSILON))


def sdr(estimate: ArrayLike, truth: ArrayLike) -> float:
    """Returns one stem's SDR in dB, as the Music Demixing Challenge defines it.

    That is the truth's energy over the error's, each summed over all samples of all channels
    (Mitsufuji et al. 2022). Unlike SI-SDR, it counts a wrong gain as an error.

    Args:
        estimate: The separated stem, as [time], [channel, time] or [time, channel].
        truth: The true stem, of the same shape.

    Example:
        sdr([0.9, -0.9], [1.0, -1.0])  # 20 dB
    """
    estimated = np.asarray(estimate, float)
    true = np.asarray(truth, float)
    if estimated.shape != true.shape:
        shapes = f"{estimated.shape} and {true.shape}"
        raise MsdmError(f"sdr: needs two arrays of one shape, not {shapes}")
    return float(sdr_of_energies(np.sum(true**2), np.sum((true - estimated) ** 2)))


def sdr_of_energies(truth: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Returns SDR in dB, given the energy of a true stem and that of its estimate's error."""
    return 10 * np.log10((truth + _SDR_EPSILON) / (error + _SDR_EPSILON))


def score_windows(estimate: Stems, truth: Stems, rate: int) -> Windows:
    """Returns the scored windows of a track that is all in memory."""
    return score_blocks([np.stack([estimate, truth])], len(truth), rate, truth.sum(axis=0).std())


def score_blocks(blocks: Iterable[Pair], stems: int, rate: int, mixture_rms: float) -> Windows:
    """Scores windows of 4 s every 2 s, but not those in which fewer than two stems sound.

    The silence threshold is absolute, so a track far quieter than any in Slakh is turned up first.
    """
    gain = _SLAKH_RMS / float(mixture_rms) if 0 < mixture_rms < _TOO_QUIET_RMS else 1.0
    window = _WINDOW_SECONDS * rate
    hop = _HOP_SECONDS * rate
    starts, improvements, soundings, blanks = [], [], [], []
    for number, pair in enumerate(stream.windows(blocks, window, window - hop)):
        estimated, true = gain * pair
        sounding = np.linalg.norm(true, axis=1) / true.shape[1] >= _SILENCE
        if sounding.sum() >= 2:
            mixture = true.sum(axis=0)
            starts.append(number * hop / rate)
            improvements.append(_si_sdr(estimated, true) - _si_sdr(mixture, true))
            soundings.append(sounding)
            blanks.append(_is_blank(estimated, true))
    shape = (len(starts), stems)
    return Windows(
        starts=np.array(starts),
        improvement=np.reshape(improvements, shape),
        sounding=np.reshape(soundings, shape).astype(bool),
        blank=np.reshape(blanks, shape).astype(bool),
    )


def estimates(
    tracks: Sequence[Windows], stems: Sequence[str], kind: str
) -> dict[str, intervals.Estimate]:
    """Returns the mean SI-SDRi over windows for each stem, and over stems for "all".

    A stem that is never heard gets NaN. Intervals are over tracks, since a track's windows are much
    alike. In the "active" figure, a silent estimate improves on nothing: it scores 0 dB at most.
    """
    sums, counts = _totals(tracks, len(stems), kind)

    def estimate(columns: list[int]) -> intervals.Estimate:
        heard = np.flatnonzero(counts[:, columns].any(axis=1))

        def mean(chosen: np.ndarray) -> float:
            cells = np.ix_(heard[chosen], columns)
            return _mean_over_stems(sums[cells], counts[cells])

        return intervals.jackknife(mean, len(heard))

    means = {stem: estimate([column]) for column, stem in enumerate(stems)}
    means["all"] = estimate(list(range(len(stems))))
    return means


def active_mean(tracks: Sequence[Windows], stems: int) -> float:
    """Returns the "active" figure of `estimates` for "all", without the work of its interval."""
    return _mean_over_stems(*_totals(tracks, stems, "active"))


def _totals(tracks: Sequence[Windows], stems: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns the sum of the scores that count, and their number, each as [track, stem]."""
    sums = np.zeros((len(tracks), stems))
    counts = np.zeros_like(sums)
    for row, windows in enumerate(tracks):
        scores = windows.improvement
        if kind == "active":
            counted = windows.sounding
            scores = np.where(windows.blank, np.minimum(scores, 0), scores)
        else:
            counted = np.ones_like(windows.sounding)
        sums[row] = np.sum(scores * counted, axis=0)
        counts[row] = counted.sum(axis=0)
    return sums, counts


def _mean_over_stems(sums: np.ndarray, counts: np.ndarray) -> float:
    """Returns the mean, over the stems that are heard, of each one's mean over windows."""
    total = sums.sum(axis=0)
    count = counts.sum(axis=0)
    heard = count > 0
    return float(np.mean(total[heard] / count[heard])) if heard.any() else np.nan


def summarise(tracks: Sequence[Windows], stems: Sequence[str]) -> dict[str, dict[str, float]]:
    """Returns SI-SDRi without its intervals, as {"active" or "paper": {stem or "all": dB}}."""
    summary = {}
    for kind in KINDS:
        means = estimates(tracks, stems, kind)
        summary[kind] = {stem: mean.value for stem, mean in means.items()}
    return summary


def caveats(tracks: Sequence[Windows], stems: Sequence[str]) -> list[str]:
    """Returns what to warn of beside these tracks' figures."""
    missed = np.sum([np.sum(track.blank & track.sounding, axis=0) for track in tracks], axis=0)
    sounding = np.sum([track.sounding.sum(axis=0) for track in tracks], axis=0)
    if not missed.any():
        return []
    counts = [
        f"{stem} in {misses} of {total}"
        for stem, misses, total in zip(stems, missed, sounding, strict=True)
        if misses
    ]
    return [
        f"estimates are silent in windows where the stem sounds ({', '.join(counts)}). The active"
        " figure gives them at most 0 dB; the paper's figure, as its authors have it, rewards them"
    ]


def _is_blank(estimate: Stems, truth: Stems) -> Bool[np.ndarray, " stem"]:
    """Returns whether each estimate is so faint that the epsilon outweighs its projection."""
    estimate = estimate.astype(np.float64)
    truth = truth.astype(np.float64)
    projected_energy = np.sum(estimate * truth, -1) ** 2 / (np.sum(truth**2, -1) + _EPSILON)
    energy = np.sum(estimate**2, -1)
    return (projected_energy < 10 * _EPSILON) & (energy < _FAINT_ENERGY)
