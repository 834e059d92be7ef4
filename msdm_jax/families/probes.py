"""Knowing code by its answers to fixed inputs, so that it may move, or be renamed or tidied.

Resuming, loading and the journal all do so. Checkpoints store such answers, so the fixed inputs
must never change.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from ml_collections import ConfigDict

from msdm_jax.config import model_stems
from msdm_jax.diffusion.observation import Scalar, Stems
from msdm_jax.diffusion.precision import single_precision
from msdm_jax.families.weights import NetworkInputs, Weights, as_denoiser, init_weights

COUNT = 16  # how many numbers a checkpoint stores for one piece of code
_TOLERANCE = 0.01  # allows for another device's rounding


def keys() -> PRNGKeyArray:
    """Returns `COUNT` fixed random keys."""
    return jax.random.split(jax.random.key(0), COUNT)


def noise(shape: tuple[int, ...]) -> Stems:
    """Returns fixed noise, with a deviation of 1."""
    return jax.random.normal(keys()[0], shape, jnp.float32)


def answer(denoise: Any, shape: tuple[int, ...], sigma: Scalar) -> Stems:
    """Returns what a denoiser makes of the fixed noise, at this noise level."""
    return denoise(sigma * noise(shape), sigma)


def crop_shape(config: ConfigDict) -> tuple[int, ...]:
    """Returns the shape of a training example, which stored answers are for."""
    return len(model_stems(config)), config.data.channels * config.data.length


def of_denoiser(config: ConfigDict, denoise: Any) -> Float[Array, " probe"]:
    """Returns `COUNT` samples of a denoiser's answer."""
    denoised = answer(denoise, crop_shape(config), jnp.float32(0.5))
    return denoised.ravel()[np.linspace(0, denoised.size - 1, COUNT, dtype=int)]


@single_precision
def of_network(config: ConfigDict, network: nn.Module) -> list[float]:
    """Returns the numbers that a network is known by. They do not depend on its training."""
    init_key, noise_key = keys()[:2]

    def probe(weights: Weights) -> Float[Array, " probe"]:
        # Without noise, the layers that start at zero would hide what comes before them.
        weights = jax.tree.map(lambda w: w + 0.05 * jax.random.normal(noise_key, w.shape), weights)
        denoise = as_denoiser(network, weights, NetworkInputs.of(config))
        return of_denoiser(config, denoise)

    with jax.default_matmul_precision("highest"):
        return as_json(jax.jit(probe)(init_weights(init_key, config, network)))


def as_json(answers: Float[Array, " probe"]) -> list[float]:
    """Returns answers as a checkpoint stores them."""
    return np.nan_to_num(np.asarray(answers, np.float32)).tolist()


def same(stored: list[float], current: list[float]) -> bool:
    """Returns whether two lists of answers agree, but for rounding."""
    if len(stored) != len(current):
        return False
    floor = _TOLERANCE * np.mean(np.abs(stored))
    return np.allclose(stored, current, rtol=_TOLERANCE, atol=floor)
