"""Restoring whole recordings, with priors whose right answers are known."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from helpers import read_stems, tone, write

import msdm_jax
from msdm_jax import bundled
from msdm_jax.inference.restoration.bandwidth import LowPass
from msdm_jax.inference.restoration.clipping import Clipping

RATE = 8000
CHUNK = 1024


def low_tones(x, sigma):
    """The exact denoiser of two Gaussian stems, one below 200 Hz and one from there to 500."""
    hertz = np.fft.rfftfreq(CHUNK, 1 / RATE)
    power = 0.1 * np.stack([hertz < 200, (hertz >= 200) & (hertz < 500)]) + 1e-5
    return jnp.fft.irfft(jnp.fft.rfft(x) * power / (power + sigma**2))


def model_of(denoise):
    return msdm_jax.Model.of(denoise, ["low", "high"], RATE, CHUNK, level=0.1)


def chord(rate):
    return tone(113, 0.4, rate) + tone(347, 0.4, rate)


def gain(clean, heard, stems):
    return 10 * np.log10(np.sum((clean - heard) ** 2) / np.sum((clean - sum(stems.values())) ** 2))


def noise(length=40_000):
    white = np.random.default_rng(0).normal(0, 0.05, length)
    return scipy.signal.lfilter([1], [1, -0.9], white).astype("f")


@pytest.mark.parametrize(("rate", "level"), [(RATE, 1.0), (11_025, 0.001)])
def test_declipping_gains_and_keeps_what_was_heard(rate, level):
    clean = level * np.stack([chord(rate), -0.9 * chord(rate), 0 * chord(rate)])
    heard = clean.clip(-0.14 * level, 0.1 * level)
    stems = model_of(low_tones).restore(heard, rate, task="declipping")
    change = (sum(stems.values()) - heard) / level
    assert gain(clean, heard, stems) > 10
    assert np.abs(change[clean == heard]).max() < 1e-6
    assert (change * np.sign(heard)).min() > -1e-6


@pytest.mark.slow
@pytest.mark.parametrize("channels", [1, 2])
def test_a_stereo_model_declips(channels):
    def both_channels(x, sigma):
        return jnp.hstack([low_tones(part, sigma) for part in jnp.hsplit(x, x.shape[1] // CHUNK)])

    engine = model_of(both_channels)._engine
    stereo = dataclasses.replace(engine, denoiser=dataclasses.replace(engine.denoiser, channels=2))
    clean = np.stack([chord(RATE), -0.9 * chord(RATE)])[:channels]
    heard = clean.clip(-0.12, 0.12)
    assert gain(clean, heard, msdm_jax.Model(stereo).restore(heard, RATE, task="declipping")) > 10


def test_a_model_that_does_not_help_is_refused():
    white = model_of(lambda x, sigma: x / (1 + (sigma / 0.01) ** 2))
    with pytest.raises(msdm_jax.MsdmError, match="did not help"):
        white.restore(chord(RATE).clip(-0.1, 0.1), RATE, task="declipping")


def test_forward_sees_a_whole_channel_at_the_level_of_the_input():
    clean = chord(RATE)
    mask = np.arange(len(clean)) % 700 < 694
    heard = 0.1 * mask * clean
    stems = model_of(low_tones).restore(heard, RATE, forward=lambda x: 0.1 * mask * x)
    assert gain(clean, mask * clean, stems) > 6


@pytest.mark.parametrize("dither", [0, 1])
@pytest.mark.parametrize("floor", [-0.2, -np.inf])
def test_thresholds_are_found_after_a_change_of_gain_and_16_bits(floor, dither):
    wobble = dither * np.random.default_rng(1).triangular(-1, 0, 1, 40_000)
    heard = (np.round(0.5 * noise().clip(floor, 0.12) * 2**15 + wobble) / 2**15).astype("f")
    found = Clipping.find(lambda: np.array_split(heard[None], 7, axis=1))
    np.testing.assert_allclose(found.limits, [[0.06, -floor / 2]], atol=2e-4)


@pytest.mark.parametrize("cut_off", [800, 2500])
def test_the_cut_off_is_found_and_the_band_below_it_is_kept(cut_off):
    taps = scipy.signal.firwin(401, cut_off, fs=RATE)
    heard = np.convolve(noise(), taps, "same").astype("f")
    found = LowPass.find(lambda: [heard[None]], RATE, RATE)
    assert found.cut_off == pytest.approx(cut_off, rel=0.04)
    change = np.abs(np.fft.rfft(found.merge(heard, noise()[::-1], 0, 0) - heard))
    below = np.fft.rfftfreq(len(heard), 1 / RATE) < 0.96 * cut_off
    assert change[below].max() < 1e-4 * change[~below].max()


@pytest.mark.parametrize(
    ("audio", "rate", "options", "cause"),
    [
        (noise(), RATE, dict(task="declipping"), "no clipping"),
        (tone(100, 2, RATE), RATE, dict(task="declipping"), "no clipping"),
        (noise(), RATE, dict(task="bandwidth"), "no cut-off"),
        (scipy.signal.resample(noise(), 120_000), 3 * RATE, dict(task="bandwidth"), "already"),
        (np.zeros(100), RATE, dict(task="bandwidth"), "silent"),
        (noise(), RATE, dict(task="hum"), "task: must be"),
        (noise(), RATE, dict(), "either forward"),
        (noise(), RATE, dict(forward=lambda x: x[::2]), "forward: must return"),
        (noise(), RATE, dict(forward=np.tanh), "forward: JAX cannot"),
        (noise(), RATE, dict(forward=jnp.tanh, noise=-1), "noise: must be"),
    ],
)
def test_what_cannot_be_restored_is_refused(audio, rate, options, cause):
    with pytest.raises(msdm_jax.MsdmError, match=cause):
        model_of(low_tones).restore(audio, rate, **options)


@pytest.mark.slow
def test_the_command_raises_a_narrow_file_to_the_rate_of_the_model(msdm, tmp_path):
    _, song, _ = bundled.example_for("mini")
    narrow = scipy.signal.resample(sum(song.values())[:8000], 4000)
    flags = (
        "--mode=restore",
        "--checkpoint=mini",
        f"--input={write(tmp_path / 'a.wav', narrow, 4000)}",
    )
    msdm(*flags, fails="choose bandwidth or declipping")
    msdm(*flags, "--task=declipping", fails="a.wav: its peaks are not flat")
    msdm(*flags, "--task=bandwidth")
    stems = read_stems(tmp_path / "output/a")
    (mixture,) = read_stems(tmp_path / "output/a", ["mixture"])
    assert mixture.shape == (1, 8000)
    np.testing.assert_allclose(stems.sum(axis=0), mixture, atol=1e-6)
