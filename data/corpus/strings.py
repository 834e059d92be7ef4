"""Modelled bass strings, since one sampled bass is too few: fretted, fretless and upright."""

import itertools

import numpy as np
import pretty_midi
import samples
from samples import RATE

from msdm_jax.songs.midi.effects import Signal, log_uniform

_PARTIALS = np.arange(1, 25, dtype=np.float32)[:, None]


def play(rng: np.random.Generator, part: pretty_midi.Instrument, length: int) -> Signal:
    """A sum of partials, combed by where the string is plucked and heard. High ones die first."""
    pluck, pickup = rng.uniform(0.08, 0.35), rng.uniform(0.05, 0.25)
    slope, stiffness = rng.uniform(1, 2.2), log_uniform(rng, 1e-5, 3e-4)
    sustain, dull = log_uniform(rng, 0.25, 5), log_uniform(rng, 150, 1200)
    release, sharp = log_uniform(rng, 0.008, 0.06), rng.uniform(0, 0.3)
    ratios = _PARTIALS * np.sqrt(1 + stiffness * _PARTIALS**2)
    out, bend = np.zeros(length, np.float32), samples.bend(part, length)
    for note in part.notes[:150]:
        start, held = max(0, int((note.start + rng.normal(0, 0.006)) * RATE)), note.end - note.start
        time = np.arange(min(length - start, int((held + 4 * release) * RATE)), dtype=np.float32)
        time /= RATE
        pitch = note.pitch + rng.normal(0, 0.06) + sharp * np.exp(-time / 0.08)
        pitch += 0 if bend is None else bend[start:][: len(time)]
        phase = np.cumsum(2 * np.pi / RATE * pretty_midi.note_number_to_hz(pitch), dtype=np.float64)
        places = np.pi * rng.normal(1, 0.08, 2).astype(np.float32) * _PARTIALS * (pluck, pickup)
        gains = np.sin(places).prod(axis=1) * _PARTIALS[:, 0] ** -slope
        hertz = ratios * float(pretty_midi.note_number_to_hz(note.pitch))
        waves = np.sin(ratios * phase.astype(np.float32) + rng.uniform(0, 1))
        x = gains.astype(np.float32) @ (waves * np.exp(-time * (1 + (hertz / dull) ** 2) / sustain))
        x *= np.minimum(time / 0.004, 1) * np.exp(-np.maximum(time - held, 0) / release)
        out[start : start + len(x)] += (note.velocity / 127) ** 1.5 * x
    return out


def slide(rng: np.random.Generator, part: pretty_midi.Instrument) -> None:
    """Let some notes end by sliding to the next."""
    chance = rng.uniform(0.05, 0.4)
    for note, following in itertools.pairwise(sorted(part.notes, key=lambda note: note.start)):
        if (held := note.end - note.start) > 0.15 and rng.random() < chance:
            times = np.linspace(note.end - min(held, 0.5) * rng.uniform(0.2, 0.7), note.end, 24)
            bends = np.linspace(0, np.clip(4096 * (following.pitch - note.pitch), -8191, 8191), 24)
            for bend, time in [*zip(bends, times, strict=True), (0, following.start)]:
                part.pitch_bends.append(pretty_midi.PitchBend(int(bend), time))
