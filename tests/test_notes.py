"""The additive head's fixed parts, against closed forms."""

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import tone

from msdm_jax.networks.stft import stft
from msdm_jax.songs.networks.notes import _hold, _toeplitz
from msdm_jax.songs.networks.semitones import Semitones


def low_bins(audio):
    return np.asarray(jax.jit(stft, static_argnums=(1, 2))(audio[None], 2048, 1024))[..., :192]


@pytest.mark.parametrize("note", [45, 69, 90])
def test_a_steady_tone_is_one_constant_number_and_comes_back_from_it(note):
    spectra = low_bins(tone(440 * 2 ** ((note - 69) / 12), level=0.1))
    bank = Semitones(2048, *spectra.shape[1:])
    whole = slice(1, -2)  # the frames that the tone fills
    tones = np.asarray(jax.jit(bank.analyse)(spectra))
    amplitudes = tones[0, whole, note - 28]
    np.testing.assert_allclose(np.abs(amplitudes), 0.1 / 2 * np.sqrt(2048), rtol=0.01)
    np.testing.assert_allclose(amplitudes, amplitudes[0], rtol=0.01)
    back = jax.jit(bank.synthesise)(tones * (np.arange(68) == note - 28))
    np.testing.assert_allclose(back[0, whole], spectra[0, whole], atol=0.02)


def test_white_noise_gains_the_windows_mean_fourth_power_at_every_pitch():
    spectra = low_bins(np.random.default_rng(0).normal(size=1 << 19).astype("f"))
    tones = jax.jit(Semitones(2048, *spectra.shape[1:]).analyse)(spectra)
    np.testing.assert_allclose(np.mean(np.abs(tones) ** 2, axis=1), 1.5, rtol=0.2)


def test_a_tone_is_averaged_over_its_own_note_alone():
    tones = np.array([1, 2, 6, 4j, 8j, 5], np.complex64).reshape(1, 1, -1, 1)
    links = np.array([1, 1, 1, 0, 1, 0], np.float32).reshape(1, -1, 1)
    held, count = jax.jit(_hold)(tones, links)
    np.testing.assert_allclose(held.ravel(), [3, 3, 3, 6j, 6j, 5])
    np.testing.assert_allclose(count.ravel(), [3, 3, 3, 2, 2, 1])


def test_an_interval_has_one_weight_at_every_pitch():
    rows = np.arange(20.0).reshape(2, 10)
    expected = [scipy.linalg.toeplitz(row[5:0:-1], row[5:]) for row in rows]
    np.testing.assert_array_equal(jax.jit(_toeplitz)(rows), expected)
