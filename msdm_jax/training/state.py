"""Everything that a training step changes, and the optimizer that changes it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Int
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


def make_optimizer(config: ConfigDict) -> optax.GradientTransformation:
    """Returns AdamW or Muon, with the config's clipping, linear warm-up and linear decay."""
    settings = config.optimizer
    steps = config.train.steps

    def learning_rate(step: Int[Array, ""]) -> Array:
        warmup = (step + 1) / max(settings.warmup_steps, 1)
        decay = (steps - step) / max(settings.decay_share * steps, 1)
        return settings.learning_rate * jnp.minimum(jnp.minimum(warmup, decay), 1)

    if settings.name == "muon":
        update = muon(
            settings.flatten_kernels,
            learning_rate=learning_rate,
            beta=settings.beta1,
            weight_decay=settings.weight_decay,
            adam_b1=settings.beta1,
            adam_b2=settings.beta2,
            consistent_rms=0.2,  # so that one rate suits both its matrices and its Adam part
        )
    else:
        update = optax.adamw(
            learning_rate, settings.beta1, settings.beta2, weight_decay=settings.weight_decay
        )
    clip = optax.clip_by_global_norm(settings.clip_norm) if settings.clip_norm else optax.identity()
    return optax.chain(clip, update)


def initial_state(weights: Weights, config: ConfigDict) -> TrainState:
    """Returns the state before the first step."""
    return TrainState(
        step=jnp.zeros((), jnp.int32),
        weights=weights,
        average=weights,
        optimizer=make_optimizer(config).init(weights),
    )
