"""What is known about the stems, and the questions that a sampler may ask about it."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Inexact, Int, PRNGKeyArray, PyTree

from msdm_jax.errors import MsdmError

Stems = Float[Array, "stem time"]
Scalar = Float[Array, ""]
Sigma = Float[Array, "*stem"]  # one noise level for all the stems, or one for each
Condition = Float[Array, " feature"]  # a track's vector, such as a label's one-hot; zeros for none
Key = PRNGKeyArray

# The noise level that stands for infinity: nothing is left but what was observed.
INFINITE_SIGMA = 1e4
PAPER_STEMS = ("bass", "drums", "guitar", "piano")


def mix(x: Inexact[Array, "stem *rest"]) -> Inexact[Array, "*rest"]:
    """Returns the sum of the stems. XLA fuses a few additions far better than a reduction."""
    return functools.reduce(jnp.add, x)


class Kind(NamedTuple):
    """The rows of A: one for each given stem, and a row of ones if the sum is known."""

    given: Bool[Array, " stem"]
    summed: Bool[Array, ""]

    @classmethod
    def nothing(cls, stems: int) -> "Kind":
        """Returns the kind of an observation that tells nothing, as in generation."""
        return cls(jnp.zeros(stems, bool), jnp.asarray(False))

    def hidden(self, x: Stems) -> Stems:
        """Returns the orthogonal projection of x on the null space of A."""
        free = (~self.given).astype(x.dtype)
        projector = jnp.diag(free) - self.summed * jnp.outer(free, free) / free.sum().clip(1)
        return jnp.dot(projector, x, precision="highest")

    def seen(self, x: Stems) -> Stems:
        """Returns the rest of x: the given stems, and for the others an equal share of the sum."""
        return x - self.hidden(x)

    def features(self) -> Float[Array, " stem+1"]:
        """Returns the flags as numbers, for a network to embed."""
        return jnp.append(self.given, self.summed).astype(jnp.float32)


class Observation(NamedTuple):
    """What is known exactly: some of the stems, some of their samples, their sum, or nothing.

    Make one with `of_mixture`, `of_stems` or `of_mask`. As an operator, A is the orthogonal
    projection on what is observed, so every method has a closed form. A `Measurement` has the same
    methods, so one sampler serves both.

    Args:
        kind: Which whole stems are given, and whether their sum is.
        stems: [stem, time]. It is read where `kind` gives a whole stem, where `known` is true, and
            in the first `context` samples. The rest of it is ignored.
        mixture: The sum of the stems, as [time]. It is ignored unless `kind` gives it.
        context: How many samples at the start lead into a continuation. Where channels lie end
            to end it is [time], and gives each sample the end of its own channel's lead-in.
        hints: Further inputs, for a prior that has a method `following(hints)`.
        known: Which single samples are given, as [stem, time], or None.

    Example:
        observation = Observation.of_mixture(jnp.ones(256), stems=4)
        observation.project(jnp.zeros((4, 256)))  # a quarter of the mixture in each stem
    """

    kind: Kind
    stems: Stems
    mixture: Float[Array, " time"]
    context: Int[Array | np.ndarray, "*time"] | int = 0
    hints: PyTree = None
    known: Bool[Array, "stem time"] | None = None

    @classmethod
    def of_mixture(cls, mixture: Float[Array, " time"], stems: int) -> "Observation":
        """Returns an observation of the sum of the stems, for separation.

        Args:
            mixture: The sum, as [time].
            stems: How many stems it holds.

        Example:
            Observation.of_mixture(jnp.ones(256), stems=4)
        """
        mixture = jnp.asarray(mixture, jnp.float32)
        if mixture.ndim != 1:
            raise MsdmError(f"mixture: must be [time], not {list(mixture.shape)}")
        return observe(jnp.zeros((stems, len(mixture))), [False] * stems, mixture)

    @classmethod
    def of_stems(cls, x: Stems, given: Sequence[bool]) -> "Observation":
        """Returns an observation of whole stems, for accompaniment, or with none, for generation.

        Args:
            x: The stems, as [stem, time]. The rows that are not given are ignored.
            given: Whether each stem is given.

        Example:
            Observation.of_stems(jnp.ones((4, 256)), given=[True, False, False, False])
        """
        stems = as_stems(x)
        observation = observe(stems, given)
        shape = list(observation.kind.given.shape)
        if shape != [len(stems)]:
            raise MsdmError(f"given: must be [{len(stems)}], like the stems, not {shape}")
        return observation

    @classmethod
    def of_mask(cls, x: ArrayLike, known: ArrayLike) -> "Observation":
        """Returns an observation of single samples, for filling gaps (inpainting).

        Args:
            x: The stems, as [stem, time]. The samples that are not known may hold anything.
            known: True where a sample is known. It is [stem, time], or broadcasts to that.

        Example:
            Observation.of_mask(jnp.ones((4, 256)), known=jnp.arange(256) < 128)
        """
        stems = as_stems(x)
        mask = jnp.asarray(known, bool)
        try:
            mask = jnp.broadcast_to(mask, stems.shape)
        except ValueError as error:
            shapes = f"{list(stems.shape)}, like x, not {list(mask.shape)}"
            raise MsdmError(f"known: must be {shapes}") from error
        return observe_mask(stems, mask)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the stems, [stem, time]."""
        return self.stems.shape

    @property
    def noise(self) -> float:
        """The standard deviation of the noise in y."""
        return 0.0

    @property
    def noisy(self) -> bool:
        """Whether y has noise."""
        return False

    @property
    def linear(self) -> bool:
        """Whether A is linear."""
        return True

    def task(self) -> str:
        """Returns the task whose presets suit it."""
        if self.known is None and self.kind.summed:
            return "separate"
        if self.known is not None or np.array(self.kind.given).any():
            return "accompany"
        return "generate"

    def residual(self, x: Stems) -> Stems:
        """Returns y - A(x)."""
        return self.project(x) - x

    def leftover(self, x: Stems) -> Float[Array, " time"]:
        """Returns the mixture minus the sum of x, or zeros if the mixture is not observed."""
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
        x = jnp.where(known, self.stems, x)
        free = (~known).astype(jnp.float32)
        return x + free * self.leftover(x) / jnp.maximum(mix(free), 1)

    def impute(self, x: Stems, noise: Stems) -> Stems:
        """Overwrites the samples that are known with a noisy copy."""
        return jnp.where(self._known(), self.stems + noise, x)

    def restore(self, x: Stems) -> Stems:
        """Puts the given samples back, untouched. The context only leads in, and is not given."""
        return jnp.where(self._given(), self.stems, x)

    def peak(self) -> Scalar:
        """Returns the largest value of the mixture, by which a result can be judged too loud."""
        return abs(self.mixture).max()

    def _given(self) -> Bool[Array, "stem #time"]:
        given = self.kind.given[:, None]
        return given if self.known is None else given | self.known

    def _known(self) -> Bool[Array, "stem time"]:
        return self._given() | (jnp.arange(self.shape[1]) < self.context)


def observe(
    stems: Float[np.ndarray | Array, "stem time"],
    given: Sequence[bool],
    mixture: Float[np.ndarray | Array, " time"] | None = None,
) -> Observation:
    """Returns an observation of the `given` stems, and of the mixture if there is one.

    It checks nothing. NumPy stems give NumPy arrays, which stay off the devices until batched.
    """
    xp = _array_module(stems)
    with jax.ensure_compile_time_eval():  # So `task` is known under `jit` too.
        kind = Kind(xp.asarray(given, bool), xp.asarray(mixture is not None))
    if mixture is None:
        mixture = xp.zeros(stems.shape[1], stems.dtype)
    return Observation(kind, xp.asarray(stems), xp.asarray(mixture))


def observe_mask(
    stems: Float[np.ndarray | Array, "stem time"], known: Bool[np.ndarray | Array, "stem time"]
) -> Observation:
    """Returns an observation of the `known` samples, in NumPy or in JAX as `observe` does."""
    xp = _array_module(stems)
    mask = xp.asarray(known, bool)
    visible = xp.where(mask, stems, np.float32(0))
    return observe(visible, given=mask.all(axis=1))._replace(known=mask)


def _array_module(array: np.ndarray | Array) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def as_stems(x: ArrayLike) -> Stems:
    """Returns x as float32, and refuses any shape but [stem, time]."""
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
