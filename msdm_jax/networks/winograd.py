"""Winograd's minimal filtering (see Lavin and Gray 2016), for y[t] = sum of x[t + i] @ taps[i].

It gets 4 outputs from 6 matrix products where 3 taps would need 12, and from 5 where 2 taps would
need 8. Throughout, x is one tile longer than y.
"""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Signal = Float[Array, "time channel"]
Product = Callable[[Array, Array], Array]

TILE = 4
_POINTS = (0, 1, -1, 2, -2)  # where the polynomials are evaluated, and at infinity


def correlate(x: Signal, taps: Sequence[Array], product: Product) -> Signal:
    size = TILE + len(taps) - 1
    pairs = zip(_transform_input(x, size), _apply(_powers(size, len(taps)), taps), strict=True)
    outputs = _apply(_powers(size, TILE).T, [product(*pair) for pair in pairs])
    return jnp.stack(outputs, axis=1).reshape(len(x) - TILE, -1)


def gradient_of_taps(x: Signal, g: Signal, count: int, product: Product) -> list[Array]:
    """Given the gradient g of y. `product` must contract the rows of both its operands."""
    size, tiles = TILE + count - 1, g.reshape(-1, TILE, g.shape[1])
    outputs = _apply(_powers(size, TILE), [tiles[:, i] for i in range(TILE)])
    pairs = zip(_transform_input(x, size), outputs, strict=True)
    return _apply(_powers(size, count).T, [product(*pair) for pair in pairs])


def _transform_input(x: Signal, size: int) -> list[Array]:
    tiles = x.reshape(-1, TILE, x.shape[1])
    samples = [tiles[i // TILE :][: len(tiles) - 1, i % TILE] for i in range(size)]
    return _apply(np.linalg.inv(_powers(size, size)).T, samples)


def _powers(size: int, count: int) -> Float[np.ndarray, "size count"]:
    return np.vstack([np.vander(_POINTS[: size - 1], count, increasing=True), np.eye(count)[-1]])


def _apply(matrix: np.ndarray, terms: Sequence[Array]) -> list[Array]:
    """A small matrix times a list of arrays, written out so that XLA fuses it."""

    def row(weights: list[float]) -> Array:
        pairs = zip(weights, terms, strict=True)
        return functools.reduce(jnp.add, [w * term.astype(jnp.float32) for w, term in pairs if w])

    return [row(weights) for weights in matrix.round(12).tolist()]
