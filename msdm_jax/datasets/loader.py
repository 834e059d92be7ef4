"""Training batches of random crops.

Example number n is a pure function of the seed and n. So a resumed run needs only its step to go
on in the same order, and each host can read just its own part of the global batch.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import grain
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree
from ml_collections import ConfigDict

from msdm_jax.config import MIXTURE, model_stems, source_numbers
from msdm_jax.datasets.sources import Source
from msdm_jax.datasets.store import Stems
from msdm_jax.devices import parallel

Numbers = Int[np.ndarray, " batch"]


class Batch(NamedTuple):
    stems: Float[np.ndarray, "*batch stem time"]
    number: Int[np.ndarray, "*batch"]  # seeds the example's noise
    extras: Mapping[str, PyTree] | None = None  # further keyword arguments for a recipe's loss


class Crops:
    """Random crops of the sources' stems, or for the mixture model, of their sum.

    Every track is brought to `data.level`. Without one, several sources are brought to the level of
    the one that is drawn most, and a single source is left as it is.
    """

    def __init__(self, sources: Mapping[str, Source], config: ConfigDict) -> None:
        self.config, self.sources = config, list(sources.values())
        self.length, self.seed, self.stems = (
            config.data.length,
            config.train.seed,
            model_stems(config),
        )
        self.tiles = [  # each source's tracks, as often as crops would tile them
            np.repeat(np.arange(len(s.samples)), -(-s.samples // self.length) * self.usable(s))
            for s in self.sources
        ]
        counts = np.array([len(tiles) for tiles in self.tiles])
        weights = [self.weight(name, n) * (n > 0) for name, n in zip(sources, counts, strict=True)]
        shares = np.divide(weights, max(sum(weights), 1e-9))
        # An epoch is long enough to hold every tile of every source.
        epoch = min(np.max(counts[shares > 0] / shares[shares > 0], initial=0), 1e6)
        self.places = [
            (index, int(track))
            for index, tiles in enumerate(self.tiles)
            for track in np.resize(tiles, round(epoch * shares[index]))
        ]
        self.songs = [(index, t) for index, t in self.places if self.sources[index].whole[t]]
        self.level = config.data.level or self.sources[int(np.argmax(shares))].level
        self.threads = min(max(parallel.cores(), 2), 16)  # Each holds a batch in memory.

        slack = [max(self.sources[index].samples[t] - self.length, 0) for index, t in self.places]
        self._starts = np.array(slack, int) + 1  # how many each place has to choose from
        self._epoch = functools.lru_cache(4)(self._plan)
        self._kept = functools.cache(self._whole_track)
        samples = sum(np.maximum(s.samples, self.length).sum() for s in self.sources)
        self._in_memory = 4 * len(self.stems) * samples <= config.data.memory_gb * 1e9

    def __len__(self) -> int:
        return len(self.places)

    def usable(self, source: Source) -> Bool[np.ndarray, " track"]:
        return source.levels.any(axis=1) & source.whole

    def weight(self, name: str, tiles: int) -> float:
        return source_numbers(self.config, "weights").get(name, tiles)

    def gain(self, index: int, track: int) -> float:
        if not self.config.data.level and len(self.sources) == 1:
            return 1.0
        return self.level / np.linalg.norm(self.sources[index].levels[track])

    def batches(
        self, size: int, first_step: int = 0, host: int = 0, hosts: int = 1
    ) -> grain.DatasetIterator[Batch]:
        """Yields this host's share of each global batch of `size`, from `first_step` on."""
        steps = grain.MapDataset.range(first_step, 2**32)
        batches = steps.map(lambda step: self.batch(step * size + np.arange(host, size, hosts)))
        return iter(batches.to_iter_dataset(grain.ReadOptions(self.threads, self.threads + 2)))

    def batch(self, numbers: Numbers) -> Batch:
        stems = _aligned(len(numbers), len(self.stems), self.length)
        for out, number in zip(stems, numbers.tolist(), strict=True):
            place, start = self._epoch(number // len(self))[number % len(self)]
            index, track = self.places[place]
            if self._in_memory:
                out[:] = self._kept(index, track)[:, start : start + self.length]
            else:
                self._read(index, track, start, out)
        return Batch(stems, numbers.astype(np.uint32))

    def clips(self, count: int) -> Float[np.ndarray, "clip stem time"]:
        """Returns up to `count` examples with true stems, to score separation on."""
        return self.batch(np.arange(count)).stems

    def _plan(self, epoch: int) -> list[tuple[int, int]]:
        """Returns every place once, in a random order, each with a random start."""
        rng = np.random.default_rng([self.seed, epoch])
        order = rng.permutation(len(self))
        return list(zip(order.tolist(), rng.integers(self._starts[order]).tolist(), strict=True))

    def _whole_track(self, index: int, track: int) -> Stems:
        length = max(self.sources[index].samples[track], self.length)
        return self._read(index, track, 0, np.empty((len(self.stems), length), np.float32))

    def _read(self, index: int, track: int, start: int, out: Stems) -> Stems:
        source = self.sources[index]
        if self.stems == (MIXTURE,):
            out[:] = source.split.read(track, start, out.shape[1]).sum(axis=0)
        else:
            source.read(track, start, out)
        if (gain := self.gain(index, track)) != 1:
            out *= np.float32(gain)
        return out


def _aligned(*shape: int) -> np.ndarray:
    """Returns an empty array on a 64-byte boundary, which JAX on a CPU takes without a copy."""
    room = np.empty(math.prod(shape) + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)
