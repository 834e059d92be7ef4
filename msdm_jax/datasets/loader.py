"""Training batches of random crops.

Example number n is a pure function of the seed and n. So a resumed run needs only its step to go
on in the same order, and each host can read just its own part of the global batch.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import grain
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree
from ml_collections import ConfigDict

from msdm_jax.audio.channels import by_stem
from msdm_jax.config import MIXTURE, model_stems, source_numbers
from msdm_jax.datasets import conditions
from msdm_jax.datasets.sources import Source
from msdm_jax.datasets.store import Stems
from msdm_jax.devices import parallel

Numbers = Int[np.ndarray, " batch"]

_LONGEST_EPOCH = 1e6  # examples
_FLOAT_BYTES = 4
_ALIGNMENT = 64  # bytes


class Batch(NamedTuple):
    """One training example, or several along a first axis."""

    stems: Float[np.ndarray, "*batch stem channel*time"]  # with a stem's channels end to end
    number: Int[np.ndarray, "*batch"]  # seeds the example's noise
    extras: Mapping[str, PyTree] | None = None  # further keyword arguments for a recipe's loss
    condition: Float[np.ndarray, "*batch feature"] | None = None


class TrackId(NamedTuple):
    """The position of a source in `Crops.sources`, and of a track in that source."""

    source: int
    track: int


class _Epoch(NamedTuple):
    order: list[int]  # each example's position in `Crops.tracks`
    starts: list[int]  # each example's first sample


class Crops:
    """Random crops of the sources' stems, or for the mixture model, of their sum.

    Every track is brought to `data.level`. Without one, several sources are brought to the level of
    the one that is drawn most, and a single source is left as it is. `amplify` scales them all.

    Attributes:
        tiles: For each source, its usable tracks, each as often as crops would tile it.
        tracks: The track of each example in an epoch, before shuffling.
        songs: Those of `tracks` in which every stem is known by itself.
        drawn_sources: The sources that give examples of their own.
        main_source: The one that gives the most.
        level: The RMS of a typical mixture.
        condition_size: The length of the tracks' conditions, or 0 if they have none that is used.
    """

    def __init__(self, sources: Mapping[str, Source], config: ConfigDict) -> None:
        self.config = config
        self.sources = list(sources.values())
        self.length = config.data.length
        self.seed = config.train.seed
        self.stems = model_stems(config)
        self.channels = config.data.channels
        self.condition_size = _condition_size(self.sources, config)
        self.threads = min(max(parallel.cores(), 2), 16)  # Each holds a batch in memory.

        self.tiles = [self._tile(source) for source in self.sources]
        shares = self._source_shares(list(sources))
        self.tracks = self._fill_epoch(shares)
        self.songs = [at for at in self.tracks if self.sources[at.source].whole[at.track]]
        self.drawn_sources = [self.sources[index] for index in np.flatnonzero(shares)]
        self.main_source = self.sources[int(np.argmax(shares))]
        self.level = config.data.level or self.main_source.level
        self._common_gain = 1.0

        lengths = np.array([self.sources[at.source].samples[at.track] for at in self.tracks], int)
        self._start_counts = np.maximum(lengths - self.length, 0) + 1
        self._epoch = functools.lru_cache(4)(self._shuffle_epoch)
        self._cached_track = functools.cache(self._read_whole_track)
        samples = sum(np.maximum(source.samples, self.length).sum() for source in self.sources)
        self._rows = len(self.stems) * self.channels
        self._in_memory = _FLOAT_BYTES * self._rows * samples <= config.data.memory_gb * 1e9

    def __len__(self) -> int:
        """Returns the number of examples in an epoch."""
        return len(self.tracks)

    def usable(self, source: Source) -> Bool[np.ndarray, " track"]:
        """Returns which tracks may be drawn: those that sound, with every stem known by itself."""
        return source.levels.any(axis=1) & source.whole

    def long_enough(self, source: Source) -> Bool[np.ndarray, " track"]:
        """Returns which tracks fill a crop. Padding the others would teach the model silence."""
        return source.samples >= self.length

    def amplify(self, gain: float) -> None:
        """Multiplies every example by one gain, which keeps the balance of tracks and of stems."""
        self.level *= gain
        self._common_gain *= gain
        self._cached_track.cache_clear()

    def weight(self, name: str, tiles: int) -> float:
        """Returns a source's weight: the one in `data.weights`, or else its number of tiles."""
        return source_numbers(self.config, "weights").get(name, tiles)

    def gain(self, at: TrackId) -> float:
        """Returns the factor that brings a track to `self.level`."""
        if not self.config.data.level and len(self.sources) == 1:
            return self._common_gain
        return self.level / np.linalg.norm(self.sources[at.source].levels[at.track])

    def batches(
        self, size: int, first_step: int = 0, host: int = 0, hosts: int = 1
    ) -> grain.DatasetIterator[Batch]:
        """Yields this host's share of each global batch of `size`, from `first_step` on."""
        steps = grain.MapDataset.range(first_step, 2**32)
        batches = steps.map(lambda step: self.batch(step * size + np.arange(host, size, hosts)))
        return iter(batches.to_iter_dataset(grain.ReadOptions(self.threads, self.threads + 2)))

    def batch(self, numbers: Numbers) -> Batch:
        """Returns the examples that have these numbers."""
        rows = _aligned_empty(len(numbers), self._rows, self.length)
        tracks = []
        for out, number in zip(rows, numbers.tolist(), strict=True):
            epoch_number, position = divmod(number, len(self))
            epoch = self._epoch(epoch_number)
            at = self.tracks[epoch.order[position]]
            tracks.append(at)
            start = epoch.starts[position]
            if self._in_memory:
                out[:] = self._cached_track(at)[:, start : start + self.length]
            else:
                self._read(at, start, out)
        stems = rows.reshape(len(numbers), len(self.stems), self.channels * self.length)
        return Batch(stems, numbers.astype(np.uint32), condition=self.conditions(tracks))

    def conditions(self, tracks: Sequence[TrackId]) -> Float[np.ndarray, "batch feature"] | None:
        """Returns the condition of each of these tracks, or None if there are none."""
        if not self.condition_size:
            return None
        entries = [self.sources[at.source].split.tracks[at.track] for at in tracks]
        return np.array([entry.condition for entry in entries], np.float32)

    def clips(self, count: int) -> Float[np.ndarray, "clip stem time"]:
        """Returns up to `count` examples with true stems, to score separation on."""
        return self.batch(np.arange(count)).stems

    def _tile(self, source: Source) -> Int[np.ndarray, " tile"]:
        chosen = self.usable(source) & self.long_enough(source)
        if not chosen.any():  # Training refuses such a source, but padded crops can still validate.
            chosen = self.usable(source)
        crops_per_track = -(-source.samples // self.length)
        repeats = np.where(chosen, crops_per_track, 0)
        return np.repeat(np.arange(len(source.samples)), repeats)

    def _source_shares(self, names: list[str]) -> Float[np.ndarray, " source"]:
        """Returns the share of the examples that each source gives."""
        weights = [
            self.weight(name, len(tiles)) if len(tiles) else 0
            for name, tiles in zip(names, self.tiles, strict=True)
        ]
        return np.divide(weights, max(sum(weights), 1e-9))

    def _fill_epoch(self, shares: Float[np.ndarray, " source"]) -> list[TrackId]:
        """Returns the tracks of an epoch, which holds every tile unless that makes it too long."""
        counts = np.array([len(tiles) for tiles in self.tiles])
        drawn = shares > 0
        size = min(np.max(counts[drawn] / shares[drawn], initial=0), _LONGEST_EPOCH)
        tracks = []
        for index in np.flatnonzero(drawn).tolist():
            ids = [TrackId(index, track) for track in range(len(self.sources[index].samples))]
            tiles = _spread(self.tiles[index], round(size * shares[index]))
            tracks += [ids[track] for track in tiles.tolist()]
        return tracks

    def _shuffle_epoch(self, number: int) -> _Epoch:
        rng = np.random.default_rng([self.seed, number])
        order = rng.permutation(len(self))
        starts = rng.integers(self._start_counts[order])
        return _Epoch(order.tolist(), starts.tolist())

    def _read_whole_track(self, at: TrackId) -> Stems:
        length = max(self.sources[at.source].samples[at.track], self.length)
        return self._read(at, 0, np.empty((self._rows, length), np.float32))

    def _read(self, at: TrackId, start: int, out: Stems) -> Stems:
        """Fills `out` with a span of the track, at the training level."""
        source = self.sources[at.source]
        if self.stems == (MIXTURE,):
            rows = source.split.read(at.track, start, out.shape[1])
            out[:] = by_stem(rows, self.channels).sum(axis=0)
        else:
            source.read(at.track, start, out)
        gain = self.gain(at)
        if gain != 1:
            out *= np.float32(gain)
        return out


def _condition_size(sources: Sequence[Source], config: ConfigDict) -> int:
    if config.loss.unconditional_share == 1:
        return 0
    tracks = [track for source in sources for track in source.split.tracks]
    return conditions.common_size((track.name, track.condition) for track in tracks)


def _spread(tiles: Int[np.ndarray, " tile"], count: int) -> Int[np.ndarray, " example"]:
    """Returns `count` tiles at even intervals, and one more for each track that they pass over."""
    chosen = tiles[np.arange(count) * len(tiles) // max(count, 1)]
    return np.concatenate([chosen, np.setdiff1d(tiles, chosen)])


def _aligned_empty(*shape: int) -> np.ndarray:
    """Returns an empty array on a 64-byte boundary, which JAX on a CPU takes without a copy."""
    size = math.prod(shape)
    buffer = np.empty(size + _ALIGNMENT // _FLOAT_BYTES, np.float32)
    offset = -buffer.ctypes.data % _ALIGNMENT // _FLOAT_BYTES
    return buffer[offset : offset + size].reshape(shape)
