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
    """Returns y: transforms x and the taps, multiplies them at each point, and transforms back."""
    points = TILE + len(taps) - 1
    inputs = _transform_input(x, points)
    kernels = _combine(_vandermonde(points, len(taps)), taps)
    products = jax.vmap(product)(inputs, kernels)
    tiles = _combine(_vandermonde(points, TILE).T, products, axis=1)
    return tiles.reshape(len(x) - TILE, -1)


def gradient_of_taps(x: Signal, g: Signal, count: int, product: Product) -> Taps:
    """Returns the gradient of `count` taps, given the gradient g of y.

    `product` must contract the rows of both its operands.
    """
    points = TILE + count - 1
    tiles = g.reshape(-1, TILE, g.shape[1])
    outputs = _combine(_vandermonde(points, TILE), (tiles[:, i] for i in range(TILE)))
    inputs = _transform_input(x, points)
    products = jax.vmap(product)(inputs, outputs)
    return _combine(_vandermonde(points, count).T, products)


def _transform_input(x: Signal, points: int) -> Float[Array, "point tile channel"]:
    """Applies the input transform to the `points` samples that each tile of y reads."""
    tiles = x.reshape(-1, TILE, x.shape[1])
    samples = (tiles[i // TILE :][: len(tiles) - 1, i % TILE] for i in range(points))
    transform = np.linalg.inv(_vandermonde(points, points)).T
    return _combine(transform, samples)


def _vandermonde(points: int, count: int) -> Float[np.ndarray, "point count"]:
    """Returns the matrix that evaluates a polynomial of `count` coefficients at the points."""
    finite = np.vander(_POINTS[: points - 1], count, increasing=True)
    at_infinity = np.eye(count)[-1]
    return np.vstack([finite, at_infinity])


def _combine(matrix: np.ndarray, terms: Iterable[Array], axis: int = 0) -> Array:
    """Returns a weighted sum of the terms for each row of `matrix`, stacked on `axis`.

    It is written term by term, so that XLA makes it one loop.
    """
    shape = [-1 if i == axis else 1 for i in range(3)]
    columns = matrix.T.round(12).astype(np.float32)
    weighted = (
        column.reshape(shape) * jnp.expand_dims(term, axis)
        for column, term in zip(columns, terms, strict=True)
    )
    return functools.reduce(jnp.add, weighted)
