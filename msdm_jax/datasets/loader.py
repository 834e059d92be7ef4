"""Training batches from a prepared dataset, through Grain.

Example number n is a pure function of the seed and n. So a resumed run needs only its step to go
on in the same order, and each host can read just its own part of the global batch.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import grain
import numpy as np
import soxr
from jaxtyping import Bool, Float, Int

from msdm_jax.audio import decode
from msdm_jax.config import MIXTURE
from msdm_jax.datasets import store


class Batch(NamedTuple):
    stems: Float[np.ndarray, "*batch stem time"]
    remixed: Bool[np.ndarray, "*batch"]
    number: Int[np.ndarray, "*batch"]  # seeds the example's noise


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """The `augment` section of a config. The defaults change nothing."""

    remix: float = 0.0
    silence: float = 0.0
    gain_db: float = 0.0
    semitones: float = 0.0


class Crops:
    """Random crops of the named stems, or of their sum if `stems` is `["mixture"]`."""

    def __init__(
        self,
        split: store.Split,
        stems: Sequence[str],
        length: int,
        seed: int,
        augmentation: Augmentation,
    ) -> None:
        self._split, self._length, self._seed, self._augment = split, length, seed, augmentation
        self._summed = list(stems) == [MIXTURE]
        stems = split.stems if self._summed else stems
        self._rows = [split.stems.index(stem) for stem in stems]
        levels = np.reshape([track.levels for track in split.tracks], (-1, len(split.stems)))
        self._levels = levels[:, self._rows]
        # An epoch draws as many crops from a track as would tile it.
        counts = np.array([-(-track.samples // length) for track in split.tracks], int)
        self._tracks = np.repeat(np.arange(len(counts)), counts * self._levels.any(axis=1))

    @property
    def level(self) -> float:
        """The typical RMS of the stems' sum, when all of them play."""
        playing = np.maximum(np.count_nonzero(self._levels, axis=0), 1)
        return float(np.sqrt(np.sum(self._levels**2 / playing)))

    def __len__(self) -> int:
        return len(self._tracks)

    def batches(
        self, size: int, first_step: int = 0, host: int = 0, hosts: int = 1
    ) -> grain.DatasetIterator[Batch]:
        """This host's share of each global batch of `size`, from `first_step` on."""
        epochs = 2**32 // len(self)  # Grain cannot batch an endless dataset one at a time.
        tracks = grain.MapDataset.source(self._tracks.tolist()).shuffle(self._seed).repeat(epochs)
        examples = tracks.map_with_index(self._example)[first_step * size + host :: hosts]
        batches = examples.batch(size // hosts, batch_fn=_stack)
        return iter(batches.to_iter_dataset(grain.ReadOptions(2, prefetch_buffer_size=4)))

    def _example(self, number: int, track: int) -> Batch:
        rng, augment = np.random.default_rng([self._seed, number]), self._augment
        remixed = rng.random() < augment.remix
        stems = self._crop(rng, track, in_tune=not remixed)
        if remixed:
            swapped = rng.permutation(len(stems))[: len(stems) // 2]
            other = int(rng.choice(self._tracks))
            stems[swapped] = self._crop(rng, other, in_tune=True)[swapped]
        decibels = augment.gain_db * (rng.normal() + rng.normal(size=len(stems)))
        gains = 10 ** (decibels / 20) * (rng.random(len(stems)) >= augment.silence)
        stems *= gains[:, None].astype(np.float32)
        if self._summed:
            stems = stems.sum(axis=0, keepdims=True)
        return Batch(stems, np.asarray(remixed), np.asarray(number, np.uint32))

    def _crop(self, rng: np.random.Generator, track: int, in_tune: bool) -> store.Stems:
        """The prior learns to play in tune. Remixes teach separation to do without."""
        rate, most = self._split.sample_rate, self._augment.semitones
        semitones = rng.uniform(-most, most)
        played = round(rate * 2 ** ((round(semitones) if in_tune else semitones) / 12))
        span = -(-self._length * played // rate)
        start = rng.integers(max(0, self._split.tracks[track].samples - span) + 1)
        stems = self._split.read(track, int(start), span)[self._rows]
        if played != rate:  # Cubic interpolation: designing a filter for each crop costs too much.
            stems = soxr.resample(stems.T, played, rate, quality="QQ").T
        return decode.fit(stems, self._length)


def _stack(examples: Sequence[Batch]) -> Batch:
    return Batch(*map(np.stack, zip(*examples, strict=True)))
