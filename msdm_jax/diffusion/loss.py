"""The paper's loss: denoising score matching, with the weights of Karras et al. (2022)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.diffusion.observation import Key, Scalar, Sigma, Stems


def denoising_loss(
    key: Key,
    denoise: Callable[..., Stems],
    clean: Stems,
    *,
    sigma_data: float = 0.2,
    log_sigma_mean: float = -3.0,
    log_sigma_std: float = 1.0,
    independent_share: float = 0.0,
) -> Scalar:
    """Returns the loss of one example: a weighted squared error, at a random noise level.

    Args:
        key: Draws the noise and its level.
        denoise: D(x, sigma).
        clean: The stems, as [stem, time].
        sigma_data: The RMS of a typical stem.
        log_sigma_mean: The mean of ln(sigma), which is normal.
        log_sigma_std: Its standard deviation.
        independent_share: The chance that each stem draws a sigma of its own. If it is above 0,
            `denoise` always gets a sigma of shape [stem].

    Example:
        denoising_loss(jax.random.key(0), model.denoiser, stems, sigma_data=0.045)
    """
    sigma_key, noise_key, _ = jax.random.split(key, 3)
    sigma = draw_sigma(sigma_key, len(clean), log_sigma_mean, log_sigma_std, independent_share)
    denoised = denoise(clean + draw_noise(noise_key, sigma, clean.shape), sigma)
    return weighted_errors(denoised, clean, sigma, sigma_data).mean()


def weighted_errors(
    denoised: Stems, clean: Stems, sigma: Sigma | float, sigma_data: float
) -> Float[Array, " stem"]:
    """Returns each stem's mean squared error, times EDM's weight for this noise level."""
    weight = 1 / sigma**2 + 1 / sigma_data**2
    return weight * jnp.mean((denoised - clean) ** 2, axis=-1)


def draw_noise(key: Key, sigma: Sigma, shape: tuple[int, ...]) -> Stems:
    """Returns white noise of shape [stem, time], at one level or at one for each stem."""
    return sigma[..., None] * jax.random.normal(key, shape)


def draw_sigma(
    key: Key, stems: int, log_mean: float, log_std: float, independent_share: float
) -> Sigma:
    """Returns a log-normal noise level. With an `independent_share`, it has one for each stem."""
    deviation = jax.random.normal(key)
    if independent_share:
        choice_key, stems_key = jax.random.split(jax.random.fold_in(key, 1))
        independent = jax.random.bernoulli(choice_key, independent_share)
        deviation = jnp.where(independent, jax.random.normal(stems_key, (stems,)), deviation)
    return jnp.exp(log_mean + log_std * deviation)
