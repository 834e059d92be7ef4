"""Winograd's minimal filtering (see Lavin and Gray 2016), for y[t] = sum of x[t + i] @ taps[i].

It gets 4 outputs from 6 matrix products where 3 taps would need 12, and from 5 where 2 taps would
need 8. Throughout, x is one tile longer than y, and `product` multiplies two matrices.
"""

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Signal = Float[Array, "time channel"]
Taps = Float[Array, "tap in out"]
Product = Callable[[Array, Array], Array]

TILE = 4
_POINTS = (0, 1, -1, 2, -2)  # where the polynomials are evaluated, and at infinity


def correlate(x: Signal, taps: Taps, product: Product) -> Signal:
    size = TILE + len(taps) - 1
    products = jax.vmap(product)(_transform_input(x, size), _mix(_powers(size, len(taps)), taps))
    return _mix(_powers(size, TILE).T, products, axis=1).reshape(len(x) - TILE, -1)


def gradient_of_taps(x: Signal, g: Signal, count: int, product: Product) -> Taps:
    """Given the gradient g of y. `product` must contract the rows of both its operands."""
    size, tiles = TILE + count - 1, g.reshape(-1, TILE, g.shape[1])
    outputs = _mix(_powers(size, TILE), (tiles[:, i] for i in range(TILE)))
    return _mix(_powers(size, count).T, jax.vmap(product)(_transform_input(x, size), outputs))


def _transform_input(x: Signal, size: int) -> Float[Array, "size tile channel"]:
    tiles = x.reshape(-1, TILE, x.shape[1])
    samples = (tiles[i // TILE :][: len(tiles) - 1, i % TILE] for i in range(size))
    return _mix(np.linalg.inv(_powers(size, size)).T, samples)


def _powers(size: int, count: int) -> Float[np.ndarray, "size count"]:
    return np.vstack([np.vander(_POINTS[: size - 1], count, increasing=True), np.eye(count)[-1]])


def _mix(matrix: np.ndarray, terms: Iterable[Array], axis: int = 0) -> Array:
    """A sum of the terms for each row of `matrix`, stacked on `axis`. XLA makes it one loop."""
    shape = [-1 if i == axis else 1 for i in range(3)]
    pairs = zip(matrix.T.round(12).astype(np.float32), terms, strict=True)
    return functools.reduce(
        jnp.add, (column.reshape(shape) * jnp.expand_dims(term, axis) for column, term in pairs)
    )
