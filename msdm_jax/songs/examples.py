"""The song model's training examples: crops with their cues, augmented, and some remixed."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import grain
import jax
import numpy as np
import soxr
from jaxtyping import Bool, Float, Int
from ml_collections import ConfigDict

from msdm_jax.audio import decode
from msdm_jax.config import MIXTURE
from msdm_jax.datasets.loader import Batch, Crops, Numbers
from msdm_jax.datasets.sources import Source
from msdm_jax.datasets.store import Stems
from msdm_jax.songs import mastering
from msdm_jax.songs.music import timbres
from msdm_jax.songs.music.cues import Cues
from msdm_jax.songs.music.score import Score
from msdm_jax.songs.settings import palette_size, takes_cues

Place = tuple[int, int]  # a source, and one of its tracks

_OVERDUB_DB = -3.5, 3.0  # the mean and deviation of its level against the rest of the mix
_TOLD = 0.85  # the chance that the model is told when a song has only the default stems


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """The `augment` section of a config. The defaults change nothing."""

    remix: float = 0.0
    swap: float = 1.0
    solo: float = 0.0
    tone_db: float = 0.0
    limit: float = 0.0
    narrow: float = 0.0
    silence: float = 0.0
    gain_db: float = 0.0
    semitones: float = 0.0
    flip: float = 0.0  # the chance that each stem's polarity is inverted


@dataclasses.dataclass
class Crop:
    stems: Stems
    homes: Int[np.ndarray, " stem"]  # the row that holds each stem: its own, or its group's first
    cues: Cues

    @property
    def apart(self) -> Bool[np.ndarray, " stem"]:
        """Which stems are known by themselves."""
        return np.bincount(self.homes, minlength=len(self.homes))[self.homes] == 1


class SongCrops(Crops):
    """A batch's `extras` are the further arguments of `loss.Objective`."""

    def __init__(
        self,
        sources: Mapping[str, Source],
        config: ConfigDict,
        augment: Augmentation,
        overdubs: Mapping[str, float],  # each source's chance of joining a remix
    ) -> None:
        self._augment, self._overdubs, self._names = augment, overdubs, list(sources)
        super().__init__(sources, config)
        band = config.data.default_stems
        self._extra = ~np.isin(self.sources[0].stems, band) if band else None
        self._order: Any = None
        if self.places:
            self._order = grain.MapDataset.source(self.places).shuffle(self.seed).repeat()

    def usable(self, source: Source) -> Bool[np.ndarray, " track"]:
        """Remixes can also use tracks whose stems are known only in groups."""
        return source.levels.any(axis=1) & (source.whole | (self._augment.remix > 0))

    def weight(self, name: str, tiles: int) -> float:
        return super().weight(name, 0 if name in self._overdubs else tiles)

    def batch(self, numbers: Numbers) -> Batch:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *map(self._example, numbers.tolist()))

    def clips(self, count: int) -> Float[np.ndarray, "clip stem time"]:
        stems, _, extras = self.batch(np.arange(count))
        if not extras or (homes := extras["groups"]) is None:
            return stems
        return stems[(homes == np.arange(homes.shape[1])).all(axis=1)]

    def palette(self, choices: int) -> timbres.Palette:
        rng = np.random.default_rng(self.seed)
        crops = (self._crop(rng, self._any_song(rng), in_tune=True) for _ in range(8 * choices))
        band = np.ones(1, bool) if self._extra is None or self.stems == (MIXTURE,) else ~self._extra
        return timbres.collect((self._rows(crop.stems) for crop in crops), choices, band)

    def _rows(self, stems: Stems) -> Stems:
        return stems.sum(axis=0, keepdims=True) if self.stems == (MIXTURE,) else stems

    def _example(self, number: int) -> Batch:
        place = self._order[number]
        rng, augment = np.random.default_rng([self.seed, number]), self._augment
        # Evenly spaced, so that every device gets as many remixes, which take less work.
        remixed = math.floor((number + 1) * augment.remix) > math.floor(number * augment.remix)
        if not (remixed or self.sources[place[0]].whole[place[1]]):
            place = self._any_song(rng)
        crop = self._crop(rng, place, in_tune=not remixed)
        muted = np.zeros(len(crop.stems), bool)
        if self._extra is not None and crop.apart.all() and rng.random() < augment.narrow:
            muted |= self._extra
        if remixed:
            self._remix(rng, crop, muted)
        decibels = augment.gain_db * (rng.normal() + rng.normal(size=len(crop.stems)))
        muted = muted | (rng.random(len(crop.stems)) < augment.silence) & crop.apart
        stems = crop.stems * (10 ** (decibels / 20) * ~muted)[:, None].astype(np.float32)
        if augment.flip:  # Its own generator leaves every other draw as it is.
            stems[rng.spawn(1)[0].random(len(stems)) < augment.flip] *= -1
        if remixed:
            stems = self._master(rng, stems)
        absent = None
        if self._extra is not None:
            lacking = crop.apart.all() and not stems[self._extra].any()
            absent = self._extra & (lacking and rng.random() < _TOLD)
        stems = self._rows(stems)
        if palette_size(self.config):  # Remixes take no cues, so they are spared the work.
            described: Any = timbres.describe(0 * stems[:, :1] if remixed else stems)
            crop.cues = crop.cues._replace(timbres=described)
        extras = {
            "remixed": np.asarray(remixed),
            "groups": crop.homes if augment.remix else None,
            "absent": absent,
            "cues": crop.cues if takes_cues(self.config) else None,
        }
        return Batch(stems, np.asarray(number, np.uint32), extras)

    def _remix(self, rng: np.random.Generator, crop: Crop, muted: np.ndarray) -> None:
        """Bring in stems from elsewhere. Those in groups cannot be replaced."""
        stems = crop.stems
        if rng.random() < self._augment.swap:
            swapped = (rng.permutation(len(stems)) < len(stems) // 2) & crop.apart
            stems[swapped] = self._crop(rng, self._any_song(rng), in_tune=True).stems[swapped]
        for index, source in enumerate(self.sources):
            if rng.random() < self._overdubs.get(self._names[index], 0) and len(self.tiles[index]):
                track = int(rng.choice(self.tiles[index]))
                rows = (source.levels[track] > 0) & crop.apart & ~muted & source.whole[track]
                if rows.any():
                    rest = max(stems[~rows].sum(axis=0).std() / self.level, 0.1)
                    gain = rest * 10 ** (rng.normal(*_OVERDUB_DB) / 20)
                    stems[rows] = gain * self._crop(rng, (index, track), in_tune=False).stems[rows]

    def _master(
        self, rng: np.random.Generator, stems: Float[np.ndarray, "stem time"]
    ) -> Float[np.ndarray, "stem time"]:
        augment, rate = self._augment, self.sources[0].split.sample_rate
        if rng.random() < augment.solo:
            kept = np.argmax(stems.std(axis=1) * rng.random(len(stems)))
            stems[np.arange(len(stems)) != kept] = 0
            stems *= self.level / max(stems[kept].std(), 0.1 * self.level)
        if augment.tone_db:
            stems = mastering.equalize(rng, stems, rate, augment.tone_db)
        return mastering.limit(rng, stems, rate) if rng.random() < augment.limit else stems

    def _any_song(self, rng: np.random.Generator) -> Place:
        return self.songs[rng.integers(len(self.songs))]

    def _crop(self, rng: np.random.Generator, place: Place, in_tune: bool) -> Crop:
        """The prior learns to play in tune. Remixes teach separation to do without."""
        semitones = rng.uniform(-self._augment.semitones, self._augment.semitones)
        source, semitones = self.sources[place[0]], round(semitones) if in_tune else semitones
        crop = _played(rng, source, place[1], self.length, semitones)
        crop.stems *= self.gain(*place)
        return crop


def _played(
    rng: np.random.Generator, source: Source, track: int, length: int, semitones: float
) -> Crop:
    """Returns a crop from a random place, played this much faster."""
    entry, rate, count = source.split.tracks[track], source.split.sample_rate, len(source.stems)
    played = round(rate * 2 ** (semitones / 12))
    span = -(-length * played // rate)
    start = int(rng.integers(max(0, entry.samples - span) + 1))
    rows = [row for row, members in enumerate(source.members) if members and entry.levels[row]]
    audio = source.split.read(track, start, span)[rows]
    if played != rate:  # Cubic interpolation: designing a filter for each crop costs too much.
        audio = soxr.resample(audio.T, played, rate, quality="QQ").T
    stems, homes = np.zeros((count, length), np.float32), np.arange(count)
    for row, signal in zip(rows, decode.fit(audio, length), strict=True):
        members = source.members[row]
        stems[members[0]], homes[members] = signal, members[0]
    cues = Score(**entry.notes).cues(start / rate, length, rate**2 / played, round(semitones))
    return Crop(stems, homes, cues._replace(tempo=cues.tempo * np.float32(played / rate)))
