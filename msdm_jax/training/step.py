"""One training step, and the loss, as one device sees them. `parallel.map_shares` runs them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, Bool, PRNGKeyArray
from ml_collections import ConfigDict

from msdm_jax import parallel
from msdm_jax.datasets.loader import Batch
from msdm_jax.diffusion.observation import Scalar, Stems
from msdm_jax.errors import MsdmError
from msdm_jax.networks.build import Own, Weights, as_denoiser, build_network
from msdm_jax.networks.kinds import network_kind
from msdm_jax.songs.loss import Objective
from msdm_jax.training.state import TrainState, make_optimizer

Loss = Callable[[PRNGKeyArray, Callable[..., Stems], Stems], Scalar]  # (key, denoise, stems)


class OwnParts(NamedTuple):
    """What the user supplies in place of the config's."""

    network: Own = None
    loss: Loss | None = None


NO_PARTS = OwnParts()


class Metrics(NamedTuple):
    loss: Scalar
    gradient_norm: Scalar
    stop: Bool[Array, ""]  # whether any host was asked to stop, so that all do at the same step


def make_loss(
    config: ConfigDict, own: OwnParts = NO_PARTS, remixes: bool = False
) -> Callable[[Weights, Batch], Scalar]:
    """An example's noise depends on its number alone, not on the device that gets it.

    With `remixes`, the loss is for batches of nothing else.
    """
    network = build_network(config, config.train.precision, config.train.remat, own.network)
    aware = config.network.observation_aware
    objective = Objective(
        **config.loss, sigma_data=config.network.sigma_data, observation_aware=aware
    )

    def loss(weights: Weights, batch: Batch) -> Scalar:
        def example(one: Any) -> Scalar:
            key = jax.random.fold_in(jax.random.key(config.train.seed), one.number)
            denoise, remixed = as_denoiser(network, weights, aware), remixes or one.remixed
            if own.loss is not None:
                return _one_number(own.loss(key, denoise, one.stems))
            return objective(key, denoise, one.stems, remixed, one.homes, one.absent, one.cues)

        batch = jax.tree.map(jnp.asarray, batch)
        if len(batch.stems) == 1:  # An axis of one costs a CPU needless transposes.
            return example(jax.tree.map(lambda x: x[0], batch))
        return jax.vmap(example)(batch).mean()

    return loss


def _one_number(loss: Any) -> Scalar:
    if getattr(loss, "shape", None) != ():
        given = f"shape {list(loss.shape)}" if hasattr(loss, "shape") else f"{loss!r:.60}"
        raise MsdmError(f"loss: must return one number, as a JAX array, not {given}")
    return loss


def _row_major(gradient: Weights) -> Weights:
    """Left in cuDNN's layout, it would have the whole state transposed to match, and back again."""
    return jax.tree.map(lambda g: with_layout_constraint(g, Layout(tuple(range(g.ndim)))), gradient)


def make_step(
    config: ConfigDict, own: OwnParts = NO_PARTS
) -> Callable[[TrainState, tuple[Batch, Bool[Array, " share"]]], tuple[TrainState, Metrics]]:
    optimizer, parts = make_optimizer(config), config.train.accumulate
    of_any, of_remixes = (
        jax.value_and_grad(make_loss(config, own, only)) for only in (False, True)
    )

    def differentiate(weights: Weights, batch: Batch) -> tuple[Scalar, Weights]:
        if not network_kind(config).short_way or not config.augment.remix:
            return of_any(weights, batch)
        if config.augment.remix == 1:
            return of_remixes(weights, batch)
        return jax.lax.cond(batch.remixed.all(), of_remixes, of_any, weights, batch)

    def accumulate(weights: Weights, batch: Batch) -> tuple[Scalar, Weights]:
        if parts == 1:
            return differentiate(weights, batch)

        def add(total: tuple[Scalar, Weights], part: Batch) -> tuple[tuple[Scalar, Weights], None]:
            return jax.tree.map(
                lambda a, b: a + b / parts, total, differentiate(weights, part)
            ), None

        split = jax.tree.map(lambda x: x.reshape(parts, -1, *x.shape[1:]), batch)
        zeros = jnp.zeros(()), jax.tree.map(jnp.zeros_like, weights)
        return jax.lax.scan(add, zeros, split)[0]

    def step(
        state: TrainState, share: tuple[Batch, Bool[Array, " share"]]
    ) -> tuple[TrainState, Metrics]:
        batch, stop = share
        loss, gradient = parallel.mean(accumulate(state.weights, batch))
        gradient = jax.lax.platform_dependent(gradient, cpu=lambda g: g, default=_row_major)
        updates, optimizer_state = optimizer.update(gradient, state.optimizer, state.weights)
        weights = optax.apply_updates(state.weights, updates)
        decay = jnp.minimum(config.optimizer.ema, state.step / (state.step + 9))
        average = optax.incremental_update(weights, state.average, 1 - decay)
        # As products, since XLA would write out every square before it summed them.
        norm = jnp.sqrt(sum(jnp.vdot(g, g) for g in jax.tree.leaves(gradient)))
        metrics = Metrics(loss, norm, parallel.mean(stop.mean()) > 0)
        return TrainState(state.step + 1, weights, average, optimizer_state), metrics

    return step
