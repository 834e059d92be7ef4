"""From checkpoints to an engine: one joint network (MSDM), or one network a stem (ISDM)."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from msdm_jax.checkpoints.store import Checkpoint
from msdm_jax.config import model_stems
from msdm_jax.diffusion.observation import Denoiser, Kind, Scalar, Stems
from msdm_jax.errors import MsdmError
from msdm_jax.inference.engine import Engine
from msdm_jax.networks import build


def joint_engine(config: ConfigDict, weights: build.Weights) -> Engine:
    return Engine(_prior(config), weights, model_stems(config), config.network.observation_aware)


def load_engine(checkpoints: Sequence[Checkpoint], config: ConfigDict) -> tuple[Engine, float]:
    """The engine, and the RMS of a mixture that it is used to."""
    shapes = jax.tree.map(functools.partial(_as_used, config), build.weight_shapes(config))
    if len(checkpoints) == 1:
        return joint_engine(config, checkpoints[0].read("weights", shapes)), checkpoints[0].level

    by_stem: dict[str, Checkpoint] = {}
    for checkpoint in checkpoints:
        data, folder = checkpoint.config.data, checkpoint.folder
        if data.target not in data.stems or data.target in by_stem:
            raise MsdmError(f"{folder}: to be used with others, it must model a stem of its own")
        difference = build.network_difference(checkpoint.config, config)
        if data.sample_rate != config.data.sample_rate:
            difference = f"its sample rate is {data.sample_rate} Hz"
        if difference:
            raise MsdmError(f"{folder}: does not match {checkpoints[0].folder}: {difference}")
        by_stem[data.target] = checkpoint
    stems = [stem for stem in dict.fromkeys([*config.data.stems, *by_stem]) if stem in by_stem]
    stacked = jax.tree.map(lambda like: jnp.zeros((len(stems), *like.shape), like.dtype), shapes)
    for row, stem in enumerate(stems):  # one at a time and in place, to spare memory
        stacked = _set_row(stacked, row, by_stem[stem].read("weights", shapes))
    level = math.hypot(*(checkpoint.level for checkpoint in checkpoints))
    return Engine(functools.partial(_independent, _prior(config)), stacked, stems), level


def _as_used(config: ConfigDict, like: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """Large matrices are rounded once, on loading, instead of at every evaluation."""
    large = like.ndim > 1 and like.size >= 1 << 16
    return jax.ShapeDtypeStruct(like.shape, config.inference.precision if large else like.dtype)


def _prior(config: ConfigDict) -> Callable[[build.Weights], Denoiser]:
    network = build.build_network(config, config.inference.precision)
    return functools.partial(build.as_denoiser, network, aware=config.network.observation_aware)


def _independent(prior: Callable[[build.Weights], Denoiser], stacked: build.Weights) -> Denoiser:
    def denoise(x: Stems, sigma: Scalar, kind: Kind | None = None) -> Stems:
        return jax.vmap(lambda weights, stem: prior(weights)(stem[None], sigma)[0])(stacked, x)

    return denoise


@functools.partial(jax.jit, donate_argnums=0)
def _set_row(stacked: build.Weights, row: int, weights: build.Weights) -> build.Weights:
    return jax.tree.map(lambda rows, value: rows.at[row].set(value), stacked, weights)
