"""Random studio effects, so that a few soundfonts stand in for many instruments."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import scipy.signal
from jaxtyping import Float

Signal = Float[np.ndarray, " time"]

# The range of the low-pass corner for each stem, in Hz. Soundfonts are brighter than the
# large sample libraries that Slakh was rendered with.
_LOW_PASS = {
    "bass": (200, 5000),
    "drums": (2500, 20000),
    "guitar": (500, 8000),
    "piano": (1200, 10000),
}
# The range of the high-pass corner, likewise.
_HIGH_PASS = {"bass": (25, 90), "drums": (15, 45), "guitar": (60, 220), "piano": (25, 120)}
# The chance that a stem gets each effect.
_OVERDRIVE_CHANCE = {"bass": 0.2, "drums": 0.15, "guitar": 0.3, "piano": 0.05}
_CHORUS_CHANCE = {"bass": 0, "drums": 0, "guitar": 0.12, "piano": 0.05}
_ROOM_CHANCE = {"bass": 0.05, "drums": 0.6, "guitar": 0.35, "piano": 0.85}
# The equalizer's smooth curve rings a little before time zero, so some of its taps come earlier.
_TAPS = 4096
_LEAD = 1024


def produce(rng: np.random.Generator, x: Signal, stem: str, rate: int) -> Signal:
    """Sends one instrument through a random chain, and brings it to unit loudness."""
    if rng.random() < _OVERDRIVE_CHANCE[stem]:
        most_drive = 20 if stem == "guitar" else 4
        x = overdrive(x, drive=log_uniform(rng, 1, most_drive))
    if stem in ("guitar", "bass") and rng.random() < 0.4:
        x = compress(x, rate, amount=rng.uniform(0.3, 0.8))
    if rng.random() < _CHORUS_CHANCE[stem]:
        x = chorus(rng, x, rate)

    hertz = np.fft.rfftfreq(_TAPS, 1 / rate)
    response = np.fft.irfft(equalizer(rng, hertz, stem))
    response = np.roll(response, _LEAD)
    if rng.random() < _ROOM_CHANCE[stem]:
        response = scipy.signal.fftconvolve(response, room(rng, rate))
    x = scipy.signal.oaconvolve(x, response)[_LEAD : _LEAD + len(x)]
    return x / loudness(x, rate)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    """Returns a number from `low` to `high` whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def overdrive(x: Signal, drive: float) -> Signal:
    """Applies asymmetric soft clipping, which adds even harmonics as well as odd ones."""
    return np.tanh(drive * x / np.abs(x).max() + 0.2) - np.float32(np.tanh(0.2))


def compress(x: Signal, rate: int, amount: float) -> Signal:
    """Evens out the loudness, for the long sustain of an amplified string."""
    power = scipy.ndimage.uniform_filter1d(x**2, rate // 15)
    return x * (np.abs(power) + 0.01 * power.max()) ** (-amount / 2)


def thump(rng: np.random.Generator, x: Signal, onsets: Sequence[float], rate: int) -> Signal:
    """Adds the knock of a piano's action, which soundfonts filter out, at each onset in seconds."""
    low = rng.uniform(40, 90)
    high = rng.uniform(150, 500)
    band_pass = scipy.signal.butter(2, (low, high), "band", fs=rate)
    time = np.arange(rate // 2) / rate
    envelope = np.exp(-time / rng.uniform(0.05, 0.25))

    knocks = np.zeros(len(x) + len(time))
    for start in {min(round(onset * rate), len(x)) for onset in onsets}:
        knocks[start : start + len(time)] += envelope * rng.normal(size=len(time))
    knocks = scipy.signal.lfilter(*band_pass, knocks[: len(x)] + 1e-9)

    decibels = rng.uniform(-34, -17)
    gain = 10 ** (decibels / 20) * x.std() / knocks.std()
    return x + (gain * knocks).astype(np.float32)


def chorus(rng: np.random.Generator, x: Signal, rate: int) -> Signal:
    """Adds a copy of the signal whose delay slowly varies."""
    time = np.arange(len(x))
    wobble = np.sin(2 * np.pi * rng.uniform(0.3, 2) * time / rate)
    delay = rate * (0.015 + rng.uniform(0.0005, 0.002) * wobble)
    delayed = np.interp(time - delay, time, x).astype(np.float32)
    return x + rng.uniform(0.3, 0.8) * delayed


def equalizer(rng: np.random.Generator, hertz: Float[np.ndarray, " bin"], stem: str) -> np.ndarray:
    """Returns a frequency response: a random smooth curve, with causal high and low passes."""
    knots = np.linspace(np.log(30), np.log(12000), 14)
    decibels = np.interp(np.log(hertz + 1), knots, rng.normal(0, 3.5, len(knots)))
    if stem == "drums":  # Produced kits have far more body than soundfont kits.
        boost = rng.uniform(0, 12)
        corner = log_uniform(rng, 60, 400)
        decibels += boost / (1 + (hertz / corner) ** 4)

    s = 1j * hertz.astype(np.float32)
    low = s / log_uniform(rng, *_LOW_PASS[stem])
    high = s / log_uniform(rng, *_HIGH_PASS[stem])
    band_pass = high**2 / ((1 + 1.4 * low + low**2) * (1 + 1.4 * high + high**2))
    return (10 ** (decibels / 20)).astype(np.float32) * band_pass


def room(rng: np.random.Generator, rate: int) -> Signal:
    """Returns an impulse response: the direct sound, then decaying noise."""
    time = np.arange(rate) / rate
    noise = rng.normal(size=rate)
    rt60 = rng.uniform(0.2, 1.6)
    after_predelay = time > 0.008
    response = noise * 1000 ** (-time / rt60) * after_predelay
    response *= 10 ** (rng.uniform(-24, -7) / 20) / np.linalg.norm(response)
    response[0] = 1
    return response.astype(np.float32)


def loudness(x: Signal, rate: int) -> np.float32:
    """Returns a gated RMS with the lows turned down: a rough LUFS, which Slakh equalises."""
    high_pass = scipy.signal.butter(1, 70, "high", fs=rate)
    weighted = scipy.signal.lfilter(*high_pass, x)
    size = min(len(x), rate * 2 // 5)
    blocks = weighted[: len(x) // size * size].reshape(-1, size)
    power = np.mean(blocks**2, axis=1)
    gated = power[power >= power.mean() / 10]
    return np.float32(np.sqrt(gated.mean()) + 1e-9)
