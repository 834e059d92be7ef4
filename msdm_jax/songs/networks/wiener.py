"""The Wiener filter that turns a network's variances into the posterior mean of the free stems.

White noise stays white under the STFT. Given a variance v for each stem and bin, the Gaussian
posterior mean is v / (v + sigma^2) times the noisy bin, after which any residual of an observed
mixture is shared out in proportion to the posterior variances. Given stems come out as zeros.
"""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from msdm_jax.diffusion.observation import Kind, Scalar, mix
from msdm_jax.songs.networks.cells import spread

Spectra = Complex[Array, "stem frame bin"]
Spectrum = Complex[Array, "frame bin"]
Logits = Float[Array, "stem frame cell"]

_MAX_LOGIT = 18  # the largest magnitude of a log variance


def variance_scale(sigma: Scalar, sigma_data: float) -> Scalar:
    """Returns the factor that turns exp(logits) into v / sigma^2."""
    return sigma_data**2 / (sigma**2 + sigma_data**2)


def posterior_mean(
    noisy: Spectra, means: Spectra, logits: Logits, scale: Scalar, total: Spectrum, kind: Kind
) -> Spectra:
    """Returns the mean of the free stems' spectra, given the noisy ones and any observed sum.

    The prior has these `means`, and v / sigma^2 is `scale * exp(logits)`. `total` is the sum of the
    free stems.
    """
    prior = jnp.exp(jnp.clip(logits, -_MAX_LOGIT, _MAX_LOGIT))
    posterior = ~kind.given[:, None, None] * prior / (1 + scale * prior)
    mean = means + spread(scale * posterior) * (noisy - means)
    shares = kind.summed * posterior / (mix(posterior) + 1e-12)
    return mean + spread(shares) * (total - mix(mean))


def from_sum_alone(logits: Logits, total: Spectrum, kind: Kind) -> Spectra:
    """Returns the limit of `posterior_mean` at infinite noise, where only the sum is known."""
    logits = jnp.where(kind.given[:, None, None], -99, jnp.clip(logits, -_MAX_LOGIT, _MAX_LOGIT))
    return kind.summed * spread(nn.softmax(logits, axis=0)) * total
