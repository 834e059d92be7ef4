"""The figures of a separation: SI-SDRi and SDR of one track, and their means over tracks."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax.evaluation import intervals, sisdr
from msdm_jax.evaluation.journal import Arrays
from msdm_jax.evaluation.matching import Matching
from msdm_jax.evaluation.sisdr import Windows
from msdm_jax.evaluation.spool import Stems, spans


class TrackScores(NamedTuple):
    """One track's scores, with a column for each stem that is scored."""

    name: str
    windows: Windows
    sdr: Float[np.ndarray, " stem"]  # NaN where the true stem is silent

    @classmethod
    def of(cls, name: str, result: Arrays, matching: Matching) -> "TrackScores":
        """Takes the scored stems out of what `score_track` returned."""
        columns = [matching.rows.index(stem) for stem in matching.scored]
        return cls(name, Windows.of(result).of_stems(columns), result["sdr"][columns])


def score_track(
    estimates: Stems, truth: Stems, length: int, rate: int, matching: Matching
) -> dict[str, Any]:
    """Returns the fields of `Windows` and each row's "sdr", over the first `length` samples."""

    def blocks() -> Iterator[sisdr.Pair]:
        for span in spans(length):
            yield np.stack([matching.merge(estimates, *span), matching.merge(truth, *span)])

    true_energy = np.zeros(len(matching.rows))
    error_energy = np.zeros(len(matching.rows))
    mixture_sum = 0.0
    mixture_energy = 0.0
    for block in blocks():
        estimated, true = block.astype(float)
        true_energy += np.sum(true**2, axis=-1)
        error_energy += np.sum((true - estimated) ** 2, axis=-1)
        mixture = true.sum(axis=0)
        mixture_sum += mixture.sum()
        mixture_energy += np.sum(mixture**2)

    variance = max(0, mixture_energy / length - (mixture_sum / length) ** 2)
    windows = sisdr.score_blocks(blocks(), len(matching.rows), rate, math.sqrt(variance))
    sdr = np.where(true_energy > 0, sisdr.sdr_of_energies(true_energy, error_energy), np.nan)
    return {**windows._asdict(), "sdr": sdr}


def figures(tracks: Sequence[TrackScores], stems: Sequence[str]) -> dict[str, Any]:
    """Returns each metric's mean for each stem and for "all", with its interval over tracks."""
    windows = [track.windows for track in tracks]
    metrics = {kind: sisdr.estimates(windows, stems, kind) for kind in sisdr.KINDS}
    metrics["sdr"] = _mean_sdrs(tracks, stems)
    means = {}
    bounds = {}
    for kind, by_stem in metrics.items():
        means[kind] = {stem: mean.value for stem, mean in by_stem.items()}
        bounds[kind] = {stem: [mean.low, mean.high] for stem, mean in by_stem.items()}
    window_count = sum(len(track.starts) for track in windows)
    return {**means, "intervals": bounds, "tracks": len(tracks), "windows": window_count}


def window_rows(tracks: Sequence[TrackScores], stems: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Yields a row for each window and stem."""
    for name, windows, _ in tracks:
        for window, start in enumerate(windows.starts):
            for column, stem in enumerate(stems):
                yield {
                    "track": name,
                    "start_seconds": start,
                    "stem": stem,
                    "si_sdri": windows.improvement[window, column],
                    "sounding": int(windows.sounding[window, column]),
                }


def _mean_sdrs(
    tracks: Sequence[TrackScores], stems: Sequence[str]
) -> dict[str, intervals.Estimate]:
    """Returns the mean over tracks of each stem's SDR, and for "all", of each track's mean."""

    def mean_where_sounding(sdrs: np.ndarray) -> intervals.Estimate:
        return intervals.mean(sdrs[~np.isnan(sdrs)])

    table = np.array([[*track.sdr, mean_where_sounding(track.sdr).value] for track in tracks])
    names = [*stems, "all"]
    return {name: mean_where_sounding(column) for name, column in zip(names, table.T, strict=True)}
