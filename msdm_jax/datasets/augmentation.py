"""The augmentations that any prior can train with: speed, gain, muting and polarity.

Each example has a generator that is seeded by its number. The order of the draws from it decides
what a seed gives, so a new augmentation should draw from a generator of its own, as `flip` does.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import grain
import jax
import numpy as np
import soxr
from jaxtyping import Bool, Int
from ml_collections import ConfigDict

from msdm_jax.audio import arrays
from msdm_jax.audio.channels import by_stem
from msdm_jax.config import MIXTURE
from msdm_jax.datasets.loader import Batch, Crops, Numbers, TrackId
from msdm_jax.datasets.sources import Source
from msdm_jax.datasets.store import Stems


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """The `augment` section of a config, as `defaults.py` explains it. The defaults do nothing."""

    semitones: float = 0.0
    gain_db: float = 0.0
    silence: float = 0.0
    flip: float = 0.0
    # Only the song model's examples use the rest.
    remix: float = 0.0
    swap: float = 1.0
    solo: float = 0.0
    tone_db: float = 0.0
    limit: float = 0.0
    narrow: float = 0.0


@dataclasses.dataclass
class Crop:
    """A span of one track, perhaps at another speed."""

    stems: Stems  # with a stem's channels end to end
    group_index: Int[np.ndarray, " stem"]  # each stem's row: its own, or its group's first
    start: int  # the track's sample at which it begins
    semitones: float  # how much faster it is played
    playback_rate: int  # how many of the track's samples make one second of the crop

    @property
    def isolated(self) -> Bool[np.ndarray, " stem"]:
        """Which stems are known by themselves, and not only in a group's sum."""
        group_sizes = np.bincount(self.group_index, minlength=len(self.group_index))
        return group_sizes[self.group_index] == 1


class AugmentedCrops(Crops):
    """Crops that are read from the store one at a time, and changed at random."""

    def __init__(
        self, sources: Mapping[str, Source], config: ConfigDict, augment: Augmentation
    ) -> None:
        self.augment = augment
        super().__init__(sources, config)
        self.shuffled_tracks: Any = None  # the track of each example number
        if self.tracks:
            self.shuffled_tracks = grain.MapDataset.source(self.tracks).shuffle(self.seed).repeat()

    def batch(self, numbers: Numbers) -> Batch:
        examples = [self.example(number) for number in numbers.tolist()]
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *examples)
        tracks = [self.shuffled_tracks[number] for number in numbers.tolist()]
        return batch._replace(condition=self.conditions(tracks))

    def example(self, number: int) -> Batch:
        """Returns one example, without a batch axis."""
        rng = np.random.default_rng([self.seed, number])
        crop = self.random_crop(rng, self.shuffled_tracks[number], in_tune=True)
        stems = self.random_gains(rng, crop, muted=np.zeros(len(crop.stems), bool))
        return Batch(self.model_channels(stems), np.asarray(number, np.uint32))

    def random_crop(self, rng: np.random.Generator, at: TrackId, in_tune: bool) -> Crop:
        """Returns a crop at a random speed. `in_tune` keeps the change to whole semitones."""
        semitones = rng.uniform(-self.augment.semitones, self.augment.semitones)
        if in_tune:
            semitones = round(semitones)
        source = self.sources[at.source]
        fastest = 12 * math.log2(source.samples[at.track] / self.length)
        if 0 <= fastest < semitones:  # The track would run out, and the crop end in silence.
            semitones = math.floor(fastest)
        crop = _read_crop(rng, source, at.track, self.length, semitones)
        crop.stems *= self.gain(at)
        return crop

    def random_gains(
        self, rng: np.random.Generator, crop: Crop, muted: Bool[np.ndarray, " stem"]
    ) -> Stems:
        """Returns the crop's stems after `gain_db`, `silence` and `flip`, with `muted` silent."""
        count = len(crop.stems)
        decibels = self.augment.gain_db * (rng.normal() + rng.normal(size=count))
        silenced = (rng.random(count) < self.augment.silence) & crop.isolated
        gains = np.where(muted | silenced, 0, 10 ** (decibels / 20))
        stems = crop.stems * gains[:, None].astype(np.float32)
        if self.augment.flip:
            (flip_rng,) = rng.spawn(1)  # A generator of its own leaves every other draw as it is.
            stems[flip_rng.random(count) < self.augment.flip] *= -1
        return stems

    def model_channels(self, stems: Stems) -> Stems:
        """Returns the stems, or for the mixture model, their sum."""
        if self.stems == (MIXTURE,):
            return stems.sum(axis=0, keepdims=True)
        return stems


def _read_crop(
    rng: np.random.Generator, source: Source, track: int, length: int, semitones: float
) -> Crop:
    """Returns `length` samples from a random place in the track, played this much faster."""
    entry = source.split.tracks[track]
    rate = source.split.sample_rate
    playback_rate = round(rate * 2 ** (semitones / 12))
    span = -(-length * playback_rate // rate)
    start = int(rng.integers(max(0, entry.samples - span) + 1))

    rows = [row for row, members in enumerate(source.members) if members and entry.levels[row]]
    channels = source.split.channels
    audio = by_stem(source.split.read(track, start, span), channels)[rows].reshape(-1, span)
    if playback_rate != rate:
        # This is cubic interpolation, since designing a filter for each crop costs too much.
        audio = soxr.resample(audio.T, playback_rate, rate, quality="QQ").T

    stems = np.zeros((len(source.stems), channels * length), np.float32)
    group_index = np.arange(len(source.stems))
    signals = arrays.fit(audio, length).reshape(-1, channels * length)
    for row, signal in zip(rows, signals, strict=True):
        members = source.members[row]
        stems[members[0]] = signal
        group_index[members] = members[0]
    return Crop(stems, group_index, start, semitones, playback_rate)
