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
from msdm_jax.datasets.conditions import Vector, as_condition
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Kind, Sigma, Stems
from msdm_jax.diffusion.traced import Traced
from msdm_jax.errors import MsdmError
from msdm_jax.families.family import Conditioning
from msdm_jax.families.weights import (
    CustomNetwork,
    NetworkInputs,
    Weights,
    as_denoiser,
    build_network,
    inference_precision,
)
from msdm_jax.networks import layouts


@struct.dataclass
class TrainedDenoiser:
    """D(x, sigma), for x of [stem, time]. It is a pytree, so `jit` takes its weights as arguments.

    The rows of x are `stems`, or the fewer stems of `band`. If the network has learnt others, it is
    told that they are silent. `sigma` is one number, or with `stem_sigmas`, one for each stem.
    In stereo, a row holds the stem's left channel and then its right.
    """

    weights: Any  # for ISDM, stacked by stem; with no network, a function that is a pytree
    network: nn.Module | None = struct.field(pytree_node=False)
    stems: tuple[str, ...] = struct.field(pytree_node=False)
    learnt: tuple[str, ...] = struct.field(pytree_node=False)  # all of the network's stems
    band: tuple[str, ...] = struct.field(pytree_node=False, default=())
    aware: bool = struct.field(pytree_node=False, default=False)  # whether it takes a `kind`
    independent: bool = struct.field(pytree_node=False, default=False)  # whether it is ISDM
    stem_sigmas: bool = struct.field(pytree_node=False, default=False)
    channels: int = struct.field(pytree_node=False, default=1)
    condition_size: int = struct.field(pytree_node=False, default=0)
    hints: Conditioning = None  # further keyword arguments for the network
    weak_weights: Any = None  # from early in training

    @classmethod
    def of(
        cls, config: ConfigDict, weights: Weights, custom_network: CustomNetwork = None
    ) -> "TrainedDenoiser":
        """Returns the denoiser of a config's network, with these weights."""
        network = build_network(config, inference_precision(config), custom_network=custom_network)
        stems = model_stems(config)
        return cls(
            weights=weights,
            network=network,
            stems=stems,
            learnt=stems,
            band=() if config.data.target else tuple(config.data.default_stems),
            **NetworkInputs.of(config)._asdict(),
        )

    @classmethod
    def of_function(cls, denoise: Callable[..., Stems], stems: Sequence[str]) -> "TrainedDenoiser":
        """Wraps a function. If it is a pytree, its arrays stay arguments of what is compiled."""
        weak = getattr(denoise, "weak", None)
        return cls(
            weights=Traced.of(denoise),
            network=None,
            stems=tuple(stems),
            learnt=tuple(stems),
            stem_sigmas=getattr(denoise, "stem_sigmas", False),
            weak_weights=None if weak is None else Traced.of(weak),
        )

    @property
    def weak(self) -> "TrainedDenoiser | None":
        """The denoiser that guidance moves away from, if there is one.

        With a condition, it is the unconditioned denoiser, which makes the guidance classifier-free
        (Ho and Salimans 2022). Otherwise it has the weights from early in training.
        """
        if self.condition_size and self.hints:
            return dataclasses.replace(self, hints=None)
        if self.weak_weights is None:
            return None
        return dataclasses.replace(self, weights=self.weak_weights, weak_weights=None)

    def following(self, hints: Conditioning) -> "TrainedDenoiser":
        """Returns the denoiser with this conditioning, such as a song's beats and chords."""
        return dataclasses.replace(self, hints=hints)

    def conditioned(self, condition: Vector) -> "TrainedDenoiser":
        """Returns the denoiser with this vector as its condition."""
        if not self.condition_size:
            raise MsdmError("condition: this model was trained on tracks with no condition.npy")
        vector = as_condition("condition", condition)
        if len(vector) != self.condition_size:
            raise MsdmError(
                f"condition: must have {self.condition_size} numbers, as in training,"
                f" not {len(vector)}"
            )
        return self.following({"condition": vector})

    def stems_of(self, shape: tuple[int, ...]) -> tuple[str, ...]:
        """Returns the stems that an x of this shape holds."""
        for stems in (self.stems, self.band):
            if stems and shape[:-1] == (len(stems),) and shape[-1] % self.channels == 0:
                return stems
        time = "time" if self.channels == 1 else "2 * time, with the channels end to end"
        raise MsdmError(f"x: must be [{len(self.stems)}, {time}], not {list(shape)}")

    def __call__(self, x: Stems, sigma: Sigma | float, kind: Kind | None = None) -> Stems:
        x = jnp.asarray(x, jnp.float32)
        stems = self.stems_of(x.shape)
        # An infinite sigma stays a plain float, so that a network can skip what only noise needs.
        if not (isinstance(sigma, float) and sigma >= INFINITE_SIGMA):
            sigma = jnp.asarray(sigma, jnp.float32)
            self._check_sigma(sigma.shape, len(stems))
        if self.independent:
            return self._apply_to_each_stem(x, sigma)
        if stems == self.learnt:
            return self._apply(self.weights, x, sigma, kind)
        return self._apply_to_subset(stems, x, sigma, kind)

    def _apply_to_each_stem(self, x: Stems, sigma: Sigma | float) -> Stems:
        """Runs ISDM's networks in turn.

        Under `vmap`, their convolutions would be grouped, and have no gradient.
        """
        by_stem = self.weights, x[:, None], jnp.broadcast_to(sigma, len(x))
        # Without the checkpoint, a gradient would keep every network's activations at once.
        apply_one = jax.checkpoint(lambda arguments: self._apply(*arguments))
        return jax.lax.map(apply_one, by_stem)[:, 0]

    def _apply_to_subset(
        self, stems: Sequence[str], x: Stems, sigma: Sigma | float, kind: Kind | None
    ) -> Stems:
        """Runs the network on some of its stems, with the others given as silence."""
        rows = np.array([self.learnt.index(stem) for stem in stems])
        kind = kind or Kind.nothing(len(x))
        given = jnp.ones(len(self.learnt), bool).at[rows].set(kind.given)
        all_stems = jnp.zeros((len(self.learnt), x.shape[1])).at[rows].set(x)
        return self._apply(self.weights, all_stems, sigma, Kind(given, kind.summed))[rows]

    def _check_sigma(self, shape: tuple[int, ...], stems: int) -> None:
        if shape not in ((), (stems,)):
            raise MsdmError(f"sigma: must be one number, or [{stems}], not {list(shape)}")
        if shape and not (self.stem_sigmas or self.independent or self.network is None):
            raise MsdmError(
                "sigma: must be one number for all stems, since this model was trained without"
                " loss.independent_share"
            )

    def _apply(
        self, weights: Any, x: Stems, sigma: Sigma | float, kind: Kind | None = None
    ) -> Stems:
        if self.network is None:
            return weights(x, sigma)
        inputs = NetworkInputs(self.aware, self.stem_sigmas, self.channels, self.condition_size)
        denoise = as_denoiser(self.network, layouts.as_stored(weights), inputs)
        return denoise(x, sigma, kind, **self.hints or {})
