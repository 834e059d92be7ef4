"""What must stay the same for a run to resume: its data, its loss and its network.

Data is known by its content, and the user's code by its outputs on fixed inputs, so either may move
or be renamed. Checkpoints store these facts, so their names and the fixed inputs must not change.
"""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from msdm_jax.checkpoints.checkpoint import NETWORK
from msdm_jax.config import flatten, model_stems
from msdm_jax.datasets.loader import Crops
from msdm_jax.datasets.sources import Source
from msdm_jax.devices import parallel
from msdm_jax.diffusion.precision import single_precision
from msdm_jax.families import probes
from msdm_jax.training.step import NO_PARTS, CustomParts, Denoise, figures_of

Identity = dict[str, Any]  # a JSON value for each fact


def settings(config: ConfigDict) -> Identity:
    """Returns the settings, other than the network's, that a run cannot change."""
    return {
        "data.stems": ", ".join(model_stems(config)),
        "data.sample_rate": config.data.sample_rate,
        "optimizer.name": config.optimizer.name,
        **dict(flatten(config.loss.to_dict(), "loss.")),
    }


@single_precision
def identify(config: ConfigDict, custom: CustomParts, splits: Sequence[Crops]) -> Identity:
    """Returns fingerprints of the data, and of each part that the user supplied."""
    identity: Identity = {
        "the dataset": _dataset_digest(splits),
        "the dataset's audio": _audio_probes(splits[0].sources[0]),
    }
    if splits[0].condition_size:
        conditions = splits[0].conditions(sorted(set(splits[0].tracks)))
        identity["the tracks' conditions"] = parallel.digest(conditions)
    if custom != NO_PARTS:
        identity["data.length"] = config.data.length  # The probes below are this long.
    identity |= {"the loss": None, NETWORK: None, "the teacher": None}
    if custom.network is not None:
        identity[NETWORK] = probes.of_network(config, custom.network)
    with jax.default_matmul_precision("highest"):
        if custom.loss is not None:
            identity["the loss"] = probes.as_json(_probe_loss(config, custom.loss))
        if custom.teacher is not None:
            probe = jax.jit(functools.partial(probes.of_denoiser, config))
            identity["the teacher"] = probes.as_json(probe(custom.teacher))
    return identity


def change(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str:
    """Describes the first fact of a stored run that no longer holds, or returns ""."""
    for name, was in stored.items():
        now = current.get(name, was)
        if _same(was, now):
            continue
        if " " in name:  # It is a fingerprint, whose value would tell the user nothing.
            return f"{name} has changed"
        return f"{name} is {was} there, but {now} here"
    return ""


def _same(was: Any, now: Any) -> bool:
    if isinstance(was, list) and isinstance(now, list):
        return probes.same(was, now)
    return was == now


def _dataset_digest(splits: Sequence[Crops]) -> str:
    """Hashes each track's length, and the level of each of its stems."""
    descriptions = []
    for crops in splits:
        tracks = []
        for source in crops.sources:
            for row in np.c_[source.samples, source.levels]:
                tracks.append(" ".join(f"{number:.4g}" for number in row))
        descriptions.append(sorted(tracks))
    return hashlib.sha256(str(descriptions).encode()).hexdigest()[:16]


def _audio_probes(source: Source) -> list[float]:
    """Returns the first tracks' middle samples, which tell apart songs of the same levels."""
    middles = [
        source.split.read(track, samples // 2, 1).sum()
        for track, samples in enumerate(source.samples[: probes.COUNT])
    ]
    return np.array(middles).tolist()


def _probe_loss(config: ConfigDict, loss: Callable[..., Any]) -> jax.Array:
    def probe(key: jax.Array, step: jax.Array) -> jax.Array:
        denoise = Denoise(
            student=functools.partial(_toy_denoiser, 1.0),
            average=functools.partial(_toy_denoiser, 1.5),
            teacher=functools.partial(_toy_denoiser, 2.0),
            step=step,
        )
        if config.network.condition_size:
            denoise = denoise.conditioned(probes.noise((config.network.condition_size,)))
        stems = 0.1 * probes.noise(probes.crop_shape(config))
        return figures_of(loss(key, denoise, stems))["loss"]

    steps = 3 ** np.arange(probes.COUNT)
    return jax.jit(jax.vmap(probe))(probes.keys(), steps)


def _toy_denoiser(offset: float, x: jax.Array, sigma: jax.Array, *_: Any, **__: Any) -> jax.Array:
    return x / (offset + jnp.asarray(sigma)[..., None])
