"""The song model's networks, and what it does around a chunk."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import flax.linen as nn
import numpy as np
from jaxtyping import Float, PyTree

from msdm_jax.audio.decode import Block
from msdm_jax.config import model_stems
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.families.family import (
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


class AwareFamily(Family):
    """A model that can separate in one step. Its mono answer is then filtered into stereo."""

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
        if not (choices := palette_size(self.config)):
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
        rate, sound = self.config.data.sample_rate, None
        asked = plans.Controls.checked(**controls)
        score, summary = plans.plan(asked, seed, song, length / rate, given, rate)
        if self.extras is not None:
            sound = timbres.draw(self.extras, seed, song).copy()
            for stem, audio in continued.items():
                sound[model_stems(self.config).index(stem)] = timbres.describe(audio[None])[0]

        def hints(start: int, samples: int) -> Conditioning:
            cues: Any = score.cues(start / rate, samples, rate)
            return {"cues": cues._replace(timbres=sound)}

        return SongConditioning(hints, summary)

    @property
    def _cued(self) -> bool:
        return takes_cues(self.config) and self.config.network.observation_aware
