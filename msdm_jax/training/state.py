"""Everything that a training step changes, and the optimizer that changes it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Int, PyTree
from ml_collections import ConfigDict
from optax.contrib import MuonDimensionNumbers

from msdm_jax.weights import Weights


class TrainState(NamedTuple):
    step: Int[Array, ""]
    weights: Weights
    average: Weights  # the exponential moving average, which inference uses
    optimizer: optax.OptState
    teacher: Any = None  # a frozen denoiser, which is not saved


def make_optimizer(config: ConfigDict) -> optax.GradientTransformation:
    settings, steps = config.optimizer, config.train.steps

    def rate(step: Int[Array, ""]) -> Array:
        warmup = (step + 1) / max(settings.warmup_steps, 1)
        decay = (steps - step) / max(settings.decay_share * steps, 1)
        return settings.learning_rate * jnp.minimum(jnp.minimum(warmup, decay), 1)

    if settings.name == "muon":
        update = optax.contrib.muon(
            rate,
            beta=settings.beta1,
            weight_decay=settings.weight_decay,
            adam_b1=settings.beta1,
            adam_b2=settings.beta2,
            muon_weight_dimension_numbers=_as_matrices if settings.flatten_kernels else None,
            consistent_rms=0.2,  # so that one rate suits both its matrices and its Adam part
        )
    else:
        update = optax.adamw(
            rate, settings.beta1, settings.beta2, weight_decay=settings.weight_decay
        )
    clip = optax.clip_by_global_norm(settings.clip_norm) if settings.clip_norm else optax.identity()
    return optax.chain(clip, update)


def _as_matrices(weights: Weights) -> PyTree[MuonDimensionNumbers | None]:
    """A kernel's last axis is its outputs, and the others are its inputs. Adam takes vectors."""

    def axes(weight: Array) -> MuonDimensionNumbers | None:
        return MuonDimensionNumbers(tuple(range(weight.ndim - 1)), -1) if weight.ndim > 1 else None

    return jax.tree.map(axes, weights)


def initial_state(weights: Weights, config: ConfigDict) -> TrainState:
    return TrainState(
        jnp.zeros((), jnp.int32), weights, weights, make_optimizer(config).init(weights)
    )
