"""Any differentiable measurement of the stems, with Gaussian noise."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from msdm_jax.diffusion.observation import Observation, Scalar, Stems
from msdm_jax.diffusion.precision import single_precision
from msdm_jax.diffusion.traced import Traced
from msdm_jax.errors import MsdmError, one_line, whole_number

_MAX_ITERATIONS = 10_000
_POWER_ITERATIONS = 8
_PROBE_RMS = (0.03, 0.001, 1.0)  # of the stems that a gradient is tried on; the first is music's


class _SolverState(NamedTuple):
    """The state of conjugate gradients for least squares."""

    iteration: Array | int
    solution: Stems
    residual: Array
    direction: Stems
    gradient_energy: Scalar
    tolerance: Scalar  # the `gradient_energy` below which only rounding error is left


@jax.tree_util.register_pytree_node_class
class Measurement:
    """An observation y = forward(x) + noise * N(0, 1) of the stems x, for any inverse problem.

    It has the methods of an `Observation`, so the same samplers take both. In them, A is the
    Jacobian of `forward` at x. It is a pytree, and a `forward` that is one too has its numbers
    traced.

    Args:
        forward: The measurement operator: a JAX function of [stem, time], with a gradient.
        y: What was measured, in the shape of `forward(x)`. It may be complex.
        shape: The shape of x, as (stems, samples).
        noise: The standard deviation of the noise, in the units of y. A complex y has that much
            in each of its parts.
        linear: Whether `forward` is linear or affine. By default its traced program tells.
        iterations: The most steps of conjugate gradients that a projection takes.

    Example:
        prior = GaussianMixture.random()
        y = np.full(64, 0.05)
        clipped = Measurement(lambda x: jnp.clip(x.sum(axis=0), -0.1, 0.1), y, (4, 64), 0.01)
        stems = sample(jax.random.key(0), prior, clipped, "dps")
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
        self.forward = Traced.of(forward)
        self.shape = tuple(shape)
        self.iterations = iterations
        xp = jnp if isinstance(y, jax.Array) else np
        self.y: Any = xp.asarray(y, np.complex64 if xp.iscomplexobj(y) else np.float32)
        self.noise: Any = noise if isinstance(noise, jax.Array) else np.float32(noise)
        self._check_arguments()
        self._check_forward()
        self._check_gradient()
        self.noisy = _is_traced(noise) or bool(noise)  # known even under `jit`
        self.linear = self._is_linear() if linear is None else linear

    def task(self) -> str:
        """Returns the task whose presets suit it."""
        return "separate"

    def residual(self, x: Stems) -> Array:
        """Returns y - forward(x). If that is complex, its two parts are stacked on a new axis."""
        # `solve` iterates down to float32's rounding, and would run wild on that of TF32 or bf16.
        with jax.default_matmul_precision("highest"):
            residual = self.y - self.forward(x)
        if jnp.iscomplexobj(residual):
            return jnp.stack([residual.real, residual.imag])
        return residual

    def leftover(self, x: Stems) -> Stems:
        """Returns the adjoint residual, A^T (y - forward(x)), as [stem, time]."""
        return pull(self, x)

    @single_precision
    def solve(self, x: Stems, residual: Array, damping: Scalar | float = 0.0) -> Stems:
        """Returns the smallest d that minimises |residual - A d|^2 + damping |d|^2.

        It uses conjugate gradients for least squares (CGLS), which need no inverse of A.

        Args:
            x: The stems that the operator is linearised at, as [stem, time]. d has that shape too.
            residual: What d should account for, in the shape of `self.residual(x)`.
            damping: The weight of Tikhonov regularisation.
        """
        _, apply, transposed = linearise(self, x)
        scale = jnp.abs(residual).max() + 1e-30  # The square of a residual may underflow.
        residual /= scale

        def unfinished(state: _SolverState) -> Array:
            return (state.iteration < self.iterations) & (state.gradient_energy > state.tolerance)

        def iterate(state: _SolverState) -> _SolverState:
            effect = apply(state.direction)
            curvature = _energy(effect) + damping * _energy(state.direction)
            step_size = state.gradient_energy / curvature
            solution = state.solution + step_size * state.direction
            remaining = state.residual - step_size * effect
            gradient = transposed(remaining) - damping * solution
            tolerance = 1e-12 * _energy(residual) * curvature / _energy(state.direction)
            direction = gradient + _energy(gradient) / state.gradient_energy * state.direction
            return _SolverState(
                state.iteration + 1, solution, remaining, direction, _energy(gradient), tolerance
            )

        gradient = transposed(residual)
        start = _SolverState(
            iteration=0,
            solution=0 * gradient,  # A NaN gradient ends the loop at once, and this passes it on.
            residual=residual,
            direction=gradient,
            gradient_energy=_energy(gradient),
            tolerance=jnp.float32(1e-30),
        )
        return scale * jax.lax.while_loop(unfinished, iterate, start).solution

    @single_precision
    def gain(self, x: Stems) -> Scalar:
        """Returns the largest eigenvalue of A^T A near x: the square of the operator's norm.

        An operator that is not linear may saturate at x, so it is also tried nearer to silence.
        """
        if self.linear:
            return self._power_iteration(x)
        return jax.vmap(self._power_iteration)(jnp.stack([x, x / 1000])).max()

    def project(self, x: Stems) -> Stems:
        """Returns the nearest stems to x that agree with y. The operator must be linear."""
        if not self.linear:
            raise MsdmError("project needs a linear measurement, and this one is not")
        return x + self.solve(x, self.residual(x))

    def impute(self, x: Stems, noise: Stems) -> Stems:
        """Returns x as it is, since a measurement gives no samples to overwrite it with."""
        return x

    def restore(self, x: Stems) -> Stems:
        """Returns x as it is, since a measurement gives no samples to put back."""
        return x

    def peak(self) -> Scalar:
        """Returns the largest magnitude in y, by which a result can be judged too loud."""
        return abs(self.y).max()

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        children = self.forward, self.y, self.noise
        static = self.shape, self.noisy, self.linear, self.iterations
        return children, static

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Sequence[Any]) -> "Measurement":
        self = object.__new__(cls)
        self.forward, self.y, self.noise = children
        self.shape, self.noisy, self.linear, self.iterations = static
        return self

    def _power_iteration(self, x: Stems) -> Scalar:
        _, apply, transposed = linearise(self, x)

        def iterate(_: int, vector: Stems) -> Stems:
            unit = vector * jax.lax.rsqrt(_energy(vector) + 1e-30)
            return transposed(apply(unit))

        probe = jax.random.normal(jax.random.key(0), self.shape)
        vector = jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, probe)
        return jnp.sqrt(_energy(vector))

    def _check_arguments(self) -> None:
        if len(self.shape) != 2:
            raise MsdmError(f"shape: must be that of x, as (stems, samples), not {self.shape}")
        self.shape = tuple(whole_number("shape", size, 1) for size in self.shape)
        self.iterations = whole_number("iterations", self.iterations, 1, _MAX_ITERATIONS)
        if np.ndim(self.noise) or not (_is_traced(self.noise) or 0 <= float(self.noise) < math.inf):
            raise MsdmError("noise: must be one finite number, of 0 or more")
        if not _is_traced(self.y) and not np.isfinite(self.y).all():
            raise MsdmError("y: holds NaN or infinite values")

    def _check_forward(self) -> None:
        try:
            output = jax.eval_shape(lambda: jnp.asarray(self.forward(jnp.zeros(self.shape))))
        except Exception as error:  # The operator is the user's own code.
            cause = _cause(error)
            raise MsdmError(f"forward: JAX cannot run it on {self.shape} ({cause})") from error
        if output.shape != self.y.shape:
            shapes = f"{list(output.shape)}, like forward(x), not {list(self.y.shape)}"
            raise MsdmError(f"y: must be {shapes}")

    def _check_gradient(self) -> None:
        """Every method moves along the gradient, so it must be finite, and not 0 everywhere."""
        for rms in _PROBE_RMS:
            try:
                energy = self._gradient_energy(rms)
            except Exception as error:
                raise MsdmError(f"forward: JAX has no gradient of it ({_cause(error)})") from error
            if _is_traced(energy) or float(energy) > 0:
                return
            if math.isnan(energy):
                remedy = "keep each root or logarithm from 0, as in sqrt(maximum(x, 1e-12))"
                raise MsdmError(f"forward: its gradient is NaN for some stems; {remedy}")
        remedy = "leave out a step such as round or sign, and count its error as noise"
        raise MsdmError(f"forward: it has no gradient, so no sampler could follow y; {remedy}")

    def _gradient_energy(self, rms: float) -> Scalar:
        """Returns |A^T v|^2 for a random v, at random stems of this RMS."""
        with jax.ensure_compile_time_eval():
            x = rms * jax.random.normal(jax.random.key(0), self.shape)
            residual, _, transposed = linearise(self, x)
            probe = jax.random.normal(jax.random.key(1), residual.shape)
            return _energy(transposed(probe))

    def _is_linear(self) -> bool:
        """JAX can transpose a program only if every operation that x passes through is linear."""
        x = jax.ShapeDtypeStruct(self.shape, jnp.float32)
        try:
            transposed = jax.linear_transpose(self.residual, x)
            jax.eval_shape(transposed, jax.eval_shape(self.residual, x))
        except Exception:  # Each operation refuses in its own way.
            return False
        return True


Observed = Observation | Measurement


def linearise(
    observation: Observed, x: Stems
) -> tuple[Array, Callable[[Stems], Array], Callable[[Array], Stems]]:
    """Returns the residual y - A(x), and two functions: v -> A v, and r -> A^T r.

    In both, A is the operator's Jacobian at x. v is [stem, time], and r is like the residual.
    """
    residual, pull_back = jax.vjp(observation.residual, jnp.asarray(x, jnp.float32))
    push_forward = jax.linear_transpose(pull_back, residual)

    def apply(move: Stems) -> Array:
        return -push_forward((move,))[0]

    def transposed(error: Array) -> Stems:
        return -pull_back(error)[0]

    return residual, apply, transposed


def pull(observation: Observed, x: Stems) -> Stems:
    """Returns A^T (y - A(x)), which is minus the gradient of half the squared residual."""
    residual, _, transposed = linearise(observation, x)
    return transposed(residual)


def _cause(error: Exception) -> str:
    return f"{type(error).__name__}: {one_line(error)}"


def _energy(x: Array) -> Scalar:
    return jnp.sum(x * x)


def _is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)
