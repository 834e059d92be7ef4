"""Cues as features: the beat and the chord for each frame, and timbres for each band."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from msdm_jax.songs.music.cues import Cues
from msdm_jax.songs.networks.cells import BANDS, CELLS, LOW, SIZE, by_band
from msdm_jax.songs.networks.moments import MOMENTS
from msdm_jax.songs.networks.semitones import KEYS, PITCHES

_GRIDS = np.array([0.5, 1, 2, 3, 4], np.float32)  # pulses a beat
_CYCLES = np.array([0.25, 0.5, 1, 2, 4], np.float32)  # of sinusoids, in a beat
_PULSE_DECAY = 0.025  # seconds that a pulse takes to die away


class Conditioning(NamedTuple):
    frames: Float[Array, "frame feature"]
    chords: Float[Array, "frame 12"]
    partials: Float[Array, "frame band 2*cell"]  # where the chord's tones lie, and where its bass


def by_frame(cues: Cues, frames: int) -> Conditioning:
    """Returns the features of the tempo, the beat and the chords, for this many frames."""
    tempo = _by_moment(cues.tempo, frames)
    beat = _by_moment(cues.beat, frames)
    chords = _by_moment(cues.chord, frames)
    known = tempo > 0
    tempo = jnp.where(tempo > 0, tempo, 2)
    chords = chords.mean(axis=1)

    seconds_since_pulse = (beat[..., None] * _GRIDS % 1) / (tempo[..., None] * _GRIDS)
    pulses = 2 * known[..., None] * jnp.exp(-seconds_since_pulse / _PULSE_DECAY)

    # The metre is read at the centre of each frame.
    known = known[:, MOMENTS // 2, None]
    tempo = tempo[:, MOMENTS // 2, None]
    beat = beat[:, MOMENTS // 2, None]
    angles = 2 * np.pi * beat * _CYCLES
    metre = [jnp.ones_like(tempo), 3 * jnp.log2(tempo / 2), jnp.sin(angles), jnp.cos(angles)]
    features = [pulses.reshape(frames, -1), known * jnp.concatenate(metre, axis=-1), chords]

    tones = jnp.minimum(chords, 1)
    bass = jnp.maximum(chords - 1, 0)
    tone_cells = by_band(tones @ _pitch_class_nearness())
    bass_cells = by_band(bass @ _pitch_class_nearness())
    partials = jnp.concatenate([tone_cells, bass_cells], axis=-1)
    return Conditioning(jnp.concatenate(features, axis=-1), chords, partials)


def by_stem(timbres: Float[Array, "stem band 2"]) -> Float[Array, "band feature"]:
    """Returns three features of each stem's timbre in each band, or zeros where it is unknown."""
    loudness = timbres[..., 0]
    typical = timbres[..., 1]
    known = jnp.any(loudness > 0, axis=1, keepdims=True)
    features = jnp.stack([jnp.ones_like(loudness), loudness - 3, 2 * (loudness - typical)])
    return (known * features).reshape(-1, BANDS).T


def _by_moment(cue: Array, frames: int) -> Array:
    """Returns a cue as [frame, moment, ...]. Moment j is centred where tick j - 4 begins."""
    ticks = np.clip(np.arange(frames * MOMENTS) - MOMENTS // 2, 0, len(cue) - 1)
    return cue[ticks].reshape(frames, MOMENTS, *cue.shape[1:])


def _pitch_class_nearness() -> Float[np.ndarray, "12 cell"]:
    """Returns how near each cell lies to each pitch class, below 2 kHz."""
    near = np.zeros((12, BANDS * CELLS), np.float32)
    for key, pitch in zip(KEYS, PITCHES, strict=True):
        near[key % 12, :LOW] += 2 * np.exp(-((np.arange(LOW) - pitch * SIZE) ** 2) / 1.2)
    return near
