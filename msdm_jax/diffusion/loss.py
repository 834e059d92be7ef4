"""Denoising score matching, for the prior alone or for every kind of observation at once."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from msdm_jax.diffusion.observation import INFINITE_SIGMA, Denoiser, Kind, Scalar, Stems

_BALANCE = 8.0  # brings the squared errors of music, which is sparse, to about 1
_FLOOR = 0.05  # of the error's scale; the log loss stops rewarding a stem this accurate


@dataclasses.dataclass(frozen=True)
class Objective:
    """The `loss` section of a config, with the two network settings that it depends on."""

    form: str
    log_sigma_mean: float
    log_sigma_std: float
    one_step_share: float
    sigma_data: float
    observation_aware: bool

    def __call__(
        self, key: PRNGKeyArray, denoise: Denoiser, clean: Stems, remixed: Bool[Array, ""]
    ) -> Scalar:
        """The loss of one example. `remixed` marks stems from different songs."""
        sigma_key, noise_key, kind_key = jax.random.split(key, 3)
        sigma = jnp.exp(self.log_sigma_mean + self.log_sigma_std * jax.random.normal(sigma_key))
        noise = sigma * jax.random.normal(noise_key, clean.shape)
        if self.observation_aware:
            kind, one_step = self._draw_task(kind_key, len(clean), remixed)
            noisy = clean + kind.hidden(jnp.where(one_step, -clean, noise))
            sigma = jnp.where(one_step, INFINITE_SIGMA, sigma)
            denoised = denoise(noisy, sigma, kind)
        else:
            denoised, one_step = denoise(clean + noise, sigma), jnp.asarray(False)

        weight = 1 / sigma**2 + 1 / self.sigma_data**2
        errors = weight * jnp.mean((denoised - clean) ** 2, axis=-1)
        if self.form == "edm":
            return errors.mean()
        sounding = weight * jnp.mean(clean**2, axis=-1) > _FLOOR**2
        separation = jnp.log(errors + _FLOOR**2) / 2 + sounding * _distortion(denoised, clean)
        # Only a squared error makes the denoiser a mean. Under a log, samples fade to silence.
        return jnp.where(one_step, separation, _BALANCE * errors).mean()

    def _draw_task(
        self, key: PRNGKeyArray, stems: int, remixed: Bool[Array, ""]
    ) -> tuple[Kind, Bool[Array, ""]]:
        """A kind of observation, and whether to ask for its posterior mean in one step.

        Remixed stems only ever teach one-step separation, so the prior learns from real songs.
        """
        chance_key, count_key, order_key = jax.random.split(key, 3)
        step, mixture, subset = jax.random.uniform(chance_key, (3,))
        one_step = remixed | (step < self.one_step_share)
        summed = one_step | (mixture < 0.25)
        most = jnp.where(summed, stems - 2, stems - 1)  # leave something to infer
        count = jnp.minimum(jax.random.randint(count_key, (), 1, jnp.maximum(most, 1) + 1), most)
        count = jnp.where(subset < jnp.where(summed, 0.1, 0.6), count, 0)
        return Kind(jax.random.permutation(order_key, stems) < count, summed), one_step


def _distortion(estimate: Stems, clean: Stems) -> Float[Array, " stem"]:
    """Minus each stem's SI-SDR in nats, levelling off at both ends.

    A log loss alone lets a separator that doubts a stem is there fill it with anything quiet. This
    asks that it still hold the best guess at that stem.
    """
    energies = jnp.mean(estimate**2, axis=-1) * jnp.mean(clean**2, axis=-1)
    explained = jnp.mean(estimate * clean, axis=-1) ** 2 / (energies + 1e-14)
    return jnp.log((1.003 - explained) / (explained + 0.03))
