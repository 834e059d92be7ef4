"""The loss that a config describes: for the prior alone, or for every observation at once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from msdm_jax.diffusion.loss import draw_sigma
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Kind, Scalar, Stems, mix
from msdm_jax.songs.music.cues import Cues

_BALANCE = 8.0  # brings the squared errors of music, which is sparse, to about 1
_UNCUED = 0.2  # the share of examples with no cue at all, which is how samplers call a bare prior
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
    louder_share: float = 0.0
    independent_share: float = 0.0

    def __call__(
        self,
        key: PRNGKeyArray,
        denoise: Callable[..., Stems],
        clean: Stems,
        remixed: Bool[Array, ""] | bool = False,
        groups: Int[Array, " stem"] | None = None,
        absent: Bool[Array, " stem"] | None = None,
        cues: Cues | None = None,
    ) -> Scalar:
        """The loss of one example.

        `remixed` marks stems that do not belong together; a plain `True` spares the work that
        noise needs. Where only the sum of some stems is known, `groups` gives the row that holds
        it, and only their sum is scored. `absent` stems are silent, and always given.
        """
        sigma_key, noise_key, kind_key = jax.random.split(key, 3)
        sigma: Any = draw_sigma(
            sigma_key, len(clean), self.log_sigma_mean, self.log_sigma_std, self.independent_share
        )
        one_step = jnp.asarray(False)
        noise = sigma[..., None] * jax.random.normal(noise_key, clean.shape)
        gather = jnp.eye(len(clean)) if groups is None else jax.nn.one_hot(groups, len(clean)).T
        if not self.observation_aware:
            denoised = denoise(clean + noise, sigma)
        else:
            absent = jnp.zeros(len(clean), bool) if absent is None else absent
            kind, one_step = self._draw_task(kind_key, remixed, absent, gather.diagonal().all())
            if remixed is True:
                sigma, one_step = INFINITE_SIGMA, jnp.asarray(True)
                denoised = denoise(kind.seen(clean), sigma, kind)
            else:
                if self.louder_share:
                    noise = self._mislead(jax.random.fold_in(key, 4), noise, kind)
                noisy = clean + kind.hidden(jnp.where(one_step, -clean, noise))
                sigma = jnp.where(one_step, INFINITE_SIGMA, sigma)
                hints = (
                    {} if cues is None else {"cues": _drop(jax.random.fold_in(key, 3), cues, kind)}
                )
                denoised = denoise(noisy, sigma, kind, **hints)
        if groups is not None:
            denoised = jnp.dot(gather, denoised, precision="highest")

        weight = 1 / sigma**2 + 1 / self.sigma_data**2
        errors = weight * jnp.mean((denoised - clean) ** 2, axis=-1)
        if self.form == "edm":
            return errors.mean()
        sounding = weight * jnp.mean(clean**2, axis=-1) > _FLOOR**2
        separation = jnp.log(errors + _FLOOR**2) / 2 + sounding * _distortion(denoised, clean)
        # Only a squared error makes the denoiser a mean. Under a log, samples fade to silence.
        return jnp.where(one_step, separation, _BALANCE * errors).mean()

    def _mislead(self, key: PRNGKeyArray, noise: Stems, kind: Kind) -> Stems:
        """Now and then, give one free stem up to twice the noise, partly against the others'.

        The Dirac sampler does so to the stem that it pins. A network that has never met that takes
        the excess for sound.
        """
        draw_key, stem_key = jax.random.split(key)
        chance, excess, turn = jax.random.uniform(draw_key, (3,))
        stem = jax.random.categorical(stem_key, jnp.log(~kind.given))
        others = ~kind.given & (jnp.arange(len(noise)) != stem)
        against = -mix(others[:, None] * noise) / jnp.sqrt(jnp.maximum(others.sum(), 1))
        turn *= others.any() * jnp.pi / 2
        louder = (1 + excess) * (jnp.cos(turn) * noise[stem] + jnp.sin(turn) * against)
        misled = (chance < self.louder_share) & ~kind.summed
        return noise.at[stem].set(jnp.where(misled, louder, noise[stem]))

    def _draw_task(
        self,
        key: PRNGKeyArray,
        remixed: Bool[Array, ""] | bool,
        absent: Bool[Array, " stem"],
        apart: Bool[Array, ""],
    ) -> tuple[Kind, Bool[Array, ""]]:
        """A kind of observation, and whether to ask for its posterior mean in one step.

        Remixed stems only ever teach one-step separation, so the prior learns from real songs.
        """
        chance_key, count_key, order_key = jax.random.split(key, 3)
        step, mixture, subset = jax.random.uniform(chance_key, (3,))
        one_step = remixed | (step < self.one_step_share)
        summed = one_step | (mixture < 0.25)
        most = apart * (jnp.sum(~absent) - 1 - summed)  # leave something to infer
        count = jnp.minimum(jax.random.randint(count_key, (), 1, jnp.maximum(most, 1) + 1), most)
        count = jnp.where(subset < jnp.where(summed, 0.1, 0.6), count, 0)
        order = jax.random.permutation(order_key, len(absent)) + len(absent) * absent
        return Kind(absent | (jnp.sum(order[:, None] > order, axis=1) < count), summed), one_step


def _drop(key: PRNGKeyArray, cues: Cues, kind: Kind) -> Cues:
    """Hide cues at random. Separation seldom has a beat or chords, and never timbres."""
    cued = jax.random.uniform(jax.random.fold_in(key, 2)) > _UNCUED
    beat, chord = cued & (jax.random.uniform(key, (2,)) > jnp.where(kind.summed, 0.8, 0.12))
    timbres = cues.timbres
    if timbres is not None:
        chances = jax.random.uniform(jax.random.fold_in(key, 1), (len(timbres) + 1, 1, 1))
        timbres *= cued & ~kind.summed & (chances[0] > 0.15) & (chances[1:] > 0.1)
    return Cues(cues.tempo * beat, cues.beat * beat, cues.chord * chord, timbres)


def _distortion(estimate: Stems, clean: Stems) -> Float[Array, " stem"]:
    """Minus each stem's SI-SDR in nats, levelling off at both ends.

    A log loss alone lets a separator that doubts a stem is there fill it with anything quiet. This
    asks that it still hold the best guess at that stem.
    """
    energies = jnp.mean(estimate**2, axis=-1) * jnp.mean(clean**2, axis=-1)
    explained = jnp.mean(estimate * clean, axis=-1) ** 2 / (energies + 1e-14)
    return jnp.log((1.003 - explained) / (explained + 0.03))
