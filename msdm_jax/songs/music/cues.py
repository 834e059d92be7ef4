"""Optional inputs that tell a network where the beat is, which chord sounds, and on what."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

TICK = 128  # samples from one cue to the next


class Cues(NamedTuple):
    """A chunk's conditioning. Zeros mean unknown, so a cue is dropped by multiplying it by 0."""

    tempo: Float[Array, "*batch tick"]  # beats a second
    beat: Float[Array, "*batch tick"]  # beats since the bar began
    chord: Float[Array, "*batch tick 12"]  # from C: 1 for a chord's tones, and 2 for its bass
    timbres: Float[Array, "*batch stem band 2"] | None = None  # as `music.timbres` describes them

    @classmethod
    def unknown(cls, samples: int) -> "Cues":
        """Returns cues that say nothing, for a chunk of this many samples."""
        ticks = -(-samples // TICK)
        return cls(jnp.zeros(ticks), jnp.zeros(ticks), jnp.zeros((ticks, 12)))
