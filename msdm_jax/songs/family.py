"""The families of the song model and of other observation-aware networks."""

import dataclasses
import pkgutil
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

import flax.linen as nn
import numpy as np
from jaxtyping import Float, PyTree

from msdm_jax.audio.arrays import Block
from msdm_jax.config import model_stems
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.families.family import (
    SONG_RECIPE,
    Conditioning,
    Controls,
    Family,
    Passage,
    Signal,
    SongConditioning,
)
from msdm_jax.songs import loudness, stereo
from msdm_jax.songs.music import plans, timbres
from msdm_jax.songs.networks.bands import BandNet
from msdm_jax.songs.networks.plain import SpectralNet
from msdm_jax.songs.settings import palette_size, takes_cues

if TYPE_CHECKING:
    from msdm_jax.families.recipe import Recipe


class AwareFamily(Family):
    """A model that can separate in one step. Its mono answer is then filtered into stereo."""

    def recipe(self) -> "Recipe":
        return pkgutil.resolve_name(SONG_RECIPE)(self.config)

    def should_downmix(
        self, pair: Float[np.ndarray, "2 time"], rate: int, sampler: Sampler
    ) -> bool:
        """Only a posterior mean can be filtered. A draw would no longer be one."""
        return sampler.gives_mean() and not stereo.out_of_phase(pair, rate)

    def spread(
        self, stems: Float[np.ndarray, "stem time"], pair: Float[np.ndarray, "2 time"]
    ) -> Float[np.ndarray, "stem 2 time"]:
        return np.asarray(stereo.spread(stems, pair))


class SpectralFamily(AwareFamily):
    """The small spectral network of `configs/small.py`."""

    threads = 2  # One call of a spectral network leaves cores idle.

    def network(self, dtype: Any, remat: bool) -> nn.Module:
        settings = self.config.network
        return SpectralNet(**settings.spectral, sigma_data=settings.sigma_data, dtype=dtype)


class BandsFamily(SpectralFamily):
    """The bundled model. Its `extras` are a palette of timbres, which new songs draw from."""

    def network(self, dtype: Any, remat: bool) -> nn.Module:
        settings = self.config.network
        return BandNet(**settings.bands, sigma_data=settings.sigma_data, dtype=dtype)

    def with_extras(self, read: Callable[[str, PyTree], PyTree]) -> Self:
        choices = palette_size(self.config)
        if not choices:
            return self
        like = np.zeros((len(model_stems(self.config)), choices, *timbres.SHAPE), np.float32)
        palette = np.asarray(read("palette", {"timbres": like})["timbres"])
        return dataclasses.replace(self, extras=palette)

    def fill(self, audio: Block, length: int) -> Block:
        """Long silence misleads this network, so a short chunk goes on with its mirror images."""
        if 0 < audio.shape[1] < length:
            return np.pad(audio, ((0, 0), (0, length - audio.shape[1])), "symmetric")
        return super().fill(audio, length)

    def passages(self, mixture: Signal, level: float | None) -> list[Passage]:
        """Cuts out long silence, and evens out the loudness of the rest."""
        if not level:
            return super().passages(mixture, level)
        return list(loudness.passages(mixture, self.config.data.sample_rate, level))

    def separation_warnings(self, sampler: Sampler) -> list[str]:
        if sampler.posterior != "dirac":
            return []
        return [
            "the Dirac sampler separates badly with this network, which takes the pinned stem's"
            " extra noise for sound; use the preset fast, or the checkpoint cascade"
        ]

    def check_controls(self, controls: Controls) -> None:
        if self._cued:
            plans.Controls.checked(**controls)
        else:
            super().check_controls(controls)

    def condition_song(
        self,
        controls: Controls,
        seed: int,
        song: int,
        length: int,
        given: Mapping[str, Signal],
        continued: Mapping[str, Signal],
    ) -> SongConditioning:
        """Tells the network the song's beats and chords, and each stem's timbre."""
        if not self._cued:
            return SongConditioning()
        rate = self.config.data.sample_rate
        asked = plans.Controls.checked(**controls)
        score, summary = plans.plan(asked, seed, song, length / rate, given, rate)
        song_timbres = self._song_timbres(seed, song, continued)

        def condition_chunk(start: int, samples: int) -> Conditioning:
            cues: Any = score.cues(start / rate, samples, rate)
            return {"cues": cues._replace(timbres=song_timbres)}

        return SongConditioning(condition_chunk, summary)

    def _song_timbres(
        self, seed: int, song: int, continued: Mapping[str, Signal]
    ) -> np.ndarray | None:
        """Draws each stem's timbre from the palette. A continued stem keeps the one that it has."""
        if self.extras is None:
            return None
        drawn = timbres.draw(self.extras, seed, song).copy()
        stems = model_stems(self.config)
        for stem, audio in continued.items():
            drawn[stems.index(stem)] = timbres.describe(audio[None])[0]
        return drawn

    @property
    def _cued(self) -> bool:
        return takes_cues(self.config) and self.config.network.observation_aware
