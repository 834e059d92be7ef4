"""The song model's training examples: augmented crops with their cues, some of them remixed."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from ml_collections import ConfigDict

from msdm_jax.config import MIXTURE
from msdm_jax.datasets.augmentation import Augmentation, AugmentedCrops, Crop
from msdm_jax.datasets.loader import Batch, TrackId
from msdm_jax.datasets.sources import Source
from msdm_jax.datasets.store import Stems
from msdm_jax.songs import mastering
from msdm_jax.songs.music import timbres
from msdm_jax.songs.music.cues import Cues
from msdm_jax.songs.music.score import Score
from msdm_jax.songs.settings import palette_size, takes_cues

StemMask = Bool[np.ndarray, " stem"]

# An overdub's level against the rest of the mix is normal, in decibels.
_OVERDUB_MEAN_DB = -3.5
_OVERDUB_STD_DB = 3.0
_ABSENCE_TOLD = 0.85  # the chance that the model is told when a song has only the default stems


class SongCrops(AugmentedCrops):
    """Examples whose `extras` are the further arguments of `loss.Objective`.

    A remix is put together from several recordings, so it only teaches separation. `overdubs` gives
    the sources of isolated recordings, each with its chance of joining a remix.
    """

    def __init__(
        self,
        sources: Mapping[str, Source],
        config: ConfigDict,
        augment: Augmentation,
        overdubs: Mapping[str, float],
    ) -> None:
        self._overdubs = overdubs
        self._source_names = list(sources)
        super().__init__(sources, config, augment)
        self._optional: StemMask | None = None  # the stems outside data.default_stems
        if config.data.default_stems:
            self._optional = ~np.isin(self.sources[0].stems, config.data.default_stems)

    def usable(self, source: Source) -> Bool[np.ndarray, " track"]:
        """Remixes can also use tracks whose stems are known only in groups."""
        return source.levels.any(axis=1) & (source.whole | (self.augment.remix > 0))

    def long_enough(self, source: Source) -> Bool[np.ndarray, " track"]:
        """A recording that is only overdubbed may be of any length, since the song plays on."""
        name = self._source_names[self.sources.index(source)]
        only_overdubbed = name in self._overdubs and not self.weight(name, 0)
        return super().long_enough(source) | only_overdubbed

    def weight(self, name: str, tiles: int) -> float:
        """A source of overdubs gives no examples of its own, unless `data.weights` names it."""
        return super().weight(name, 0 if name in self._overdubs else tiles)

    def clips(self, count: int) -> Float[np.ndarray, "clip stem time"]:
        """Leaves out the examples in which some stems are known only as a sum."""
        batch = self.batch(np.arange(count))
        group_index = batch.extras["groups"] if batch.extras else None
        if group_index is None:
            return batch.stems
        ungrouped = (group_index == np.arange(group_index.shape[1])).all(axis=1)
        return batch.stems[ungrouped]

    def palette(self, choices: int) -> timbres.Palette:
        """Returns up to `choices` timbres of each stem, from random songs."""
        rng = np.random.default_rng(self.seed)
        if self._optional is None or self.stems == (MIXTURE,):
            band = np.ones(1, bool)
        else:
            band = ~self._optional
        songs = (self.model_channels(self._random_song_crop(rng).stems) for _ in range(8 * choices))
        return timbres.collect(songs, choices, band)

    def example(self, number: int) -> Batch:
        rng = np.random.default_rng([self.seed, number])
        remixed = self._is_remix(number)
        at = self.shuffled_tracks[number]
        if not remixed and not self.sources[at.source].whole[at.track]:
            at = self._random_song(rng)
        # The prior learns to play in tune. Remixes teach separation to do without.
        crop = self.random_crop(rng, at, in_tune=not remixed)

        muted = self._narrow(rng, crop)
        if remixed:
            self._swap_stems(rng, crop)
            self._add_overdubs(rng, crop, muted)
        stems = self.random_gains(rng, crop, muted)
        if remixed:
            stems = self._master(rng, stems)
        absent = self._absent_stems(rng, crop, stems)

        stems = self.model_channels(stems)
        extras = {
            "remixed": np.asarray(remixed),
            "groups": crop.group_index if self.augment.remix else None,
            "absent": absent,
            "cues": self._cues(at, crop, stems, remixed) if takes_cues(self.config) else None,
        }
        return Batch(stems, np.asarray(number, np.uint32), extras)

    def _is_remix(self, number: int) -> bool:
        """Remixes take less work, so they are evenly spaced, and every device gets as many."""
        share = self.augment.remix
        return math.floor((number + 1) * share) > math.floor(number * share)

    def _random_song(self, rng: np.random.Generator) -> TrackId:
        return self.songs[rng.integers(len(self.songs))]

    def _random_song_crop(self, rng: np.random.Generator) -> Crop:
        return self.random_crop(rng, self._random_song(rng), in_tune=True)

    def _narrow(self, rng: np.random.Generator, crop: Crop) -> StemMask:
        """Returns the stems to mute, so that some examples keep only the default stems."""
        if (
            self._optional is not None
            and crop.isolated.all()
            and rng.random() < self.augment.narrow
        ):
            return self._optional
        return np.zeros(len(crop.stems), bool)

    def _swap_stems(self, rng: np.random.Generator, crop: Crop) -> None:
        """May replace half of the stems with another song's. Those in groups cannot be replaced."""
        count = len(crop.stems)
        if rng.random() < self.augment.swap:
            swapped = (rng.permutation(count) < count // 2) & crop.isolated
            crop.stems[swapped] = self._random_song_crop(rng).stems[swapped]

    def _add_overdubs(self, rng: np.random.Generator, crop: Crop, muted: StemMask) -> None:
        """May replace stems with isolated recordings, at a level that suits the rest."""
        for index, source in enumerate(self.sources):
            joins = rng.random() < self._overdubs.get(self._source_names[index], 0)
            if not joins or not len(self.tiles[index]):
                continue
            track = int(rng.choice(self.tiles[index]))
            rows = (source.levels[track] > 0) & crop.isolated & ~muted
            if not source.whole[track] or not rows.any():
                continue
            rest_rms = crop.stems[~rows].sum(axis=0).std()
            decibels = rng.normal(_OVERDUB_MEAN_DB, _OVERDUB_STD_DB)
            gain = max(rest_rms / self.level, 0.1) * 10 ** (decibels / 20)
            overdub = self.random_crop(rng, TrackId(index, track), in_tune=False)
            crop.stems[rows] = gain * overdub.stems[rows]

    def _master(self, rng: np.random.Generator, stems: Stems) -> Stems:
        """Applies `solo`, `tone_db` and `limit` to a remix."""
        rate = self.sources[0].split.sample_rate
        if rng.random() < self.augment.solo:
            kept = np.argmax(stems.std(axis=1) * rng.random(len(stems)))
            stems[np.arange(len(stems)) != kept] = 0
            stems *= self.level / max(stems[kept].std(), 0.1 * self.level)
        if self.augment.tone_db:
            stems = mastering.equalize(rng, stems, rate, self.augment.tone_db)
        if rng.random() < self.augment.limit:
            stems = mastering.limit(rng, stems, rate)
        return stems

    def _absent_stems(self, rng: np.random.Generator, crop: Crop, stems: Stems) -> StemMask | None:
        """Returns the stems that the model is told are silent."""
        if self._optional is None:
            return None
        only_default = crop.isolated.all() and not stems[self._optional].any()
        if only_default and rng.random() < _ABSENCE_TOLD:
            return self._optional
        return np.zeros_like(self._optional)

    def _cues(self, at: TrackId, crop: Crop, stems: Stems, remixed: bool) -> Cues:
        """Returns the crop's beats and chords at its new speed, and its stems' timbres."""
        split = self.sources[at.source].split
        rate = split.sample_rate
        score = Score(**split.tracks[at.track].notes)
        samples_per_track_second = rate**2 / crop.playback_rate
        cues: Any = score.cues(
            crop.start / rate, self.length, samples_per_track_second, round(crop.semitones)
        )
        cues = cues._replace(tempo=cues.tempo * np.float32(crop.playback_rate / rate))
        if palette_size(self.config):
            # Remixes take no cues, so one silent sample spares them the work.
            audio = 0 * stems[:, :1] if remixed else stems
            cues = cues._replace(timbres=timbres.describe(audio))
        return cues
