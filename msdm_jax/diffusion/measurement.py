"""Any differentiable measurement of the stems, with Gaussian noise."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from msdm_jax.diffusion.observation import Observation, Scalar, Stems
from msdm_jax.diffusion.traced import Traced
from msdm_jax.errors import MsdmError, one_line

_MOST_ITERATIONS = 10_000
_POWER_ITERATIONS = 8


@jax.tree_util.register_pytree_node_class
class Measurement:
    """y = forward(x) + noise * N(0, 1), for stems x of this `shape`.

    Whether `forward` is linear is read from its traced program, unless `linear` says. Projections
    take at most `iterations` of conjugate gradients. A complex y has that noise in each of its
    parts. This is a pytree, and a `forward` that is one too has its numbers traced.

    `Observation` says what each method is for. Here A is the Jacobian of `forward` at x.
    """

    hints = None

    def __init__(
        self,
        forward: Callable[[Stems], Array],
        y: ArrayLike,
        shape: Sequence[int],
        noise: Scalar | float = 0.0,
        *,
        linear: bool | None = None,
        iterations: int = 50,
    ) -> None:
        self.forward, self.shape, self.iterations = Traced.of(forward), tuple(shape), iterations
        arrays = jnp if isinstance(y, jax.Array) else np
        self.y: Any = arrays.asarray(y, np.complex64 if arrays.iscomplexobj(y) else np.float32)
        self.noise: Any = noise if isinstance(noise, jax.Array) else np.float32(noise)
        self._check()
        self._check_gradient()
        self.noisy = isinstance(noise, jax.core.Tracer) or bool(noise)  # known even under `jit`
        self.linear = self._is_linear() if linear is None else linear

    def task(self) -> str:
        return "separate"

    def residual(self, x: Stems) -> Array:
        # `solve` iterates down to float32's rounding, and would run wild on that of TF32 or bf16.
        with jax.default_matmul_precision("highest"):
            error = self.y - self.forward(x)
        return jnp.stack([error.real, error.imag]) if jnp.iscomplexobj(error) else error

    def leftover(self, x: Stems) -> Stems:
        return pull(self, x)

    def solve(self, x: Stems, residual: Array, damping: Scalar | float = 0.0) -> Stems:
        """By conjugate gradients for least squares (CGLS), which need no inverse of A."""
        _, apply, transposed = linearise(self, x)
        size = jnp.abs(residual).max() + 1e-30  # Its square may underflow.
        residual /= size
        slope = transposed(residual)

        def unfinished(state: tuple[Any, ...]) -> Array:
            count, _, _, _, steepness, enough = state
            return (count < self.iterations) & (steepness > enough)

        def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
            count, move, left, direction, steepness, _ = state
            effect = apply(direction)
            curvature = _energy(effect) + damping * _energy(direction)
            length = steepness / curvature
            move, left = move + length * direction, left - length * effect
            slope = transposed(left) - damping * move
            # Below this, what is left of the slope is rounding error.
            enough = 1e-12 * _energy(residual) * curvature / _energy(direction)
            direction = slope + _energy(slope) / steepness * direction
            return count + 1, move, left, direction, _energy(slope), enough

        # A slope that is NaN ends the loop at once, and 0 * slope passes that NaN on.
        start = 0, 0 * slope, residual, slope, _energy(slope), jnp.float32(1e-30)
        return size * jax.lax.while_loop(unfinished, improve, start)[1]

    def gain(self, x: Stems) -> Scalar:
        """By power iteration. An operator that saturates at x is also tried nearer to silence."""

        def at(x: Stems) -> Scalar:
            _, apply, transposed = linearise(self, x)

            def again(_: int, v: Stems) -> Stems:
                return transposed(apply(v * jax.lax.rsqrt(_energy(v) + 1e-30)))

            probe = jax.random.normal(jax.random.key(0), self.shape)
            return jnp.sqrt(_energy(jax.lax.fori_loop(0, _POWER_ITERATIONS, again, probe)))

        return at(x) if self.linear else jax.vmap(at)(jnp.stack([x, x / 1000])).max()

    def project(self, x: Stems) -> Stems:
        if not self.linear:
            raise MsdmError("project needs a linear measurement, and this one is not")
        return x + self.solve(x, self.residual(x))

    def impute(self, x: Stems, noise: Stems) -> Stems:
        return x

    def restore(self, x: Stems) -> Stems:
        return x

    def peak(self) -> Scalar:
        return abs(self.y).max()

    def _check(self) -> None:
        if len(self.shape) != 2 or not all(_counts(size, math.inf) for size in self.shape):
            raise MsdmError(f"shape: must be that of x, as (stems, samples), not {self.shape}")
        if not _counts(self.iterations, _MOST_ITERATIONS):
            limits = f"from 1 to {_MOST_ITERATIONS}"
            raise MsdmError(f"iterations: must be {limits}, not {self.iterations!r}")
        known = not isinstance(self.noise, jax.core.Tracer)
        if np.ndim(self.noise) or (known and not 0 <= float(self.noise) < math.inf):
            raise MsdmError("noise: must be one finite number, of 0 or more")
        if not isinstance(self.y, jax.core.Tracer) and not np.isfinite(self.y).all():
            raise MsdmError("y: holds NaN or infinite values")
        try:
            made = jax.eval_shape(lambda: jnp.asarray(self.forward(jnp.zeros(self.shape))))
        except Exception as error:  # The operator is the user's own code.
            cause = _cause(error)
            raise MsdmError(f"forward: JAX cannot run it on {self.shape} ({cause})") from error
        if made.shape != self.y.shape:
            shapes = f"{list(made.shape)}, like forward(x), not {list(self.y.shape)}"
            raise MsdmError(f"y: must be {shapes}")

    def _check_gradient(self) -> None:
        """Every method moves along the gradient, so it must be finite, and not 0 everywhere."""
        for level in 0.03, 0.001, 1.0:  # of the stems that it is tried on; the first is music's
            try:
                with jax.ensure_compile_time_eval():
                    probe = level * jax.random.normal(jax.random.key(0), self.shape)
                    residual, _, transposed = linearise(self, probe)
                    size = _energy(transposed(jax.random.normal(jax.random.key(1), residual.shape)))
            except Exception as error:
                raise MsdmError(f"forward: JAX has no gradient of it ({_cause(error)})") from error
            if isinstance(size, jax.core.Tracer) or float(size) > 0:
                return
            if math.isnan(size):
                remedy = "keep each root or logarithm from 0, as in sqrt(maximum(x, 1e-12))"
                raise MsdmError(f"forward: its gradient is NaN for some stems; {remedy}")
        remedy = "leave out a step such as round or sign, and count its error as noise"
        raise MsdmError(f"forward: it has no gradient, so no sampler could follow y; {remedy}")

    def _is_linear(self) -> bool:
        """JAX can transpose a program only if every operation that x passes through is linear."""
        x = jax.ShapeDtypeStruct(self.shape, jnp.float32)
        try:
            jax.eval_shape(jax.linear_transpose(self.residual, x), jax.eval_shape(self.residual, x))
        except Exception:  # Each operation refuses in its own way.
            return False
        return True

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        fixed = self.shape, self.noisy, self.linear, self.iterations
        return (self.forward, self.y, self.noise), fixed

    @classmethod
    def tree_unflatten(cls, fixed: tuple[Any, ...], leaves: Sequence[Any]) -> "Measurement":
        self = object.__new__(cls)
        self.forward, self.y, self.noise = leaves
        self.shape, self.noisy, self.linear, self.iterations = fixed
        return self


Observed = Observation | Measurement


def linearise(
    observation: Observed, x: Stems
) -> tuple[Array, Callable[[Stems], Array], Callable[[Array], Stems]]:
    """Returns the residual at x, and products with the operator's Jacobian and its transpose."""
    residual, pull_back = jax.vjp(observation.residual, jnp.asarray(x, jnp.float32))
    push = jax.linear_transpose(pull_back, residual)
    return residual, lambda move: -push((move,))[0], lambda error: -pull_back(error)[0]


def pull(observation: Observed, x: Stems) -> Stems:
    """Returns minus the gradient of half the squared residual."""
    residual, _, transposed = linearise(observation, x)
    return transposed(residual)


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {one_line(error)}"


def _energy(x: Array) -> Scalar:
    return jnp.sum(x * x)


def _counts(value: object, most: float) -> bool:
    return isinstance(value, int | np.integer) and 1 <= int(value) <= most
