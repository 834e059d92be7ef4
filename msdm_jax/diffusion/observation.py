"""What is known about the stems, and the questions that a sampler may ask about it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray, PyTree

from msdm_jax.errors import MsdmError

Stems = Float[Array, "stem time"]
Scalar = Float[Array, ""]
Sigma = Float[Array, "*stem"]  # one noise level for all the stems, or one for each
Key = PRNGKeyArray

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
        projector = jnp.diag(free) - self.summed * jnp.outer(free, free) / free.sum().clip(1)
        return jnp.dot(projector, x, precision="highest")

    def seen(self, x: Stems) -> Stems:
        """The rest of x: given stems as they are, and an equal share of the sum for the others."""
        return x - self.hidden(x)

    def features(self) -> Float[Array, " stem+1"]:
        return jnp.append(self.given, self.summed).astype(jnp.float32)


class Observation(NamedTuple):
    """Some of the stems, some of their samples, their sum, or nothing; all without noise.

    `stems` is read where `kind` gives a whole stem, where `known` is true, and in the first
    `context` samples, which lead into a continuation. The rest of it is ignored, and so is a
    `mixture` that `kind` does not give.

    As an operator, A is the orthogonal projection on what is observed, so every answer has a closed
    form. A `Measurement` answers the same questions, so one method serves both.
    """

    kind: Kind
    stems: Stems
    mixture: Float[Array, " time"]
    context: Int[Array, ""] | int = 0
    hints: PyTree = None  # further inputs, for a prior that has a method `following(hints)`
    known: Bool[Array, "stem time"] | None = None

    @classmethod
    def of_mixture(cls, mixture: Float[Array, " time"], stems: int) -> "Observation":
        """For separation: the sum of this many stems."""
        mixture = jnp.asarray(mixture, jnp.float32)
        if mixture.ndim != 1:
            raise MsdmError(f"mixture: must be [time], not {list(mixture.shape)}")
        with jax.ensure_compile_time_eval():  # So `task` is known under `jit` too.
            kind = Kind(jnp.zeros(stems, bool), jnp.asarray(True))
        return cls(kind, jnp.zeros((stems, len(mixture))), mixture)

    @classmethod
    def of_stems(cls, x: Stems, given: Sequence[bool]) -> "Observation":
        """For accompaniment: the rows of x that are `given`. With none, for generation."""
        with jax.ensure_compile_time_eval():  # So `task` is known under `jit` too.
            kind = Kind(jnp.asarray(given, bool), jnp.asarray(False))
        x, rows = as_stems(x), kind.given
        if rows.shape != x.shape[:1]:
            raise MsdmError(f"given: must be [{len(x)}], like the stems, not {list(rows.shape)}")
        return cls(kind, x, jnp.zeros(x.shape[1]))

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

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stems.shape

    @property
    def noise(self) -> float:
        """The standard deviation of the noise in y."""
        return 0.0

    @property
    def noisy(self) -> bool:
        return False

    @property
    def linear(self) -> bool:
        return True

    def task(self) -> str:
        """Returns the task whose presets suit it."""
        if self.known is None and self.kind.summed:
            return "separate"
        return (
            "accompany" if self.known is not None or np.array(self.kind.given).any() else "generate"
        )

    def residual(self, x: Stems) -> Stems:
        """Returns y - A(x)."""
        return self.project(x) - x

    def leftover(self, x: Stems) -> Float[Array, " time"]:
        """Returns the mixture less the sum of x, or zeros if the mixture is not observed."""
        return self.kind.summed * (self.mixture - mix(x))

    def solve(self, x: Stems, residual: Stems, damping: Scalar | float = 0.0) -> Stems:
        """Returns the smallest d that minimises |residual - A d|^2 + damping |d|^2."""
        silent = self._replace(stems=jnp.zeros(self.shape), mixture=jnp.zeros(self.shape[1]))
        return (residual - silent.project(residual)) / (1 + damping)

    def gain(self, x: Stems) -> float:
        """Returns the most that A, near x, multiplies the energy of a change of x by."""
        return 1.0

    def project(self, x: Stems) -> Stems:
        """Returns the nearest stems that agree with y: the unknown ones share the leftover."""
        known = self._known()
        x, free = jnp.where(known, self.stems, x), (~known).astype(jnp.float32)
        return x + free * self.leftover(x) / jnp.maximum(mix(free), 1)

    def impute(self, x: Stems, noise: Stems) -> Stems:
        """Overwrites the samples that are known with a noisy copy."""
        return jnp.where(self._known(), self.stems + noise, x)

    def restore(self, x: Stems) -> Stems:
        """Puts the given samples back, untouched. The context only leads in, and is not given."""
        return jnp.where(self._given(), self.stems, x)

    def peak(self) -> Scalar:
        """Returns the largest value that was heard, by which a result can be judged too loud."""
        return abs(self.mixture).max()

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
