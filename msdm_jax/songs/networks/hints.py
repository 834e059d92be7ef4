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
_CYCLES = np.array([0.25, 0.5, 1, 2, 4], np.float32)
_RING = 0.025  # seconds that a pulse takes to die away


class Conditioning(NamedTuple):
    frames: Float[Array, "frame feature"]
    chords: Float[Array, "frame 12"]
    partials: Float[Array, "frame band 2*cell"]  # where the chord's tones lie, and where its bass


def by_frame(cues: Cues, frames: int) -> Conditioning:
    def framed(cue: Array) -> Array:
        """Moment j is centred where tick j - 4 begins."""
        ticks = np.clip(np.arange(frames * MOMENTS) - MOMENTS // 2, 0, len(cue) - 1)
        return cue[ticks].reshape(frames, MOMENTS, *cue.shape[1:])

    tempo, beat, chords = map(framed, (cues.tempo, cues.beat, cues.chord))
    known, tempo, chords = tempo > 0, jnp.where(tempo > 0, tempo, 2), chords.mean(axis=1)
    since = (beat[..., None] * _GRIDS % 1) / (tempo[..., None] * _GRIDS)
    pulses = 2 * known[..., None] * jnp.exp(-since / _RING)
    known, tempo, beat = (cue[:, MOMENTS // 2, None] for cue in (known, tempo, beat))
    angles = 2 * np.pi * beat * _CYCLES
    metre = [jnp.ones_like(tempo), 3 * jnp.log2(tempo / 2), jnp.sin(angles), jnp.cos(angles)]
    features = [pulses.reshape(frames, -1), known * jnp.concatenate(metre, axis=-1), chords]
    tones, bass = jnp.minimum(chords, 1), jnp.maximum(chords - 1, 0)
    partials = jnp.concatenate([by_band(tones @ _classes()), by_band(bass @ _classes())], axis=-1)
    return Conditioning(jnp.concatenate(features, axis=-1), chords, partials)


def by_stem(timbres: Float[Array, "stem band 2"]) -> Float[Array, "band feature"]:
    level, typical = timbres[..., 0], timbres[..., 1]
    known = jnp.any(level > 0, axis=1, keepdims=True)
    features = jnp.stack([jnp.ones_like(level), level - 3, 2 * (level - typical)])
    return (known * features).reshape(-1, BANDS).T


def _classes() -> Float[np.ndarray, "12 cell"]:
    """How near each cell lies to each pitch class, below 2 kHz."""
    near = np.zeros((12, BANDS * CELLS), np.float32)
    for key, pitch in zip(KEYS, PITCHES, strict=True):
        near[key % 12, :LOW] += 2 * np.exp(-((np.arange(LOW) - pitch * SIZE) ** 2) / 1.2)
    return near
