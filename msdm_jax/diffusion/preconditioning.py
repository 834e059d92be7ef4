"""EDM preconditioning (Karras et al. 2022, table 1): from a bare network to a denoiser."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.diffusion.observation import Kind, Sigma, Stems

Network = Callable[[Float[Array, "channel time"], Sigma, Kind | None], Stems]


def c_noise(sigma: Sigma) -> Sigma:
    """Returns the noise level in the form that the network gets it."""
    return jnp.log(sigma) / 4


def precondition(
    network: Network, x: Stems, sigma: Sigma, kind: Kind | None, sigma_data: float
) -> Stems:
    """Returns the denoised stems, D(x, sigma) = c_skip x + c_out F(c_in x, c_noise).

    They are [stem, time], and are clamped to [-1, 1] as the paper's authors do.

    Args:
        network: The bare network F, called as `network(inputs, c_noise, kind)`. The inputs are
            [stem, time], or [2 * stem, time] with a `kind`. It returns [stem, time].
        x: The noisy stems, as [stem, time].
        sigma: Their noise level: one number, or [stem]. `c_noise` has the same shape.
        kind: What is observed, for an observation-aware network, and otherwise None. With one,
            the network also gets the observed part of x, at a scale that does not fade with sigma,
            and only the hidden part of its answer is used.
        sigma_data: The RMS of a typical stem.

    Example:
        def network(inputs, c_noise, kind):
            return jnp.tanh(inputs)

        precondition(network, jnp.ones((4, 64)), 0.5, None, sigma_data=0.2)
    """
    row_sigma = jnp.asarray(sigma)[..., None]
    c_in = 1 / jnp.sqrt(row_sigma**2 + sigma_data**2)
    c_skip = (sigma_data * c_in) ** 2
    c_out = row_sigma * sigma_data * c_in
    if kind is None:
        denoised = c_skip * x + c_out * network(c_in * x, c_noise(sigma), None)
        return jnp.clip(denoised, -1, 1)
    seen = kind.seen(x)
    hidden = kind.hidden(x)
    inputs = jnp.concatenate([c_in * hidden, seen / sigma_data])
    denoised = seen + c_skip * hidden + c_out * network(inputs, c_noise(sigma), kind)
    return seen + kind.hidden(jnp.clip(denoised, -1, 1))
