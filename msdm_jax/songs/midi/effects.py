"""Random studio effects, so that a few soundfonts stand in for many instruments."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import scipy.signal
from jaxtyping import Float

Signal = Float[np.ndarray, " time"]

# The range of the low-pass corner for each stem, in Hz. Soundfonts are brighter than the
# large sample libraries that Slakh was rendered with.
_CORNERS = {
    "bass": (200, 5000),
    "drums": (2500, 20000),
    "guitar": (500, 8000),
    "piano": (1200, 10000),
}
_TAPS, _LEAD = 4096, 1024
_HIGH_PASS = {"bass": (25, 90), "drums": (15, 45), "guitar": (60, 220), "piano": (25, 120)}


def produce(rng: np.random.Generator, x: Signal, stem: str, rate: int) -> Signal:
    """Send one instrument through a random chain, and bring it to unit loudness."""
    if rng.random() < {"guitar": 0.3, "bass": 0.2, "drums": 0.15, "piano": 0.05}[stem]:
        x = overdrive(x, drive=log_uniform(rng, 1, 20 if stem == "guitar" else 4))
    if stem in ("guitar", "bass") and rng.random() < 0.4:
        x = compress(x, rate, amount=rng.uniform(0.3, 0.8))
    if rng.random() < {"guitar": 0.12, "piano": 0.05}.get(stem, 0):
        x = chorus(rng, x, rate)
    response = np.fft.irfft(equalizer(rng, np.fft.rfftfreq(_TAPS, 1 / rate), stem))
    response = np.roll(response, _LEAD)  # The smooth curve rings a little before time zero.
    if rng.random() < {"bass": 0.05, "drums": 0.6, "guitar": 0.35, "piano": 0.85}[stem]:
        response = scipy.signal.fftconvolve(response, room(rng, rate))
    x = scipy.signal.oaconvolve(x, response)[_LEAD : _LEAD + len(x)]
    return x / loudness(x, rate)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def overdrive(x: Signal, drive: float) -> Signal:
    """Lopsided soft clipping, which adds even harmonics as well as odd ones."""
    return np.tanh(drive * x / np.abs(x).max() + 0.2) - np.float32(np.tanh(0.2))


def compress(x: Signal, rate: int, amount: float) -> Signal:
    """Even out the level, for the long sustain of an amplified string."""
    power = scipy.ndimage.uniform_filter1d(x**2, rate // 15)
    return x * (np.abs(power) + 0.01 * power.max()) ** (-amount / 2)


def thump(rng: np.random.Generator, x: Signal, onsets: Sequence[float], rate: int) -> Signal:
    """Add the knock of a piano's action, which soundfonts filter out, at each onset in seconds."""
    time = np.arange(rate // 2) / rate
    body = scipy.signal.butter(2, (rng.uniform(40, 90), rng.uniform(150, 500)), "band", fs=rate)
    envelope, knocks = np.exp(-time / rng.uniform(0.05, 0.25)), np.zeros(len(x) + len(time))
    for start in {min(round(onset * rate), len(x)) for onset in onsets}:
        knocks[start : start + len(time)] += envelope * rng.normal(size=len(time))
    knocks = scipy.signal.lfilter(*body, knocks[: len(x)] + 1e-9)
    gain = 10 ** (rng.uniform(-34, -17) / 20) * x.std() / knocks.std()
    return x + (gain * knocks).astype(np.float32)


def chorus(rng: np.random.Generator, x: Signal, rate: int) -> Signal:
    time = np.arange(len(x))
    wobble = np.sin(2 * np.pi * rng.uniform(0.3, 2) * time / rate)
    delay = rate * (0.015 + rng.uniform(0.0005, 0.002) * wobble)
    return x + rng.uniform(0.3, 0.8) * np.interp(time - delay, time, x).astype(np.float32)


def equalizer(rng: np.random.Generator, hertz: Float[np.ndarray, " bin"], stem: str) -> np.ndarray:
    """A random smooth curve between a causal high-pass and a causal low-pass filter."""
    knots = np.linspace(np.log(30), np.log(12000), 14)
    decibels = np.interp(np.log(hertz + 1), knots, rng.normal(0, 3.5, len(knots)))
    if stem == "drums":  # Produced kits have far more body than soundfont kits.
        decibels += rng.uniform(0, 12) / (1 + (hertz / log_uniform(rng, 60, 400)) ** 4)
    s = 1j * hertz.astype(np.float32)
    low, high = s / log_uniform(rng, *_CORNERS[stem]), s / log_uniform(rng, *_HIGH_PASS[stem])
    band = high**2 / ((1 + 1.4 * low + low**2) * (1 + 1.4 * high + high**2))
    return (10 ** (decibels / 20)).astype(np.float32) * band


def room(rng: np.random.Generator, rate: int) -> Signal:
    """An impulse response: the direct sound, then decaying noise."""
    time = np.arange(rate) / rate
    tail = rng.normal(size=rate) * 1000 ** (-time / rng.uniform(0.2, 1.6)) * (time > 0.008)
    tail *= 10 ** (rng.uniform(-24, -7) / 20) / np.linalg.norm(tail)
    tail[0] = 1
    return tail.astype(np.float32)


def loudness(x: Signal, rate: int) -> np.float32:
    """Gated RMS with the lows turned down: a rough stand-in for LUFS, which Slakh equalises."""
    weighted = scipy.signal.lfilter(*scipy.signal.butter(1, 70, "high", fs=rate), x)
    block = min(len(x), rate * 2 // 5)
    power = np.mean(weighted[: len(x) // block * block].reshape(-1, block) ** 2, axis=1)
    return np.float32(np.sqrt(power[power >= power.mean() / 10].mean()) + 1e-9)
