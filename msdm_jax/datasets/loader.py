"""Training batches from prepared sources, through Grain.

Example number n is a pure function of the seed and n. So a resumed run needs only its step to go
on in the same order, and each host can read just its own part of the global batch.
"""

import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import grain
import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from ml_collections import ConfigDict

from msdm_jax.config import MIXTURE, dataset_folder, model_stems, palette_size, takes_cues
from msdm_jax.datasets.sources import Crop, Source, open_sources
from msdm_jax.errors import MsdmError
from msdm_jax.songs import mastering
from msdm_jax.songs.music import timbres
from msdm_jax.songs.music.cues import Cues

Place = tuple[int, int]  # a source, and one of its tracks

_OVERDUB_DB = -3.5, 3.0  # the mean and deviation of its level against the rest of the mix
_MOST_THREADS = 16  # Each holds a batch in memory.
_TOLD = 0.85  # the chance that the model is told when a song has only the default stems


class Batch(NamedTuple):
    stems: Float[np.ndarray, "*batch stem time"]
    remixed: Bool[np.ndarray, "*batch"]
    number: Int[np.ndarray, "*batch"]  # seeds the example's noise
    homes: Int[np.ndarray, "*batch stem"] | None = None  # as in a `Crop`
    absent: Bool[np.ndarray, "*batch stem"] | None = None  # stems that are given, as silence
    cues: Cues | None = None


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


class Crops:
    """Random crops of the sources' stems, or if `summed`, of their sum.

    Every track is brought to `level`. Without one, several sources are brought to the level of the
    one that is drawn most, and a single source is left as it is.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        length: int,
        seed: int,
        augmentation: Augmentation,
        summed: bool = False,
        default_stems: Sequence[str] = (),
        cued: bool = False,
        level: float = 0.0,
        described: bool = False,  # whether the cues include timbres
    ) -> None:
        self._sources, self._length, self._seed = sources, length, seed
        self._augment, self._summed, self._cued = augmentation, summed, cued
        self._described = described
        self._extra = ~np.isin(sources[0].stems, default_stems) if default_stems else None
        self._tiles = [self._tile(source) for source in sources]
        counts = np.array([len(tiles) for tiles in self._tiles])
        weights = [
            n if s.weight is None else s.weight for s, n in zip(sources, counts, strict=True)
        ]
        shares = np.multiply(weights, counts > 0) / max(np.dot(weights, counts > 0), 1e-9)
        # An epoch is long enough to hold every tile of every source.
        epoch = max(
            (n / share for n, share in zip(counts, shares, strict=True) if share), default=0
        )
        self._places = [
            (index, int(track))
            for index, tiles in enumerate(self._tiles)
            for track in np.resize(tiles, round(min(epoch, 1e6) * shares[index]))
        ]
        self.songs = [place for place in self._places if sources[place[0]].whole[place[1]]]
        self._levelled = bool(level) or len(sources) > 1
        self.level = level or sources[int(np.argmax(shares))].level

    def __len__(self) -> int:
        return len(self._places)

    def batches(
        self, size: int, first_step: int = 0, host: int = 0, hosts: int = 1
    ) -> grain.DatasetIterator[Batch]:
        """This host's share of each global batch of `size`, from `first_step` on."""
        epochs = 2**32 // len(self)  # Grain cannot batch an endless dataset one at a time.
        places = grain.MapDataset.source(self._places).shuffle(self._seed).repeat(epochs)
        examples = places.map_with_index(self._example)[first_step * size + host :: hosts]
        batches = examples.batch(size // hosts, batch_fn=_stack)
        threads = min(max(_cores(), 2), _MOST_THREADS)
        options = grain.ReadOptions(threads, prefetch_buffer_size=threads + 2)
        return iter(batches.to_iter_dataset(options))

    def palette(self, choices: int) -> timbres.Palette:
        rng = np.random.default_rng(self._seed)
        crops = (self._crop(rng, self._any_song(rng), in_tune=True) for _ in range(8 * choices))
        band = np.ones(1, bool) if self._extra is None or self._summed else ~self._extra
        return timbres.collect((self._rows(crop.stems) for crop in crops), choices, band)

    def _rows(self, stems: timbres.Stems) -> timbres.Stems:
        return stems.sum(axis=0, keepdims=True) if self._summed else stems

    def _tile(self, source: Source) -> Int[np.ndarray, " tile"]:
        """Each usable track, as often as crops would tile it. Only remixes can use groups."""
        counts = np.array([-(-track.samples // self._length) for track in source.split.tracks], int)
        usable = source.levels.any(axis=1) & (source.whole | (self._augment.remix > 0))
        return np.repeat(np.arange(len(counts)), counts * usable)

    def _example(self, number: int, place: Place) -> Batch:
        rng, augment = np.random.default_rng([self._seed, number]), self._augment
        # Evenly spaced, so that every device gets as many remixes, which take less work.
        remixed = math.floor((number + 1) * augment.remix) > math.floor(number * augment.remix)
        if not (remixed or self._sources[place[0]].whole[place[1]]):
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
        if self._described:  # Remixes take no cues, so they are spared the work.
            described: Any = timbres.describe(0 * stems[:, :1] if remixed else stems)
            crop.cues = crop.cues._replace(timbres=described)
        return Batch(
            stems,
            np.asarray(remixed),
            np.asarray(number, np.uint32),
            crop.homes if augment.remix else None,
            absent,
            crop.cues if self._cued else None,
        )

    def _remix(self, rng: np.random.Generator, crop: Crop, muted: np.ndarray) -> None:
        """Bring in stems from elsewhere. Those in groups cannot be replaced."""
        stems = crop.stems
        if rng.random() < self._augment.swap:
            swapped = (rng.permutation(len(stems)) < len(stems) // 2) & crop.apart
            stems[swapped] = self._crop(rng, self._any_song(rng), in_tune=True).stems[swapped]
        for index, source in enumerate(self._sources):
            if rng.random() < source.overdub and len(self._tiles[index]):
                track = int(rng.choice(self._tiles[index]))
                rows = (source.levels[track] > 0) & crop.apart & ~muted & source.whole[track]
                if rows.any():
                    rest = max(stems[~rows].sum(axis=0).std() / self.level, 0.1)
                    gain = rest * 10 ** (rng.normal(*_OVERDUB_DB) / 20)
                    stems[rows] = gain * self._crop(rng, (index, track), in_tune=False).stems[rows]

    def _master(
        self, rng: np.random.Generator, stems: Float[np.ndarray, "stem time"]
    ) -> Float[np.ndarray, "stem time"]:
        augment, rate = self._augment, self._sources[0].split.sample_rate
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
        source, track = self._sources[place[0]], place[1]
        semitones = rng.uniform(-self._augment.semitones, self._augment.semitones)
        crop = source.crop(rng, track, self._length, round(semitones) if in_tune else semitones)
        if self._levelled:
            crop.stems *= self.level / np.linalg.norm(source.levels[track])
        return crop


def open_crops(config: ConfigDict, split: str) -> Crops:
    """Other splits than "train" are not augmented, but for overdubs, which nothing else holds."""
    stems = model_stems(config)
    plain = Augmentation(remix=config.augment.remix * bool(config.data.overdubs), swap=0.0)
    crops = Crops(
        open_sources(config, split),
        config.data.length,
        config.train.seed,
        Augmentation(**config.augment) if split == "train" else plain,
        summed=stems == (MIXTURE,),
        default_stems=config.data.default_stems,
        cued=takes_cues(config),
        level=config.data.level,
        described=bool(palette_size(config)),
    )
    if split == "train" and not crops.songs:
        folder, names = dataset_folder(config), " or ".join(stems)
        raise MsdmError(f"{folder}: no training track has {names}, with every stem known apart")
    return crops


def _cores() -> int:
    """Those that this process may use, which a scheduler or a container may have limited."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _stack(examples: Sequence[Batch]) -> Batch:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *examples)
