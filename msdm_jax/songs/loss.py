"""The song model's loss, which trains one network to denoise under every kind of observation."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from msdm_jax.diffusion.loss import denoising_loss, draw_noise, draw_sigma, weighted_errors
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Kind, Scalar, Stems, mix
from msdm_jax.songs.music.cues import Cues

_BALANCE = 8.0  # brings the squared errors of music, which is sparse, to about 1
_UNCUED = 0.2  # the share of examples with no cue at all, which is how samplers call a bare prior
_FLOOR = 0.05  # of the error's scale; the log loss stops rewarding a stem this accurate


class _Task(NamedTuple):
    kind: Kind  # what the network observes
    one_step: Bool[Array, ""]  # whether it must give the posterior mean, from infinite noise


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
        """Returns the loss of one example. A plain prior uses only the first three arguments.

        Args:
            key: Draws the noise, its level and the observation.
            denoise: D(x, sigma), or for an observation-aware network, D(x, sigma, kind).
            clean: The stems, as [stem, time].
            remixed: Whether the stems come from different recordings. A plain `True` spares the
                work that noise needs.
            groups: The row of `clean` that holds each stem. Where only the sum of some stems is
                known, they share a row, and only their sum is scored.
            absent: The stems that are silent, and always given.
            cues: The beat, the chords and the timbres, some of which are hidden at random.
        """
        if not self.observation_aware:
            return self._prior_loss(key, denoise, clean)

        count = len(clean)
        sigma_key, noise_key, task_key = jax.random.split(key, 3)
        group_sums = jnp.eye(count) if groups is None else jax.nn.one_hot(groups, count).T
        if absent is None:
            absent = jnp.zeros(count, bool)
        kind, one_step = self._draw_task(task_key, remixed, absent, group_sums.diagonal().all())

        sigma: Any
        if remixed is True:
            sigma = INFINITE_SIGMA
            denoised = denoise(kind.seen(clean), sigma, kind)
        else:
            sigma = draw_sigma(
                sigma_key, count, self.log_sigma_mean, self.log_sigma_std, self.independent_share
            )
            noise = draw_noise(noise_key, sigma, clean.shape)
            if self.louder_share:
                noise = self._amplify_one_stem(jax.random.fold_in(key, 4), noise, kind)
            noisy = clean + kind.hidden(jnp.where(one_step, -clean, noise))
            sigma = jnp.where(one_step, INFINITE_SIGMA, sigma)
            conditioning = {}
            if cues is not None:
                conditioning["cues"] = _drop_cues(jax.random.fold_in(key, 3), cues, kind)
            denoised = denoise(noisy, sigma, kind, **conditioning)

        if groups is not None:
            denoised = jnp.dot(group_sums, denoised, precision="highest")
        return self._score(denoised, clean, sigma, one_step)

    def _prior_loss(self, key: PRNGKeyArray, denoise: Callable[..., Stems], clean: Stems) -> Scalar:
        """Returns the paper's loss. With no one-step examples, the log form only scales it."""
        loss = denoising_loss(
            key,
            denoise,
            clean,
            sigma_data=self.sigma_data,
            log_sigma_mean=self.log_sigma_mean,
            log_sigma_std=self.log_sigma_std,
            independent_share=self.independent_share,
        )
        return loss if self.form == "edm" else _BALANCE * loss

    def _score(
        self, denoised: Stems, clean: Stems, sigma: Scalar | float, one_step: Bool[Array, ""]
    ) -> Scalar:
        """Returns the squared error with EDM's weight. The log form takes its log for one step."""
        errors = weighted_errors(denoised, clean, sigma, self.sigma_data)
        if self.form == "edm":
            return errors.mean()
        errors_of_silence = weighted_errors(jnp.zeros_like(clean), clean, sigma, self.sigma_data)
        audible = errors_of_silence > _FLOOR**2
        separation = jnp.log(errors + _FLOOR**2) / 2 + audible * _distortion(denoised, clean)
        # Only a squared error makes the denoiser a mean. Under a log, samples fade to silence.
        return jnp.where(one_step, separation, _BALANCE * errors).mean()

    def _amplify_one_stem(self, key: PRNGKeyArray, noise: Stems, kind: Kind) -> Stems:
        """Now and then, gives one free stem up to twice the noise, partly against the others'.

        The Dirac sampler does so to the stem that it constrains. A network that has never met that
        takes the excess for sound.
        """
        draw_key, stem_key = jax.random.split(key)
        chance, excess, turn = jax.random.uniform(draw_key, (3,))
        stem = jax.random.categorical(stem_key, jnp.log(~kind.given))
        others = ~kind.given & (jnp.arange(len(noise)) != stem)
        opposite = -mix(others[:, None] * noise) / jnp.sqrt(jnp.maximum(others.sum(), 1))
        angle = turn * jnp.where(others.any(), jnp.pi / 2, 0.0)
        louder = (1 + excess) * (jnp.cos(angle) * noise[stem] + jnp.sin(angle) * opposite)
        amplified = (chance < self.louder_share) & ~kind.summed
        return noise.at[stem].set(jnp.where(amplified, louder, noise[stem]))

    def _draw_task(
        self,
        key: PRNGKeyArray,
        remixed: Bool[Array, ""] | bool,
        absent: Bool[Array, " stem"],
        ungrouped: Bool[Array, ""],
    ) -> _Task:
        """Draws what is observed. Stems that sound are given only if none are in groups.

        Remixed stems only ever teach one-step separation, so the prior learns from real songs.
        """
        chance_key, count_key, order_key = jax.random.split(key, 3)
        one_step_draw, sum_draw, given_draw = jax.random.uniform(chance_key, (3,))
        one_step = remixed | (one_step_draw < self.one_step_share)
        summed = one_step | (sum_draw < 0.25)

        # Something must be left to infer: one stem, or two if their sum is known.
        most_given = jnp.sum(~absent) - jnp.where(summed, 2, 1)
        most_given = jnp.where(ungrouped, most_given, 0)
        given_count = jax.random.randint(count_key, (), 1, jnp.maximum(most_given, 1) + 1)
        given_count = jnp.minimum(given_count, most_given)
        given_count = jnp.where(given_draw < jnp.where(summed, 0.1, 0.6), given_count, 0)

        # The first stems of a random order are given. Absent stems come last in it.
        order = jax.random.permutation(order_key, len(absent)) + len(absent) * absent
        rank = jnp.sum(order[:, None] > order, axis=1)
        return _Task(Kind(absent | (rank < given_count), summed), one_step)


def _drop_cues(key: PRNGKeyArray, cues: Cues, kind: Kind) -> Cues:
    """Hides cues at random. Separation seldom has a beat or chords, and never timbres."""
    cued = jax.random.uniform(jax.random.fold_in(key, 2)) > _UNCUED
    drop_chance = jnp.where(kind.summed, 0.8, 0.12)
    keep_beat, keep_chord = cued & (jax.random.uniform(key, (2,)) > drop_chance)
    timbres = cues.timbres
    if timbres is not None:
        draws = jax.random.uniform(jax.random.fold_in(key, 1), (len(timbres) + 1, 1, 1))
        keep_any = cued & ~kind.summed & (draws[0] > 0.15)
        keep_stem = draws[1:] > 0.1
        timbres = timbres * (keep_any & keep_stem)
    return Cues(cues.tempo * keep_beat, cues.beat * keep_beat, cues.chord * keep_chord, timbres)


def _distortion(estimate: Stems, clean: Stems) -> Float[Array, " stem"]:
    """Returns minus each stem's SI-SDR in nats, levelling off at both ends.

    Under a log loss alone, a separator that is unsure whether a stem plays may fill it with
    anything quiet. This term asks that it still hold the best guess at that stem.
    """
    energies = jnp.mean(estimate**2, axis=-1) * jnp.mean(clean**2, axis=-1)
    explained = jnp.mean(estimate * clean, axis=-1) ** 2 / (energies + 1e-14)
    return jnp.log((1.003 - explained) / (explained + 0.03))
