"""From checkpoints to an engine: one joint network (MSDM), or one network a stem (ISDM)."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from flax.traverse_util import unflatten_dict
from ml_collections import ConfigDict

from msdm_jax import bundled
from msdm_jax.checkpoints import store
from msdm_jax.checkpoints.checkpoint import WEAK
from msdm_jax.config import OWN, check, restore_config
from msdm_jax.devices import parallel
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.families import family_of, probes
from msdm_jax.families.weights import (
    CustomNetwork,
    Weights,
    check_answer,
    inference_precision,
    network_difference,
    weight_shapes,
)
from msdm_jax.inference.denoiser import TrainedDenoiser
from msdm_jax.inference.engine import Engine
from msdm_jax.networks import layouts


def find_checkpoints(specs: Sequence[str | Path]) -> list[store.Checkpoint]:
    """Returns what the user has named, or else the bundled model."""
    checkpoints: list[store.Checkpoint] = []
    for spec in specs or [bundled.MODEL]:
        checkpoints += store.find(spec)
    return checkpoints


def load_engine(
    checkpoints: Sequence[store.Checkpoint], custom_network: CustomNetwork = None
) -> Engine:
    """Returns an engine for one checkpoint, or for ISDM's several. It has the first's config."""
    config = checkpoints[0].config
    mixture_rms = math.hypot(*(checkpoint.level for checkpoint in checkpoints))
    denoiser = load_denoiser(checkpoints, custom_network)
    family = family_of(config)
    if not denoiser.independent:
        family = family.with_extras(checkpoints[0].read)
    return Engine(denoiser, family, mixture_rms if config.inference.normalize else None)


def engine_of(
    denoise: Callable[..., Any], stems: Sequence[str], rate: int, chunk: int, level: float | None
) -> Engine:
    """Returns an engine for any denoiser in JAX, with the paper's samplers."""
    data = dict(stems=tuple(stems), sample_rate=rate, length=chunk)
    config = restore_config(dict(data=data, network=dict(kind=OWN), inference=dict(chunk=chunk)))
    check(config)
    denoiser = parallel.replicate(TrainedDenoiser.of_function(denoise, stems))
    x = jax.ShapeDtypeStruct((len(stems), chunk), jnp.float32)
    try:
        answer = jax.eval_shape(denoiser, x, 1.0)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise MsdmError(
            f"denoise: must be written in JAX, so that jax.jit can trace it ({one_line(error)})"
        ) from error
    check_answer("denoise", answer, x)
    return Engine(denoiser, family_of(config), level)


def read_for(
    custom_network: CustomNetwork,
    checkpoint: store.Checkpoint,
    like: Weights,
    tree: str = "weights",
) -> Weights:
    """Reads weights. If they do not fit a custom network, the error blames that network."""
    try:
        return checkpoint.read(tree, like, whole=True)
    except MsdmError as error:
        if custom_network is None:
            raise
        name = type(custom_network).__name__
        raise MsdmError(str(error).replace("fit its settings", f"fit this {name}")) from error


def load_denoiser(
    checkpoints: Sequence[store.Checkpoint], custom_network: CustomNetwork = None
) -> TrainedDenoiser:
    """Returns the denoiser of one checkpoint, or ISDM's of several, on the devices."""
    parallel.check_not_forked()
    config = checkpoints[0].config
    if config.network.kind == OWN and custom_network is None:
        raise MsdmError(
            f"{checkpoints[0].path}: was trained with a network of your own, and a checkpoint"
            " holds no code; name it with --network=FILE.py:NAME, or with load(path, network=...)"
        )
    shapes = _shapes_of(checkpoints[0], custom_network)
    denoiser = TrainedDenoiser.of(config, {}, custom_network)
    if len(checkpoints) > 1:
        by_stem = _by_stem(checkpoints)
        order = dict.fromkeys([*config.data.stems, *by_stem])
        stems = tuple(stem for stem in order if stem in by_stem)
        checkpoints = [by_stem[stem] for stem in stems]
        denoiser = dataclasses.replace(
            denoiser, stems=stems, learnt=stems, aware=False, independent=True
        )
    weights = _read_weights(checkpoints, "weights", shapes, config, custom_network)
    if custom_network is not None:
        _check_trained_with(custom_network, checkpoints)
    weak_weights = None
    if all(WEAK in checkpoint.trees for checkpoint in checkpoints):
        weak_weights = _read_weights(checkpoints, WEAK, shapes, config, custom_network)
    return dataclasses.replace(denoiser, weights=weights, weak_weights=weak_weights)


def _shapes_of(checkpoint: store.Checkpoint, custom_network: CustomNetwork) -> Weights:
    """Returns `shapes_in_use`. If one of our networks cannot be built, it blames the checkpoint."""
    is_shipped = checkpoint.path.is_dir() and checkpoint.path.is_relative_to(bundled.MODEL.parent)
    if custom_network is None and is_shipped:
        # A shipped model's weights are known to fit, and tracing its network is slow.
        stored = checkpoint.shapes("weights")
        shapes = {key: jax.ShapeDtypeStruct(stored[key], jnp.float32) for key in stored}
        return _rounded(checkpoint.config, unflatten_dict(shapes, sep="."))
    try:
        return shapes_in_use(checkpoint.config, custom_network)
    except Exception as error:  # Sizes that do not suit each other can raise nearly anything.
        if custom_network is not None:
            raise
        cause = one_line(error)[:200]
        raise MsdmError(f"{checkpoint.path}: its network cannot be built ({cause})") from error


def _check_trained_with(network: nn.Module, checkpoints: Sequence[store.Checkpoint]) -> None:
    """Refuses a custom network that answers otherwise than the one that was trained."""
    by_shape: dict[tuple[int, ...], list[float]] = {}  # ISDM's checkpoints share one network.
    for checkpoint in checkpoints:
        if checkpoint.answers is None:  # It was trained with one of our own networks.
            continue
        shape = probes.crop_shape(checkpoint.config)
        if shape not in by_shape:
            by_shape[shape] = probes.of_network(checkpoint.config, network)
        if not probes.same(checkpoint.answers, by_shape[shape]):
            raise MsdmError(
                f"{checkpoint.path}: was trained with another network than this"
                f" {type(network).__name__}, whose answers differ; give it the code, the fields"
                " and the initialisers that it had then"
            )


def _read_weights(
    checkpoints: Sequence[store.Checkpoint],
    tree: str,
    shapes: Weights,
    config: ConfigDict,
    custom_network: CustomNetwork,
) -> Weights:
    """Puts one tree of weights on the devices. Those of several checkpoints are stacked."""
    arrange = arrangement(config, parallel.platform())
    if len(checkpoints) == 1:
        return parallel.replicate(arrange(read_for(custom_network, checkpoints[0], shapes, tree)))
    stacked = jax.tree.map(
        lambda like: jnp.zeros((len(checkpoints), *like.shape), like.dtype),
        jax.eval_shape(arrange, shapes),
    )
    for row, checkpoint in enumerate(checkpoints):  # one at a time and in place, to spare memory
        weights = arrange(read_for(custom_network, checkpoint, shapes, tree))
        stacked = _set_row(stacked, row, weights)
        del weights  # before the next are read
    return parallel.replicate(stacked)


def shapes_in_use(config: ConfigDict, custom_network: CustomNetwork = None) -> Weights:
    """Returns the shapes and types that the weights are loaded in."""
    return _rounded(config, weight_shapes(config, custom_network))


def _rounded(config: ConfigDict, shapes: Weights) -> Weights:
    """Large matrices of float32 are rounded once, on loading, instead of at every evaluation."""

    def in_use(like: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        large = like.ndim > 1 and like.size >= 1 << 16
        rounded = large and like.dtype == jnp.float32
        dtype = inference_precision(config) if rounded else like.dtype
        return jax.ShapeDtypeStruct(like.shape, dtype)

    return jax.tree.map(in_use, shapes)


def arrangement(config: ConfigDict, platform: str) -> Callable[[Weights], Weights]:
    """Returns a function that puts weights in the layout that this platform reads them in."""
    if platform == "gpu" and config.network.kind == "wave":
        return lambda weights: layouts.for_cudnn(weights, inference_precision(config))
    return dict


def _by_stem(checkpoints: Sequence[store.Checkpoint]) -> dict[str, store.Checkpoint]:
    """Returns ISDM's checkpoints by the stem that each models, and refuses any that differ."""
    by_stem = {}
    config = checkpoints[0].config
    for checkpoint in checkpoints:
        data = checkpoint.config.data
        path = checkpoint.path
        if data.target not in data.stems or data.target in by_stem:
            raise MsdmError(f"{path}: to be used with others, it must model a stem of its own")
        difference = network_difference(checkpoint.config, config)
        if data.sample_rate != config.data.sample_rate:
            difference = f"its sample rate is {data.sample_rate} Hz"
        if difference:
            raise MsdmError(f"{path}: does not match {checkpoints[0].path}: {difference}")
        by_stem[data.target] = checkpoint
    return by_stem


@functools.partial(jax.jit, donate_argnums=0)
def _set_row(stacked: Weights, row: int, weights: Weights) -> Weights:
    return jax.tree.map(lambda rows, value: rows.at[row].set(value), stacked, weights)
