"""A product with a hand-written gradient, which `jax.jvp` can still pass through.

`jax.custom_vjp` forbids forward mode. Here the tangent is a primitive of its own: evaluating it
applies the product rule, and transposing it, as `jax.grad` does, calls the hand-written gradient.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Product = Callable[[Array, Array], Array]
Gradient = Callable[[Array, Array, Array], tuple[Array, Array]]


def with_gradient(
    product: Product, gradient: Gradient, keep: Callable[[Array], Array] = lambda x: x
) -> Product:
    """Returns `product`, with `gradient` as its backward pass.

    Args:
        product: A function of (x, w) that is linear in each.
        gradient: Takes (keep(x), w, g), and returns the gradients of x and of w. It takes a batch
            of x and of g, so that one product can sum w's gradient over it. A gradient for each
            example would be as large as w, and adding those up is slow.
        keep: Turns x into what is saved for the backward pass.
    """
    function = jax.custom_jvp(product)

    def jvp(operands: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
        # These are the operands that have a tangent: 0 for x, and 1 for w.
        active = tuple(i for i in (0, 1) if not isinstance(tangents[i], SymbolicZero))

        def pushforward(x: Array, w: Array, *active_tangents: Array) -> Array:
            terms = [
                function(tangent, w) if operand == 0 else function(x, tangent)
                for operand, tangent in zip(active, active_tangents, strict=True)
            ]
            return functools.reduce(jax.lax.add, terms)

        def pullback(x: Array, w: Array, g: Array) -> list[Array]:
            x_batch = x.reshape(-1, *x.shape[-2:])
            g_batch = g.reshape(-1, *g.shape[-2:])
            x_gradient, w_gradient = gradient(x_batch, w, g_batch)
            gradients = x_gradient.reshape(x.shape), w_gradient
            return [gradients[i] for i in active]

        x, w = operands
        y = function(x, w)
        y_tangent = _tangent.bind(
            keep(x),
            w,
            *[tangents[i] for i in active],
            pushforward=pushforward,
            pullback=pullback,
            active=active,
            output_type=jax.typeof(y),
        )
        return y, y_tangent

    function.defjvp(jvp, symbolic_zeros=True)
    return function


# The primitive's rules follow. Its arrays are x, w, and the tangents of the active operands.


def _evaluate(*arrays: Array, pushforward: Callable[..., Array], **_: Any) -> Array:
    return pushforward(*arrays)


def _jvp(arrays: Sequence[Array], tangents: Sequence[Any], pushforward: Any, **_: Any) -> Any:
    dense_tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(pushforward, tuple(arrays), dense_tangents)


def _transpose(g: Any, x: Array, w: Array, *_: Any, pullback: Any, **__: Any) -> list[Any]:
    return [None, None, *pullback(x, w, ad.instantiate_zeros(g))]


def _batch(
    arrays: Sequence[Array],
    axes: Sequence[int | None],
    pushforward: Any,
    pullback: Any,
    active: tuple[int, ...],
    output_type: Any,
) -> tuple[Array, int]:
    """The rule for `jax.vmap`. It moves every batch axis to the front."""
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    arrays = [jnp.moveaxis(array, axis, 0) if axis else array for array, axis in pairs]
    in_axes = tuple(None if axis is None else 0 for axis in axes)

    def pullback_by_example(x: Array, w: Array, g: Array) -> list[Array]:
        """An operand that the whole batch shares gets the sum of the examples' gradients."""
        gradients = jax.vmap(pullback, (*in_axes[:2], 0))(x, w, g)
        return [
            gradient.sum(0) if axis is None else gradient
            for gradient, axis in zip(gradients, in_axes[2:], strict=True)
        ]

    # The hand-written gradient takes a batch itself, if that has many x and one w.
    only_x_is_batched = in_axes == tuple(0 if i == 0 else None for i in (0, 1, *active))
    result = _tangent.bind(
        *arrays,
        pushforward=jax.vmap(pushforward, in_axes),
        pullback=pullback if only_x_is_batched else pullback_by_example,
        active=active if only_x_is_batched else (),
        output_type=output_type.update(shape=(size, *output_type.shape)),
    )
    return result, 0


_tangent = Primitive("bilinear_tangent")
_tangent.def_impl(_evaluate)
_tangent.def_abstract_eval(lambda *_, output_type, **__: output_type)
mlir.register_lowering(_tangent, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_tangent] = _jvp
ad.primitive_transposes[_tangent] = _transpose
batching.primitive_batchers[_tangent] = _batch
