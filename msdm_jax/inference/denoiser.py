"""A trained network as a prior: one joint network (MSDM), or one network a stem (ISDM)."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from ml_collections import ConfigDict

from msdm_jax.config import model_stems
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Kind, Scalar, Stems
from msdm_jax.diffusion.traced import Traced
from msdm_jax.errors import MsdmError
from msdm_jax.family import Hints
from msdm_jax.networks import layouts
from msdm_jax.weights import Own, Weights, as_denoiser, build_network


@struct.dataclass
class TrainedDenoiser:
    """D(x, sigma), for x of [stem, time]. It is a pytree, so `jit` takes its weights as arguments.

    The rows of x are `stems`, or the fewer stems of `band`. If the network has learnt others, it is
    told that they are silent.
    """

    weights: Any  # for ISDM, stacked by stem; with no network, a function that is a pytree
    network: nn.Module | None = struct.field(pytree_node=False)
    stems: tuple[str, ...] = struct.field(pytree_node=False)
    learnt: tuple[str, ...] = struct.field(pytree_node=False)  # all of the network's stems
    band: tuple[str, ...] = struct.field(pytree_node=False, default=())
    aware: bool = struct.field(pytree_node=False, default=False)  # whether it takes a `kind`
    independent: bool = struct.field(pytree_node=False, default=False)
    hints: Hints = None

    @classmethod
    def of(cls, config: ConfigDict, weights: Weights, own: Own = None) -> "TrainedDenoiser":
        network = build_network(config, config.inference.precision, own=own)
        stems = model_stems(config)
        band = () if config.data.target else tuple(config.data.default_stems)
        return cls(weights, network, stems, stems, band, config.network.observation_aware)

    @classmethod
    def of_function(cls, denoise: Callable[..., Stems], stems: Sequence[str]) -> "TrainedDenoiser":
        """If `denoise` is a pytree, its arrays stay arguments of whatever is compiled."""
        return cls(Traced.of(denoise), None, tuple(stems), tuple(stems))

    def following(self, hints: Hints) -> "TrainedDenoiser":
        return dataclasses.replace(self, hints=hints)

    def stems_of(self, shape: tuple[int, ...]) -> tuple[str, ...]:
        """Returns the stems that an x of this shape holds."""
        for stems in filter(None, (self.stems, self.band)):
            if shape[:-1] == (len(stems),):
                return stems
        raise MsdmError(f"x: must be [{len(self.stems)}, time], not {list(shape)}")

    def __call__(self, x: Stems, sigma: Scalar | float, kind: Kind | None = None) -> Stems:
        x = jnp.asarray(x, jnp.float32)
        stems = self.stems_of(x.shape)
        if not (isinstance(sigma, float) and sigma >= INFINITE_SIGMA):
            sigma = jnp.asarray(sigma, jnp.float32)
        if self.independent:  # Under `vmap`, convolutions would be grouped, and have no gradient.
            pairs = self.weights, x[:, None]
            return jax.lax.map(lambda pair: self._apply(pair[0], pair[1], sigma), pairs)[:, 0]
        if stems == self.learnt:
            return self._apply(self.weights, x, sigma, kind)
        rows = np.array([self.learnt.index(stem) for stem in stems])
        given, summed = kind or Kind.nothing(len(x))
        kind = Kind(jnp.ones(len(self.learnt), bool).at[rows].set(given), summed)
        x = jnp.zeros((len(self.learnt), x.shape[1])).at[rows].set(x)
        return self._apply(self.weights, x, sigma, kind)[rows]

    def _apply(
        self, weights: Any, x: Stems, sigma: Scalar | float, kind: Kind | None = None
    ) -> Stems:
        if self.network is None:
            return weights(x, sigma)
        denoise = as_denoiser(self.network, layouts.as_stored(weights), self.aware)
        return denoise(x, sigma, kind, **self.hints or {})
