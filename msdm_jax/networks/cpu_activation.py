"""The step between a group norm and a convolution, in a form that a CPU runs in vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.networks import folding
from msdm_jax.networks.staging import stage

Signal = Float[Array, "time channel"]
Activation = Callable[[Array], Array]

_WIDTH = 64  # channels


class Affine(NamedTuple):
    """The map `(x - centre) * scale + shift`, with numbers for each channel."""

    centre: Float[Array, " channel"]
    scale: Float[Array, " channel"]
    shift: Float[Array, " channel"]

    def __call__(self, x: Signal) -> Signal:
        return (x - self.centre) * self.scale + self.shift


def activate(x: Signal, affine: Affine, activation: Activation) -> Signal:
    """Returns `activation(affine(x))`.

    Outside a stage, XLA would work out the map's numbers again for every sample, in a scalar loop.
    """
    length, channels = x.shape
    fold = folding.factor(length, channels, _WIDTH)
    rows = x.reshape(length // fold, -1)
    tiled = Affine(*(jnp.tile(numbers, fold) for numbers in affine))
    activated = stage(lambda rows, affine: activation(affine(rows)), rows, tiled)
    return activated.reshape(x.shape)
