"""What is known about the stems: some of them, their sum, both, or nothing."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int

from msdm_jax.diffusion.cues import Cues

Stems = Float[Array, "stem time"]
Scalar = Float[Array, ""]

# The noise level that stands for infinity: nothing is left but what was observed.
INFINITE_SIGMA = 1e4
PAPER_STEMS = ("bass", "drums", "guitar", "piano")


def mix(x: Inexact[Array, "stem *rest"]) -> Inexact[Array, "*rest"]:
    """The sum of the stems. XLA fuses a few additions far better than a reduction."""
    return functools.reduce(jnp.add, x)


class Kind(NamedTuple):
    """The rows of A: one for each given stem, and a row of ones if the sum is known."""

    given: Bool[Array, " stem"]
    summed: Bool[Array, ""]

    @classmethod
    def nothing(cls, stems: int) -> "Kind":
        return cls(jnp.zeros(stems, bool), jnp.asarray(False))

    def hidden(self, x: Stems) -> Stems:
        """The orthogonal projection of x on the null space of A."""
        free = (~self.given).astype(x.dtype)
        projector = jnp.diag(free) - self.summed * jnp.outer(free, free) / jnp.maximum(
            free.sum(), 1
        )
        return jnp.dot(projector, x, precision="highest")

    def seen(self, x: Stems) -> Stems:
        """The rest of x: given stems as they are, and an equal share of the sum for the others."""
        return x - self.hidden(x)

    def features(self) -> Float[Array, " stem+1"]:
        return jnp.append(self.given, self.summed).astype(jnp.float32)


class Observation(NamedTuple):
    """A x = y, and for continuing a song, the `context` samples where every stem is known.

    The rest of `stems`, and a `mixture` that is not known, are ignored. `cues` are the beat and
    the chords, for a prior that can follow them.
    """

    kind: Kind
    stems: Stems
    mixture: Float[Array, " time"]
    context: Int[Array, ""] | int = 0
    cues: Cues | None = None

    @classmethod
    def of_mixture(cls, mixture: Float[Array, " time"], stems: int) -> "Observation":
        """For separation: the sum of this many stems."""
        mixture = jnp.asarray(mixture, jnp.float32)
        kind = Kind(jnp.zeros(stems, bool), jnp.asarray(True))
        return cls(kind, jnp.zeros((stems, len(mixture))), mixture)

    @classmethod
    def of_stems(cls, x: Stems, given: Sequence[bool]) -> "Observation":
        """For accompaniment: the rows of x that are `given`. With none, for generation."""
        return cls.of(
            jnp.asarray(x, jnp.float32), Kind(jnp.asarray(given, bool), jnp.asarray(False))
        )

    @classmethod
    def of(cls, x: Stems, kind: Kind) -> "Observation":
        return cls(kind, x * kind.given[:, None], mix(x) * kind.summed)

    def impute(self, x: Stems, noise: Stems) -> Stems:
        """Overwrite whatever is known with a noisy copy."""
        known = self.kind.given[:, None] | (jnp.arange(x.shape[-1]) < self.context)
        return jnp.where(known, self.stems + noise, x)

    def restore(self, x: Stems) -> Stems:
        """Put the given stems back, untouched."""
        return jnp.where(self.kind.given[:, None], self.stems, x)

    def leftover(self, x: Stems) -> Float[Array, " time"]:
        """y - sum x, or zeros if the sum is not observed."""
        return self.kind.summed * (self.mixture - mix(x))

    def project(self, x: Stems) -> Stems:
        """The nearest stems that agree with the observation. It favours no stem."""
        x, free = self.restore(x), ~self.kind.given[:, None]
        return x + free * self.leftover(x) / jnp.maximum(free.sum(), 1)


class Denoiser(Protocol):
    """The mean of the clean stems, given x at noise level sigma.

    An observation-aware denoiser also takes a `kind`, and then expects noise only in its null
    space. Other denoisers are never passed one.
    """

    def __call__(self, x: Stems, sigma: Scalar, kind: Kind | None = None) -> Stems: ...
