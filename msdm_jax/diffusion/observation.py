"""What is known about the stems, and the questions that a sampler may ask about it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from msdm_jax.errors import MsdmError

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


class Observed(Protocol):
    """y = A(x) + noise * N(0, 1). An `Observation` and a `Measurement` both answer all of this."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of x."""

    @property
    def noise(self) -> Scalar | float:
        """The standard deviation of the noise in y."""

    @property
    def noisy(self) -> bool:
        """Whether there is any noise. This is known even while the noise itself is traced."""

    @property
    def linear(self) -> bool: ...

    @property
    def hints(self) -> PyTree:
        """Further inputs for a prior that has a method `following(hints)`, or None."""

    def residual(self, x: Stems) -> Array:
        """y - A(x)."""

    def leftover(self, x: Stems) -> Float[Array, "*#stem time"]:
        """The pull of the paper's Gaussian likelihood on each stem."""

    def solve(self, x: Stems, residual: Array, damping: Scalar | float = 0.0) -> Stems:
        """The smallest d that minimises |residual - A d|^2 + damping |d|^2, with A taken at x."""

    def gain(self, x: Stems) -> Scalar | float:
        """The most that A, near x, multiplies the energy of a change of x by."""

    def project(self, x: Stems) -> Stems:
        """The nearest stems that agree with y."""

    def impute(self, x: Stems, noise: Stems) -> Stems:
        """Overwrite the samples that are known with a noisy copy."""

    def restore(self, x: Stems) -> Stems:
        """Put the given samples back, untouched."""

    def peak(self) -> Scalar:
        """The largest value that was heard, by which a result can be judged too loud."""


class Observation(NamedTuple):
    """Some of the stems, some of their samples, their sum, or nothing; all without noise.

    `stems` is read where `kind` gives a whole stem, where `known` is true, and in the first
    `context` samples, which lead into a continuation. The rest of it is ignored, and so is a
    `mixture` that `kind` does not give.

    As an operator, A is the orthogonal projection on what is observed, so every answer has a closed
    form. `Observed` says what each method is for.
    """

    kind: Kind
    stems: Stems
    mixture: Float[Array, " time"]
    context: Int[Array, ""] | int = 0
    hints: PyTree = None
    known: Bool[Array, "stem time"] | None = None

    @classmethod
    def of_mixture(cls, mixture: Float[Array, " time"], stems: int) -> "Observation":
        """For separation: the sum of this many stems."""
        mixture = jnp.asarray(mixture, jnp.float32)
        if mixture.ndim != 1:
            raise MsdmError(f"mixture: must be [time], not {list(mixture.shape)}")
        kind = Kind(jnp.zeros(stems, bool), jnp.asarray(True))
        return cls(kind, jnp.zeros((stems, len(mixture))), mixture)

    @classmethod
    def of_stems(cls, x: Stems, given: Sequence[bool]) -> "Observation":
        """For accompaniment: the rows of x that are `given`. With none, for generation."""
        x, rows = as_stems(x), jnp.asarray(given, bool)
        if rows.shape != x.shape[:1]:
            raise MsdmError(f"given: must be [{len(x)}], like the stems, not {list(rows.shape)}")
        return cls(Kind(rows, jnp.asarray(False)), x, jnp.zeros(x.shape[1]))

    @classmethod
    def of_mask(cls, x: ArrayLike, known: ArrayLike) -> "Observation":
        """For filling gaps: the samples of x where `known` is true. The others may hold anything.

        `known` is [stem, time], or broadcasts to that.
        """
        stems, mask = as_stems(x), jnp.asarray(known, bool)
        try:
            mask = jnp.broadcast_to(mask, stems.shape)
        except ValueError as error:
            shapes = f"{list(stems.shape)}, like x, not {list(mask.shape)}"
            raise MsdmError(f"known: must be {shapes}") from error
        kind = Kind(mask.all(axis=1), jnp.asarray(False))
        return cls(kind, jnp.where(mask, stems, 0), jnp.zeros(stems.shape[1]), known=mask)

    @classmethod
    def of(cls, x: Stems, kind: Kind) -> "Observation":
        return cls(kind, x, mix(x) * kind.summed)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stems.shape

    @property
    def noise(self) -> float:
        return 0.0

    @property
    def noisy(self) -> bool:
        return False

    @property
    def linear(self) -> bool:
        return True

    def residual(self, x: Stems) -> Stems:
        return self.project(x) - x

    def leftover(self, x: Stems) -> Float[Array, " time"]:
        """The mixture less the sum of x, or zeros if the mixture is not observed."""
        return self.kind.summed * (self.mixture - mix(x))

    def solve(self, x: Stems, residual: Stems, damping: Scalar | float = 0.0) -> Stems:
        silent = self._replace(stems=jnp.zeros(self.shape), mixture=jnp.zeros(self.shape[1]))
        return (residual - silent.project(residual)) / (1 + damping)

    def gain(self, x: Stems) -> float:
        return 1.0

    def project(self, x: Stems) -> Stems:
        """It shares what is left of the mixture equally among the stems that are not known."""
        known = self._known()
        x, free = jnp.where(known, self.stems, x), (~known).astype(jnp.float32)
        return x + free * self.leftover(x) / jnp.maximum(mix(free), 1)

    def impute(self, x: Stems, noise: Stems) -> Stems:
        return jnp.where(self._known(), self.stems + noise, x)

    def restore(self, x: Stems) -> Stems:
        """The context is not among the given samples: it only leads in."""
        return jnp.where(self._given(), self.stems, x)

    def peak(self) -> Scalar:
        return abs(self.mixture).max()

    def whole_stems(self) -> "Observation":
        """Only what `kind` describes, which is all that an observation-aware prior can be told."""
        return self._replace(context=0, known=None)

    def _given(self) -> Bool[Array, "stem #time"]:
        given = self.kind.given[:, None]
        return given if self.known is None else given | self.known

    def _known(self) -> Bool[Array, "stem time"]:
        return self._given() | (jnp.arange(self.shape[1]) < self.context)


def as_stems(x: ArrayLike) -> Stems:
    stems = jnp.asarray(x, jnp.float32)
    if stems.ndim != 2:
        raise MsdmError(f"x: must be [stem, time], not {list(stems.shape)}")
    return stems


class Denoiser(Protocol):
    """The mean of the clean stems, given x at noise level sigma.

    An observation-aware denoiser also takes a `kind`, and then expects noise only in its null
    space. Other denoisers are never passed one.
    """

    def __call__(self, x: Stems, sigma: Scalar, kind: Kind | None = None) -> Stems: ...
