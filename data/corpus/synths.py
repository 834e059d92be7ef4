"""A subtractive synthesizer, for the pads, leads, plucks and basses that soundfonts lack."""

import numpy as np
import pretty_midi
from samples import RATE

from msdm_jax.songs.midi.effects import Signal, log_uniform

_TABLE = 2048


def play(rng: np.random.Generator, part: pretty_midi.Instrument, length: int, bass: bool) -> Signal:
    """Each note fades from a bright wave to a dark one, as when a filter closes."""
    harmonics = np.arange(1, 200)
    shape = harmonics ** -rng.uniform(0.8, 2.2) * np.where(harmonics % 2, 1, rng.choice([0.1, 1]))
    shape *= np.exp(rng.normal(0, rng.uniform(0, 0.7), len(harmonics)))
    dark = log_uniform(rng, 60, 500) if bass else log_uniform(rng, 400, 5000)
    corners, closing = (dark * log_uniform(rng, 1, 8), dark), log_uniform(rng, 0.04, 0.6)
    attack = log_uniform(rng, 0.002, 0.012 if bass or rng.random() < 0.6 else 0.4)
    decay, release = log_uniform(rng, 0.25, 10), log_uniform(rng, 0.01, 0.05 if bass else 0.25)
    voices = 1 if rng.random() < (0.7 if bass else 0.3) else rng.integers(2, 4)
    detuning = 2 ** (rng.normal(0, rng.uniform(0.02, 0.12), voices) / 12)
    out = np.zeros(length, np.float32)
    for note in part.notes[:150]:
        start, held = int(note.start * RATE), note.end - note.start
        count = np.arange(max(0, min(length - start, int((held + 4 * release) * RATE))))
        time, hertz = count.astype(np.float32) / RATE, pretty_midi.note_number_to_hz(note.pitch)
        waves = [_wave(shape, hertz, corner) for corner in corners]
        x, brightness = np.zeros(len(time), np.float32), np.exp(-time / closing)
        for ratio in detuning:
            phase = (count * (hertz * ratio * _TABLE / RATE)).astype(int) + rng.integers(_TABLE)
            bright, dull = (wave[phase & (_TABLE - 1)] for wave in waves)
            x += dull + brightness * (bright - dull)
        x *= np.minimum(time / attack, 1)
        x *= np.exp(-time / decay - np.maximum(time - held, 0) / release)
        out[start : start + len(x)] += note.velocity / 127 * x
    return out


def _wave(shape: np.ndarray, hertz: float, corner: float) -> Signal:
    partials = hertz * np.arange(1, len(shape) + 1)
    gains = shape * (partials < RATE / 2.1) / np.sqrt(1 + (partials / max(corner, hertz)) ** 6)
    return (np.fft.irfft(np.r_[0, 1j * gains], _TABLE) * _TABLE).astype(np.float32)
