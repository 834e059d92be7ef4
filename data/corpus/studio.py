"""What stands between an instrument and a record: amplifiers, compressors, EQ and rooms."""

import functools
from pathlib import Path

import numpy as np
import scipy.ndimage
import scipy.signal
import soxr
from samples import RATE

from msdm_jax.audio import decode
from msdm_jax.songs.midi.effects import Signal, log_uniform, loudness

CABINETS = Path("/usr/share/gx_head/sounds")
_TAPS = 2048
_HERTZ = np.fft.rfftfreq(_TAPS, 1 / RATE)


def tone(
    rng: np.random.Generator,
    x: Signal,
    low: tuple[float, float],
    high: tuple[float, float],
    tilt: tuple[float, float] = (0, 0),
    ripple: float = 3.0,
    pivot: float = 7.0,
) -> Signal:
    """A random minimum-phase EQ, with corners in Hz and bumps of `ripple` dB.

    The tilt is in dB an octave, from 2^pivot Hz up.
    """
    knots, octaves = np.linspace(4.5, 13.5, 18), np.log2(_HERTZ + 5)
    decibels = np.interp(octaves, knots, rng.normal(0, ripple, len(knots)))
    decibels += rng.uniform(*tilt) * np.clip(octaves, pivot, 11.7)
    decibels -= 10 * np.log10(1 + (log_uniform(rng, *low) / (_HERTZ + 2)) ** rng.choice([4, 6]))
    decibels -= 10 * np.log10(1 + (_HERTZ / log_uniform(rng, *high)) ** rng.choice([2, 4, 6]))
    cepstrum = np.fft.irfft((decibels - decibels.max()) * np.log(10) / 20)[: _TAPS // 2]
    cepstrum[1:] *= 2
    return convolve(x, np.fft.irfft(np.exp(np.fft.rfft(cepstrum, _TAPS))))


def convolve(x: Signal, response: np.ndarray) -> Signal:
    return scipy.signal.oaconvolve(x.astype(np.float32), response.astype(np.float32))[: len(x)]


def saturate(x: Signal, drive: float, bias: float = 0.15) -> Signal:
    """Two valve stages, at twice the rate so that less folds back. A drive of 1 just bites."""
    x = soxr.resample(x * np.float32(drive / 4 / loudness(x, RATE)), RATE, 2 * RATE, "LQ")
    x = np.tanh(x + np.float32(bias)) - np.float32(np.tanh(bias))
    return soxr.resample(np.tanh(np.float32(drive**0.25) * x), 2 * RATE, RATE, "LQ")


def amplify(rng: np.random.Generator, x: Signal, drive: float) -> Signal:
    """A guitar amplifier and its cabinet, from clean at a drive of 0.3 to metal at 100."""
    heavy = drive > 5
    x = tone(rng, x, (120, 600) if heavy else (50, 200), (2500, 8000), (0, 3))
    x = saturate(x, drive, rng.uniform(0, 0.4))
    if rng.random() < 0.65:
        x = convolve(x, _cabinets()[rng.integers(len(_cabinets()))])
        return tone(rng, x, (60, 150), (3000, 10000), (-2.5, 1.5))
    comb = rng.normal(size=200) * np.exp(-np.arange(200) / rng.uniform(8, 60))
    x = convolve(x, np.r_[1, rng.uniform(0.3, 0.9) * comb / np.linalg.norm(comb)])
    return tone(rng, x, (70, 160), (2000, 5500), (-1.5, 2), ripple=4)


def compress(rng: np.random.Generator, x: Signal, most: float = 0.8) -> Signal:
    """It takes a moment to act, so attacks get through."""
    power = np.abs(scipy.ndimage.uniform_filter1d(x**2, int(RATE * log_uniform(rng, 0.02, 0.15))))
    floor = power.max() * log_uniform(rng, 0.003, 0.1) + 1e-12
    gain = np.roll((1 + power / floor) ** (-rng.uniform(0.2, most) / 2), rng.integers(0, 300))
    return (x * gain).astype(np.float32)


def reverberate(rng: np.random.Generator, x: Signal, wet: tuple[float, float]) -> Signal:
    """A room, a plate or a hall, `wet` dB under the direct sound. Its treble dies first."""
    decay, size = log_uniform(rng, 0.25, 2.8), 2 * RATE
    time, noise = np.arange(size) / RATE, rng.normal(size=size)
    dark = scipy.signal.lfilter([0.5], [1, -0.7], np.diff(noise, prepend=0) + 0.3 * noise)
    tail = dark * 1000 ** (-time / decay) + rng.uniform(0, 0.6) * noise * 1e6 ** (-time / decay)
    tail[: int(RATE * rng.uniform(0.004, 0.05))] = 0
    tail *= 10 ** (rng.uniform(*wet) / 20) / np.linalg.norm(tail)
    tail[0] = 1
    return convolve(x, tail[: int(min(decay, 2) * RATE)])


def resonate(rng: np.random.Generator, x: Signal, hertz: tuple[float, float]) -> Signal:
    """The ring of an undamped drum, which is easily taken for a bass note."""
    time, modes = np.arange(RATE) / RATE, np.array([[1], [1.59], [2.14], [2.65]])
    waves = np.sin(2 * np.pi * log_uniform(rng, *hertz) * rng.normal(modes, 0.06) * time)
    gains = np.r_[1, rng.uniform(0, 0.6, 3)]
    ring = convolve(x, gains @ (waves * np.exp(-time * modes / log_uniform(rng, 0.03, 0.25))))
    return x + ring * np.float32(10 ** (rng.uniform(-10, 4) / 20) * x.std() / (ring.std() + 1e-9))


def echo(rng: np.random.Generator, x: Signal) -> Signal:
    delay, gain = int(RATE * rng.uniform(0.08, 0.5)), rng.uniform(0.1, 0.45)
    out = x.copy()
    for repeat in (1, 2, 3):
        out[repeat * delay :] += np.float32(gain**repeat) * x[: max(0, len(x) - repeat * delay)]
    return out


def double(rng: np.random.Generator, x: Signal) -> Signal:
    """A copy that drifts in time, and so in pitch, as a second take would."""
    time = np.arange(len(x))
    drift = np.interp(time, np.linspace(0, len(x), 40), rng.normal(0, rng.uniform(20, 90), 40))
    copy = np.interp(time - rng.uniform(250, 700) - drift, time, x)
    return (x + rng.uniform(0.4, 1) * copy).astype(np.float32)


def level(x: Signal) -> Signal:
    """At unit loudness, unless it is silent."""
    return (x / loudness(x, RATE) if np.abs(x).max() > 1e-6 else 0 * x).astype(np.float32)


@functools.cache
def _cabinets() -> list[Signal]:
    return [decode.read_mono(path, RATE)[:2048] for path in sorted(CABINETS.glob("*/*.wav"))]
