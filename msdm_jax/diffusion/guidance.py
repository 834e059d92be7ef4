"""Two wrappers of a prior, which work under every step and every posterior."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from msdm_jax.diffusion.observation import Observation, Scalar, Sigma, Stems


@dataclasses.dataclass(frozen=True, eq=False)
class Autoguided:
    """Autoguidance (Karras et al. 2024): D = weak + weight * (strong - weak).

    `prior.weak` is the same network from early in its training. It makes the prior's errors, only
    larger, so a move away from its answer removes some of them.
    """

    prior: Any
    weight: Scalar

    def __call__(self, x: Stems, sigma: Sigma, *kind: Any) -> Stems:
        strong = self.prior(x, sigma, *kind)
        weak = self.prior.weak(x, sigma, *kind)
        return weak + self.weight * (strong - weak)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.prior, name)


@dataclasses.dataclass(frozen=True, eq=False)
class GivenHeldClean:
    """Shows the given stems to the prior at `given_sigma`, however noisy the others are.

    The paper's imputation buries the given stems in the noise of each level, just when the new
    notes are chosen. A prior that takes a noise level for each stem can get them nearly clean.
    """

    prior: Any
    observation: Observation
    given_sigma: Scalar

    def __call__(self, x: Stems, sigma: Scalar) -> Stems:
        given = self.observation.kind.given[:, None]
        held_sigma = jnp.minimum(sigma, self.given_sigma)
        noise = (x - self.observation.stems) / sigma  # that the loop imputed
        held = jnp.where(given, self.observation.stems + held_sigma * noise, x)
        return self.prior(held, jnp.where(given[:, 0], held_sigma, sigma))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.prior, name)
