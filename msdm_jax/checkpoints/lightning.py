"""Turning one of the authors' Lightning checkpoints into one of ours."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from flax import traverse_util
from ml_collections import ConfigDict

from msdm_jax.checkpoints import authors, copies
from msdm_jax.checkpoints.checkpoint import Checkpoint
from msdm_jax.checkpoints.pytorch import Tensor, open_torch
from msdm_jax.checkpoints.roles import Role, is_released
from msdm_jax.config import check, restore_config
from msdm_jax.errors import MsdmError
from msdm_jax.families.weights import weight_shapes

_STEM_RMS = 0.04  # the RMS of a typical Slakh stem; the files do not record their data's


class Converted(NamedTuple):
    """What `convert` has written."""

    config: ConfigDict
    averaged: str  # where the file keeps the averaged weights that were taken, or ""
    described: bool  # whether the network's settings came from the file


def convert(role: Role, source: Path, folder: Path, base: ConfigDict, stated: bool) -> Converted:
    """Writes `source` as a checkpoint in `folder`.

    The file names neither its stems nor its sample rate, so those come from `base`. If it has
    no settings either, those of `base` are taken only if the user has `stated` them, or if the file
    is a released one. The tensors' shapes cannot show that they are right.
    """
    config = restore_config(base.to_dict())
    config.network.update(kind="wave", observation_aware=False, condition_size=0)
    with open_torch(role.file, source.open("rb")) as content:
        try:
            copy = copies.choose(content)
            tensors = copy.tensors()
            channels = tensors[copies.FIRST_KERNEL].shape[1]
            config.data.target = _target(role, channels, config.data)
            described = authors.apply(content.get("hyper_parameters"), config.network)
            if not (described or stated or is_released(role.file)):
                raise MsdmError(
                    "has no hyper_parameters, so name the settings that it was trained with:"
                    " --config=msdm for the paper's, or else --config.network.sigma_data and any"
                    " --config.network.wave.KEY that differs"
                )
            check(config)
            settings = "its hyper_parameters" if described else "the network.wave of --config"
            weights = _weights(tensors, config, f"does not fit {settings}")
        except MsdmError as error:
            raise MsdmError(f"{role.file}: {error}") from error
    one_stem = config.data.target in config.data.stems
    if one_stem and base.data.target == "":
        config.separate.churn = 40.0  # the paper's setting for ISDM
    rms = _STEM_RMS * math.sqrt(1 if one_stem else len(config.data.stems))
    Checkpoint(folder, config, level=rms).write(weights=weights)
    return Converted(config, copy.name if copy.is_averaged else "", described)


def _target(role: Role, channels: int, data: ConfigDict) -> str:
    """Returns `data.target` for a network with this many channels. It is "" for a joint model."""
    stems = channels / data.channels
    if stems == 1 and role.target:
        return role.target
    if stems == 1 and len(data.stems) > 1:
        raise MsdmError("its path names no stem; give --config.data.target=STEM, or =mixture")
    if stems != len(data.stems):
        raise MsdmError(f"has {stems:g} stems; name them with --config.data.stems=A,B,...")
    if role.model == "isdm":
        raise MsdmError("holds all the stems; import it on its own")
    return ""


def _weights(
    tensors: dict[str, Tensor], config: ConfigDict, mismatch: str
) -> dict[str, np.ndarray]:
    """Returns our weights, using up every tensor. `mismatch` begins the error if they differ."""
    weights = {}
    expected = traverse_util.flatten_dict(weight_shapes(config), sep=".")
    for key, like in expected.items():
        place = authors.place(key, config.network.wave)
        if place.name not in tensors:
            raise MsdmError(f"{mismatch}: it lacks {place.name}")
        value = place.to_ours(tensors.pop(place.name).numpy())
        if value.shape != like.shape:
            raise MsdmError(f"{mismatch}: {key} is {list(value.shape)}, not {list(like.shape)}")
        if not np.isfinite(value).all():
            raise MsdmError(f"{place.name} holds NaN or infinite values")
        weights[key] = value
    if tensors:
        raise MsdmError(f"{mismatch}: there is no place for {min(tensors)}")
    return weights
