"""Everything that a training step changes, and the optimizer that changes it."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int
from ml_collections import ConfigDict

from msdm_jax.families.weights import Weights
from msdm_jax.training.muon import muon


class TrainState(NamedTuple):
    """The state of a run. Every device holds a copy."""

    step: Int[Array, ""]
    weights: Weights
    average: Weights  # the exponential moving average, which inference uses
    optimizer: optax.OptState
    teacher: Any = None  # a frozen denoiser, which is not saved


def learning_rate(config: ConfigDict, step: Int[Array, ""] | int) -> Float[Array, ""]:
    """Returns the rate after this many steps, with the config's linear warm-up and decay."""
    settings = config.optimizer
    steps = config.train.steps
    warmup = (step + 1) / max(settings.warmup_steps, 1)
    decay = (steps - step) / max(settings.decay_share * steps, 1)
    return settings.learning_rate * jnp.minimum(jnp.minimum(warmup, decay), 1)


def make_optimizer(config: ConfigDict) -> optax.GradientTransformation:
    """Returns AdamW or Muon, with the config's clipping and schedule."""
    settings = config.optimizer
    schedule = functools.partial(learning_rate, config)
    if settings.name == "muon":
        update = muon(
            settings.flatten_kernels,
            learning_rate=schedule,
            beta=settings.beta1,
            weight_decay=settings.weight_decay,
            adam_b1=settings.beta1,
            adam_b2=settings.beta2,
            consistent_rms=0.2,  # so that one rate suits both its matrices and its Adam part
        )
    else:
        update = optax.adamw(
            schedule, settings.beta1, settings.beta2, weight_decay=settings.weight_decay
        )
    clip = optax.clip_by_global_norm(settings.clip_norm) if settings.clip_norm else optax.identity()
    return optax.chain(clip, update)


def master_weights(weights: Weights) -> Weights:
    """Returns the weights in at least 32 bits. In 16, rounding would swallow small updates."""
    return jax.tree.map(lambda w: w.astype(jnp.promote_types(w.dtype, jnp.float32)), weights)


def cast_like(weights: Weights, like: Weights) -> Weights:
    """Returns master weights in the types of `like`, which are those that the network declares."""
    return jax.tree.map(lambda weight, other: weight.astype(other.dtype), weights, like)


def initial_state(weights: Weights, config: ConfigDict) -> TrainState:
    """Returns the state before the first step."""
    weights = master_weights(weights)
    return TrainState(
        step=jnp.zeros((), jnp.int32),
        weights=weights,
        average=weights,
        optimizer=make_optimizer(config).init(weights),
    )
