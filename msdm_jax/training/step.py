"""One training step, and the loss, as one device sees them. `parallel.map_shares` runs them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, Bool, Int
from ml_collections import ConfigDict

from msdm_jax import families
from msdm_jax.datasets.loader import Batch
from msdm_jax.devices import parallel
from msdm_jax.diffusion.observation import Scalar, Stems
from msdm_jax.errors import MsdmError
from msdm_jax.families.weights import (
    CustomNetwork,
    Weights,
    as_denoiser,
    build_network,
    takes_stem_sigmas,
)
from msdm_jax.training.state import TrainState, make_optimizer

Figures = dict[str, Scalar]  # "loss", and whatever else is logged
Share = tuple[Batch, Bool[Array, " share"]]  # and whether this host has been asked to stop

STOP = "(stop)"  # a figure above 0 if any host was asked to stop, so that all do at the same step
_DROPOUT = 2**31  # is folded into an example's key, far from what a loss would fold in


class CustomParts(NamedTuple):
    """What the user supplies in place of the config's."""

    network: CustomNetwork = None
    loss: Callable[..., Any] | None = None  # (key, denoise, stems)
    teacher: Callable[..., Stems] | None = None


NO_PARTS = CustomParts()


@dataclasses.dataclass(frozen=True, eq=False)
class Denoise:
    """What a loss gets. Calling it applies the weights that are being trained."""

    student: Callable[..., Stems]
    average: Callable[..., Stems]  # applies their moving average
    teacher: Callable[..., Stems]
    step: Int[Array, ""]  # how many steps have been taken

    def __call__(self, *arguments: Any, **hints: Any) -> Stems:
        return self.student(*arguments, **hints)


def figures_of(answer: Any) -> Figures:
    """Names what a loss has returned: its value, alone or with further figures."""
    with_figures = isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], Mapping)
    figures = {**answer[1], "loss": answer[0]} if with_figures else {"loss": answer}
    for name, value in figures.items():
        if getattr(value, "shape", None) != () and (name == "loss" or not jnp.isscalar(value)):
            given = f"shape {list(value.shape)}" if hasattr(value, "shape") else f"{value!r:.60}"
            raise MsdmError(f"loss: must return one number for {name!r}, in JAX, not {given}")
    return {str(name): jnp.asarray(value, jnp.float32) for name, value in figures.items()}


def make_loss(
    config: ConfigDict, own: CustomParts, dropout: bool
) -> Callable[[Weights, TrainState, Batch], tuple[Scalar, Figures]]:
    """An example's noise depends on its number alone, not on the device that gets it."""
    network = build_network(config, config.train.precision, config.train.remat, own.network)
    denoiser = functools.partial(
        as_denoiser,
        network,
        aware=config.network.observation_aware,
        stem_sigmas=takes_stem_sigmas(config),
    )
    recipe = families.recipe(config)

    def loss(weights: Weights, state: TrainState, batch: Batch) -> tuple[Scalar, Figures]:
        def example(one: Any) -> Figures:
            key = jax.random.fold_in(jax.random.key(config.train.seed), one.number)
            student = denoiser(weights, key=jax.random.fold_in(key, _DROPOUT) if dropout else None)
            teacher = _no_teacher if state.teacher is None else state.teacher.unwrap()
            denoise = Denoise(student, denoiser(state.average), teacher, state.step)
            if own.loss is not None:
                return figures_of(own.loss(key, denoise, one.stems))
            return figures_of(recipe.loss(key, denoise, one.stems, **one.extras or {}))

        if len(batch.stems) == 1:  # An axis of one costs a CPU needless transposes.
            figures = example(jax.tree.map(lambda x: x[0], batch))
        else:
            figures = jax.tree.map(jnp.mean, jax.vmap(example)(batch))
        return figures["loss"], figures

    return loss


def make_step(
    config: ConfigDict, own: CustomParts = NO_PARTS
) -> Callable[[TrainState, Share], tuple[TrainState, Figures]]:
    optimizer, parts = make_optimizer(config), config.train.accumulate
    recipe = families.recipe(config)
    gradient_of = jax.grad(make_loss(config, own, dropout=True), has_aux=True)

    def accumulate(state: TrainState, batch: Batch) -> tuple[Weights, Figures]:
        differentiate = functools.partial(gradient_of, state.weights, state)
        if parts == 1:
            return recipe.run(differentiate, batch)

        def add(total: Weights, part: Batch) -> tuple[Weights, Figures]:
            gradient, figures = recipe.run(differentiate, part)
            return jax.tree.map(lambda a, b: a + b / parts, total, gradient), figures

        split = jax.tree.map(lambda x: x.reshape(parts, -1, *x.shape[1:]), batch)
        gradient, figures = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, state.weights), split)
        return gradient, jax.tree.map(jnp.mean, figures)

    def step(state: TrainState, share: Share) -> tuple[TrainState, Figures]:
        batch, stop = share
        gradient, figures = parallel.mean(accumulate(state, batch))
        gradient = jax.lax.platform_dependent(gradient, cpu=lambda g: g, default=_row_major)
        updates, optimizer_state = optimizer.update(gradient, state.optimizer, state.weights)
        weights = optax.apply_updates(state.weights, updates)
        decay = jnp.minimum(config.optimizer.ema, state.step / (state.step + 9))
        average = optax.incremental_update(weights, state.average, 1 - decay)
        # As products, since XLA would write out every square before it summed them.
        norm = jnp.sqrt(sum(jnp.vdot(g, g) for g in jax.tree.leaves(gradient)))
        figures |= {"gradient_norm": norm, STOP: parallel.mean(stop.mean())}
        return TrainState(state.step + 1, weights, average, optimizer_state, state.teacher), figures

    return step


def _row_major(gradient: Weights) -> Weights:
    """Left in cuDNN's layout, it would have the whole state transposed to match, and back again."""
    return jax.tree.map(lambda g: with_layout_constraint(g, Layout(tuple(range(g.ndim)))), gradient)


def _no_teacher(*_: Any) -> Stems:
    raise MsdmError("loss: calls denoise.teacher, so give one: train(config, teacher=...)")
