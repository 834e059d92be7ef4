"""Finds and undoes the delay that a codec or another separator has added to its estimates."""

from typing import NamedTuple

import numpy as np
import scipy  # Its slow submodules load on first use.

from msdm_jax.evaluation.sisdr import si_sdr
from msdm_jax.evaluation.spool import Signal, Spool, Stems, spans

_MARGIN = 1 << 16  # samples on each side of a block, which a shift by part of a sample draws on
_MIN_GAIN_DB = 1.0  # that undoing a delay must bring


class _Excerpt(NamedTuple):
    """The same passage of an estimate and of its true stem."""

    estimate: Signal
    truth: Signal

    def loss(self, delay: float) -> float:
        """Returns the negative SI-SDR of the estimate, once this delay is undone."""
        aligned = _advanced(self.estimate, delay)[: len(self.truth)]
        return -float(si_sdr(aligned, self.truth))


def delays(estimates: Stems, truth: Stems, length: int, rate: int) -> dict[str, float]:
    """Returns how many samples late each estimate is. A codec's delay is seldom a whole number.

    An estimate shows its delay only if undoing that gains clearly, and leaves more of its stem than
    of error, so a poor one cannot profit from a chance likeness. It may share another's delay.
    Delays are looked for in the first `length` samples.
    """
    excerpts = {stem: _loudest_excerpt(estimates[stem], truth[stem], length) for stem in estimates}
    clear = {stem: _clear_delay(excerpt, rate) for stem, excerpt in excerpts.items()}
    candidates = [delay for delay in clear.values() if delay]
    return {stem: clear[stem] or _shared_delay(excerpts[stem], candidates) for stem in estimates}


def undelayed(estimate: Spool, delay: float, length: int) -> Spool:
    """Returns an estimate whose first `length` samples are in time with its true stem."""
    if not delay:
        return estimate
    whole = round(delay)
    aligned = Spool()
    for start, stop in spans(length):
        passage = estimate.read(start + whole - _MARGIN, stop + whole + _MARGIN)
        aligned.append(_advanced(passage, delay - whole)[_MARGIN:][: stop - start])
    return aligned


def _advanced(signal: Signal, samples: float) -> Signal:
    """Returns the signal moved earlier by any real number of samples, with zeros at its end."""
    if not samples:
        return signal
    size = scipy.fft.next_fast_len(len(signal) + int(abs(samples)) + 1, real=True)
    phase_shift = np.exp(2j * np.pi * scipy.fft.rfftfreq(size) * samples)
    return scipy.fft.irfft(scipy.fft.rfft(signal, size) * phase_shift, size).astype(np.float32)


def _loudest_excerpt(estimate: Spool, truth: Spool, length: int) -> _Excerpt:
    span = max(spans(length), key=lambda span: np.linalg.norm(truth.read(*span)))
    return _Excerpt(estimate.read(*span), truth.read(*span))


def _clear_delay(excerpt: _Excerpt, rate: int) -> float:
    """Returns the delay, of under a second, that this estimate shows by itself, or else 0."""
    length = len(excerpt.truth)
    lags = scipy.signal.correlation_lags(length, length)
    correlation = np.abs(scipy.signal.correlate(excerpt.estimate, excerpt.truth))
    lag = lags[np.argmax(correlation * (abs(lags) < rate))]
    if not lag or not excerpt.truth.any():
        return 0
    best = scipy.optimize.minimize_scalar(excerpt.loss, bounds=(lag - 1, lag + 1), method="bounded")
    if best.fun < min(0, excerpt.loss(0) - _MIN_GAIN_DB):
        return float(best.x)
    return 0


def _shared_delay(excerpt: _Excerpt, candidates: list[float]) -> float:
    """Returns the delay of another stem that suits this estimate best, or 0 if none gains."""

    def cost(delay: float) -> float:
        return excerpt.loss(delay) + (_MIN_GAIN_DB if delay else 0)

    return min([0, *candidates], key=cost)
