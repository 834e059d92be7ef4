"""One training step, and the loss, as one device sees them. `parallel.map_shares` runs them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, Bool, Int, PRNGKeyArray
from ml_collections import ConfigDict

from msdm_jax.datasets.loader import Batch
from msdm_jax.devices import parallel
from msdm_jax.diffusion.observation import Condition, Scalar, Stems
from msdm_jax.errors import MsdmError
from msdm_jax.families import family_of
from msdm_jax.families.weights import (
    CustomNetwork,
    NetworkInputs,
    Weights,
    as_denoiser,
    build_network,
    weight_shapes,
)
from msdm_jax.training.state import TrainState, cast_like, make_optimizer

Figures = dict[str, Scalar]  # "loss", and whatever else is logged
# One device's examples, and beside each, whether its host has been asked to stop.
Share = tuple[Batch, Bool[Array, " share"]]

STOP = "(stop)"  # a figure above 0 if any host was asked to stop, so that all do at the same step
_DROPOUT = 2**31  # Folded into an example's key, it is far from what a loss would fold in.
_DROP_CONDITION = _DROPOUT + 1


class CustomParts(NamedTuple):
    """The parts that the user supplies in place of the config's."""

    network: CustomNetwork = None
    loss: Callable[..., Any] | None = None  # (key, denoise, stems)
    teacher: Callable[..., Stems] | None = None


NO_PARTS = CustomParts()


@dataclasses.dataclass(frozen=True, eq=False)
class Denoise:
    """The `denoise` argument of a loss. Calling it applies the weights that are being trained."""

    student: Callable[..., Stems]
    average: Callable[..., Stems]  # applies their moving average
    teacher: Callable[..., Stems]
    step: Int[Array, ""]  # how many steps have been taken
    condition: Condition | None = None  # the example's, which is zeros if it has been dropped

    def conditioned(self, condition: Condition) -> "Denoise":
        """Returns it with this condition for each denoiser, unless a call gives another."""
        teacher: Any = self.teacher
        if getattr(teacher, "condition_size", 0) == len(condition):
            teacher = teacher.following({"condition": condition})
        return Denoise(
            student=functools.partial(self.student, condition=condition),
            average=functools.partial(self.average, condition=condition),
            teacher=teacher,
            step=self.step,
            condition=condition,
        )

    def __call__(self, *arguments: Any, **conditioning: Any) -> Stems:
        return self.student(*arguments, **conditioning)


def figures_of(answer: Any) -> Figures:
    """Converts what a loss returns, `value` or `(value, figures)`, to a dict of scalars."""
    if isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], Mapping):
        loss, others = answer
        figures = {**others, "loss": loss}
    else:
        figures = {"loss": answer}
    return {str(name): _as_scalar(name, value) for name, value in figures.items()}


def _as_scalar(name: str, value: Any) -> Scalar:
    """The loss must be an array, to have a gradient. Other figures may be Python's numbers."""
    is_scalar_array = getattr(value, "shape", None) == ()
    if is_scalar_array or (name != "loss" and jnp.isscalar(value)):
        return jnp.asarray(value, jnp.float32)
    given = f"shape {list(value.shape)}" if hasattr(value, "shape") else f"{value!r:.60}"
    raise MsdmError(f"loss: must return one number for {name!r}, in JAX, not {given}")


def make_loss(
    config: ConfigDict, custom: CustomParts, dropout: bool
) -> Callable[[Weights, TrainState, Batch], tuple[Scalar, Figures]]:
    """Returns `loss(weights, state, batch)`, which gives the batch's mean loss and figures.

    An example's noise depends on its number alone, not on the device that gets it.
    """
    network = build_network(config, config.train.precision, config.train.remat, custom.network)
    recipe = family_of(config).recipe()
    declared = None if custom.network is None else weight_shapes(config, custom.network)

    def denoiser(weights: Weights, key: PRNGKeyArray | None = None) -> Callable[..., Stems]:
        if declared is not None:  # The built-in networks' weights are all float32.
            weights = cast_like(weights, declared)
        return as_denoiser(network, weights, NetworkInputs.of(config), key)

    def loss(weights: Weights, state: TrainState, batch: Batch) -> tuple[Scalar, Figures]:
        def example_figures(example: Any) -> Figures:
            key = jax.random.fold_in(jax.random.key(config.train.seed), example.number)
            dropout_key = jax.random.fold_in(key, _DROPOUT) if dropout else None
            denoise = Denoise(
                student=denoiser(weights, key=dropout_key),
                average=denoiser(state.average),
                teacher=_no_teacher if state.teacher is None else state.teacher.unwrap(),
                step=state.step,
            )
            if example.condition is not None:
                drop_key = jax.random.fold_in(key, _DROP_CONDITION)
                dropped = jax.random.bernoulli(drop_key, config.loss.unconditional_share)
                denoise = denoise.conditioned(jnp.where(dropped, 0, example.condition))
            if custom.loss is not None:
                return figures_of(custom.loss(key, denoise, example.stems))
            extras = example.extras or {}
            return figures_of(recipe.loss(key, denoise, example.stems, **extras))

        if len(batch.stems) == 1:  # An axis of one costs a CPU needless transposes.
            figures = example_figures(jax.tree.map(lambda x: x[0], batch))
        else:
            figures = jax.tree.map(jnp.mean, jax.vmap(example_figures)(batch))
        return figures["loss"], figures

    return loss


def make_step(
    config: ConfigDict, custom: CustomParts = NO_PARTS
) -> Callable[[TrainState, Share], tuple[TrainState, Figures]]:
    """Returns `step(state, share)`, which gives the next state and the step's figures."""
    optimizer = make_optimizer(config)
    parts = config.train.accumulate
    recipe = family_of(config).recipe()
    gradient_of = jax.grad(make_loss(config, custom, dropout=True), has_aux=True)

    def accumulate(state: TrainState, batch: Batch) -> tuple[Weights, Figures]:
        """Returns the batch's mean gradient and figures, from one part of it at a time."""
        differentiate = functools.partial(gradient_of, state.weights, state)
        if parts == 1:
            return recipe.run(differentiate, batch)

        def add(total: Weights, part: Batch) -> tuple[Weights, Figures]:
            gradient, figures = recipe.run(differentiate, part)
            return jax.tree.map(lambda a, b: a + b / parts, total, gradient), figures

        split = jax.tree.map(lambda x: x.reshape(parts, -1, *x.shape[1:]), batch)
        zeros = jax.tree.map(jnp.zeros_like, state.weights)
        gradient, figures = jax.lax.scan(add, zeros, split)
        return gradient, jax.tree.map(jnp.mean, figures)

    def step(state: TrainState, share: Share) -> tuple[TrainState, Figures]:
        batch, stop_requested = share
        gradient, figures = parallel.mean(accumulate(state, batch))
        # For a complex weight, JAX gives the conjugate of the direction of steepest ascent.
        gradient = jax.tree.map(jnp.conj, gradient)
        gradient = jax.lax.platform_dependent(gradient, cpu=lambda g: g, default=_row_major)
        updates, optimizer_state = optimizer.update(gradient, state.optimizer, state.weights)
        weights = optax.apply_updates(state.weights, updates)
        # The average starts with a short memory, so that it soon forgets the random weights.
        decay = jnp.minimum(config.optimizer.ema, state.step / (state.step + 9))
        average = optax.incremental_update(weights, state.average, 1 - decay)
        # Dot products keep XLA from writing out every square before it sums them.
        norm = jnp.sqrt(sum(jnp.vdot(g, g).real for g in jax.tree.leaves(gradient)))
        figures |= {"gradient_norm": norm, STOP: parallel.mean(stop_requested.mean())}
        return TrainState(state.step + 1, weights, average, optimizer_state, state.teacher), figures

    return step


def _row_major(gradient: Weights) -> Weights:
    """Returns the gradient in row-major layout.

    If it stayed in cuDNN's layout, XLA would transpose the whole state to match, and back again.
    """
    return jax.tree.map(lambda g: with_layout_constraint(g, Layout(tuple(range(g.ndim)))), gradient)


def _no_teacher(*_: Any) -> Stems:
    raise MsdmError("loss: calls denoise.teacher, so give one: train(config, teacher=...)")
