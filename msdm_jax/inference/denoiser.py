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

from msdm_jax.config import model_stems, takes_cues
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Kind, Scalar, Stems
from msdm_jax.diffusion.traced import Traced
from msdm_jax.errors import MsdmError
from msdm_jax.networks import layouts
from msdm_jax.networks.build import Own, Weights, as_denoiser, build_network
from msdm_jax.songs.music.cues import Cues


@struct.dataclass
class TrainedDenoiser:
    """D(x, sigma), for x of [stem, time]. It is a pytree, so `jit` takes its weights as arguments.

    A network may know more stems than `stems`. It is then told that the others are silent.
    """

    weights: Any  # for ISDM, stacked by stem; with no network, a function that is a pytree
    network: nn.Module | None = struct.field(pytree_node=False)
    stems: tuple[str, ...] = struct.field(pytree_node=False)
    learnt: tuple[str, ...] = struct.field(pytree_node=False)  # all of the network's stems
    aware: bool = struct.field(pytree_node=False)  # of observations, so it takes a `kind`
    cued: bool = struct.field(pytree_node=False)  # whether it can follow a beat and chords
    independent: bool = struct.field(pytree_node=False, default=False)
    cues: Cues | None = None

    @classmethod
    def of(cls, config: ConfigDict, weights: Weights, own: Own = None) -> "TrainedDenoiser":
        network = build_network(config, config.inference.precision, own=own)
        stems, aware = model_stems(config), config.network.observation_aware
        return cls(weights, network, stems, stems, aware, aware and takes_cues(config))

    @classmethod
    def of_function(cls, denoise: Callable[..., Stems], stems: Sequence[str]) -> "TrainedDenoiser":
        """If `denoise` is a pytree, its arrays stay arguments of whatever is compiled."""
        return cls(Traced.of(denoise), None, tuple(stems), tuple(stems), aware=False, cued=False)

    def following(self, cues: Cues) -> "TrainedDenoiser":
        return dataclasses.replace(self, cues=cues)

    def __call__(self, x: Stems, sigma: Scalar | float, kind: Kind | None = None) -> Stems:
        x = jnp.asarray(x, jnp.float32)
        if x.ndim != 2 or len(x) != len(self.stems):
            raise MsdmError(f"x: must be [{len(self.stems)}, time], not {list(x.shape)}")
        if not (isinstance(sigma, float) and sigma >= INFINITE_SIGMA):
            sigma = jnp.asarray(sigma, jnp.float32)
        if self.independent:
            alone = jax.vmap(lambda weights, stem: self._apply(weights, stem[None], sigma, None))
            return alone(self.weights, x)[:, 0]
        if self.stems == self.learnt:
            return self._apply(self.weights, x, sigma, kind)
        rows = np.array([self.learnt.index(stem) for stem in self.stems])
        given, summed = kind or Kind.nothing(len(x))
        kind = Kind(jnp.ones(len(self.learnt), bool).at[rows].set(given), summed)
        x = jnp.zeros((len(self.learnt), x.shape[1])).at[rows].set(x)
        return self._apply(self.weights, x, sigma, kind)[rows]

    def _apply(self, weights: Any, x: Stems, sigma: Scalar | float, kind: Kind | None) -> Stems:
        if self.network is None:
            return weights(x, sigma)
        cues = {} if self.cues is None else {"cues": self.cues}
        denoise = as_denoiser(self.network, layouts.as_stored(weights), self.aware)
        return denoise(x, sigma, kind, **cues)
