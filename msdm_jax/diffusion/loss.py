"""The paper's loss: denoising score matching, with the weights of Karras et al. (2022)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from msdm_jax.diffusion.observation import Key, Scalar, Stems


def denoising_loss(
    key: Key,
    denoise: Callable[..., Stems],
    clean: Stems,
    *,
    sigma_data: float = 0.2,
    log_sigma_mean: float = -3.0,
    log_sigma_std: float = 1.0,
) -> Scalar:
    """The loss of one example: a weighted squared error, at a random noise level."""
    sigma_key, noise_key, _ = jax.random.split(key, 3)
    sigma = jnp.exp(log_sigma_mean + log_sigma_std * jax.random.normal(sigma_key))
    denoised = denoise(clean + sigma * jax.random.normal(noise_key, clean.shape), sigma)
    weight = 1 / sigma**2 + 1 / sigma_data**2
    return weight * jnp.mean((denoised - clean) ** 2)
