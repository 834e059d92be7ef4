"""EDM preconditioning (Karras et al. 2022, table 1): from a bare network to a denoiser."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from msdm_jax.diffusion.observation import Kind, Sigma, Stems

Network = Callable[[Float[Array, "channel time"], Sigma, Kind | None], Stems]


def c_noise(sigma: Sigma) -> Sigma:
    return jnp.log(sigma) / 4


def precondition(
    network: Network, x: Stems, sigma: Sigma, kind: Kind | None, sigma_data: float
) -> Stems:
    """D(x, sigma), clamped to [-1, 1] as the authors do.

    `sigma` is one number, or one for each stem. The network gets `c_noise` in the same shape.

    With a `kind`, the network also gets the observed part of x, at a scale that does not fade with
    sigma, and only the hidden part of its answer is used.
    """
    by_row = jnp.asarray(sigma)[..., None]
    c_in = 1 / jnp.sqrt(by_row**2 + sigma_data**2)
    c_skip = (sigma_data * c_in) ** 2
    c_out = by_row * sigma_data * c_in
    if kind is None:
        return jnp.clip(c_skip * x + c_out * network(c_in * x, c_noise(sigma), None), -1, 1)
    seen, hidden = kind.seen(x), kind.hidden(x)
    inputs = jnp.concatenate([c_in * hidden, seen / sigma_data])
    estimate = seen + c_skip * hidden + c_out * network(inputs, c_noise(sigma), kind)
    return seen + kind.hidden(jnp.clip(estimate, -1, 1))
