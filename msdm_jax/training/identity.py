"""What must stay the same for a run to resume: its data, its loss and its network.

Data is known by its content, and the user's code by its answers, so either may move or be renamed.
"""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from msdm_jax.config import flatten, model_stems
from msdm_jax.datasets.loader import Crops
from msdm_jax.datasets.sources import Source
from msdm_jax.families.weights import as_denoiser, init_weights, takes_stem_sigmas
from msdm_jax.training.step import NO_PARTS, CustomParts, Denoise, figures_of

Identity = dict[str, Any]  # a JSON value for each fact

_PROBES = 16
_TOLERANCE = 0.01  # allows for another device's rounding


def settings(config: ConfigDict) -> Identity:
    return {
        "data.stems": ", ".join(model_stems(config)),
        "data.sample_rate": config.data.sample_rate,
        "optimizer.name": config.optimizer.name,
        **dict(flatten(config.loss.to_dict(), "loss.")),
    }


def identify(config: ConfigDict, own: CustomParts, splits: Sequence[Crops]) -> Identity:
    """Returns a digest of the data, and the answers of each part that is the user's own."""
    tracks = [
        sorted(row for source in crops.sources for row in _tracks(source)) for crops in splits
    ]
    first = splits[0].sources[0]
    middles = [first.split.read(t, n // 2, 1).sum() for t, n in enumerate(first.samples[:_PROBES])]
    keys = jax.random.split(jax.random.key(0), _PROBES)
    shape = len(model_stems(config)), config.data.length

    module: Any = own.network
    function: Any = own.loss

    def answers(denoise: Any) -> jax.Array:
        denoised = denoise(0.5 * jax.random.normal(keys[0], shape), jnp.float32(0.5))
        return denoised.ravel()[np.linspace(0, denoised.size - 1, _PROBES, dtype=int)]

    def network(weights: Any) -> jax.Array:  # Noise wakes the layers that start at zero.
        weights = jax.tree.map(lambda w: w + 0.05 * jax.random.normal(keys[1], w.shape), weights)
        aware = config.network.observation_aware
        return answers(as_denoiser(module, weights, aware, stem_sigmas=takes_stem_sigmas(config)))

    def loss(key: jax.Array, step: jax.Array) -> jax.Array:
        student, average, teacher = (functools.partial(_toy, n) for n in (1.0, 1.5, 2.0))
        stems = 0.1 * jax.random.normal(keys[0], shape)
        return figures_of(function(key, Denoise(student, average, teacher, step), stems))["loss"]

    probed: Any = dict.fromkeys(("the network", "the loss", "the teacher"))
    with jax.default_matmul_precision("highest"):
        if own.network is not None:
            probed["the network"] = jax.jit(network)(init_weights(keys[0], config, own.network))
        if own.loss is not None:
            probed["the loss"] = jax.jit(jax.vmap(loss))(keys, 3 ** np.arange(_PROBES))
        if own.teacher is not None:
            probed["the teacher"] = jax.jit(answers)(own.teacher)
    return {
        "the dataset": hashlib.sha256(str(tracks).encode()).hexdigest()[:16],
        "the dataset's audio": np.array(middles).tolist(),  # for other songs of the same levels
        **({} if own == NO_PARTS else {"data.length": config.data.length}),  # the probes' length
        **jax.tree.map(lambda numbers: np.nan_to_num(np.float32(numbers)).tolist(), probed),
    }


def change(there: Mapping[str, Any], here: Mapping[str, Any]) -> str:
    """Returns the first fact of a stored run that no longer holds, in words, or ""."""
    for name, was in there.items():
        now = here.get(name, was)
        if isinstance(was, list) and isinstance(now, list):
            same = np.allclose(was, now, _TOLERANCE, _TOLERANCE * np.mean(np.abs(was)))
        else:
            same = was == now
        if not same:
            return (
                f"{name} has changed" if " " in name else f"{name} is {was} there, but {now} here"
            )
    return ""


def _toy(n: float, x: jax.Array, sigma: jax.Array, *_: Any, **__: Any) -> jax.Array:
    return x / (n + jnp.asarray(sigma)[..., None])


def _tracks(source: Source) -> list[str]:
    """Describes each track by its length, and the level of each stem."""
    return [" ".join(f"{x:.4g}" for x in row) for row in np.c_[source.samples, source.levels]]
