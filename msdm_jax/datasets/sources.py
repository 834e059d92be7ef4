"""The prepared sources that a config trains on, read as the model's stems."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soxr
from jaxtyping import Int
from ml_collections import ConfigDict

from msdm_jax.audio import decode
from msdm_jax.config import EACH, MIXTURE, dataset_folder, model_stems, source_numbers
from msdm_jax.datasets import groups, store
from msdm_jax.errors import MsdmError, warn
from msdm_jax.songs.music.cues import Cues
from msdm_jax.songs.music.score import Score


@dataclasses.dataclass
class Crop:
    stems: store.Stems
    homes: Int[np.ndarray, " stem"]  # the row that holds each stem: its own, or its group's first
    cues: Cues

    @property
    def apart(self) -> np.ndarray:
        """Which stems are known by themselves."""
        return np.bincount(self.homes, minlength=len(self.homes))[self.homes] == 1


class Source:
    """One split of one prepared dataset. With `stems` as `["mixture"]`, its rows are kept."""

    def __init__(
        self,
        split: store.Split,
        stems: Sequence[str],
        weight: float | None = None,  # None to go by its length
        overdub: float = 0.0,  # the chance that it joins a remix, in place of being a song
    ) -> None:
        self.split, self.weight, self.overdub = split, weight, overdub
        self.stems = split.stems if list(stems) == [MIXTURE] else list(stems)
        self._members = [
            [self.stems.index(stem) for stem in groups.members(row, self.stems)]
            for row in split.stems
        ]
        stored = np.reshape([track.levels for track in split.tracks], (-1, len(split.stems)))
        stored[[track.name in split.too_loud for track in split.tracks]] = 0  # so never drawn
        self.levels = np.zeros((len(stored), len(self.stems)))
        self.whole = np.ones(len(stored), bool)  # the tracks in which each stem is known
        for row, members, levels in zip(split.stems, self._members, stored.T, strict=True):
            self.levels[:, members[:1]] += levels[:, None]
            if len(members) > 1 or (not members and groups.is_group(row) and len(self.stems) > 1):
                self.whole &= levels == 0

    @property
    def level(self) -> float:
        """The typical RMS of the stems' sum, when all of them play."""
        playing = np.maximum(np.count_nonzero(self.levels, axis=0), 1)
        return float(np.sqrt(np.sum(self.levels**2 / playing)))

    @property
    def held(self) -> set[str]:
        return {self.stems[stem] for members in self._members for stem in members}

    def crop(self, rng: np.random.Generator, track: int, length: int, semitones: float) -> Crop:
        """From a random place, played this much faster."""
        entry, rate = self.split.tracks[track], self.split.sample_rate
        played = round(rate * 2 ** (semitones / 12))
        span = -(-length * played // rate)
        start = int(rng.integers(max(0, entry.samples - span) + 1))
        rows = [row for row, members in enumerate(self._members) if members and entry.levels[row]]
        audio = self.split.read(track, start, span)[rows]
        if played != rate:  # Cubic interpolation: designing a filter for each crop costs too much.
            audio = soxr.resample(audio.T, played, rate, quality="QQ").T
        stems, homes = np.zeros((len(self.stems), length), np.float32), np.arange(len(self.stems))
        for row, signal in zip(rows, decode.fit(audio, length), strict=True):
            members = self._members[row]
            stems[members[0]], homes[members] = signal, members[0]
        score = Score(entry.beats, entry.chords)
        cues = score.cues(start / rate, length, rate**2 / played, round(semitones))
        return Crop(stems, homes, cues._replace(tempo=cues.tempo * np.float32(played / rate)))


def source_folders(folder: Path) -> dict[str, Path]:
    """The sources of a dataset that has several, finished or not."""
    marks = [*folder.glob("*/receipts"), *folder.glob(f"*/{store.MANIFEST}")]
    return {mark.parent.name: mark.parent for mark in sorted(marks)}


def open_sources(config: ConfigDict, split: str) -> list[Source]:
    folder, data, stems = dataset_folder(config), config.data, model_stems(config)
    if data.target == EACH:
        raise MsdmError(f"ISDM trains one stem at a time: --config=isdm:{data.stems[0]}, and so on")
    found = {data.name: folder} if (folder / store.MANIFEST).exists() else source_folders(folder)
    weights, overdubs = source_numbers(config, "weights"), source_numbers(config, "overdubs")
    for name in [*weights, *overdubs] if found else ():
        if name not in found:
            key = "weights" if name in weights else "overdubs"
            raise MsdmError(f"data.{key}: no source {name!r}; {folder} has {', '.join(found)}")
    sources = []
    for name, place in (found or {data.name: folder}).items():
        if found and weights and not weights.get(name) and not overdubs.get(name):
            continue
        if not (place / store.MANIFEST).exists():
            raise MsdmError(
                f"{place}: no prepared dataset. With the same --config, run --mode=prepare"
                " --input=DIR on your copy, or --mode=prepare --download=slakh (or babyslakh);"
                " see data/README.md"
            )
        stored = store.Split(place, split)
        if (rate := stored.sample_rate) != data.sample_rate:
            raise MsdmError(f"data.sample_rate: {data.sample_rate}, but {place} is at {rate} Hz")
        for track, fault in stored.too_loud.items():
            warn(f"{place}: left out {track}: {fault}")
        weight = weights.get(name, 0.0 if name in overdubs else None)
        sources.append(Source(stored, stems, weight, overdubs.get(name, 0.0)))
    if not sources:
        raise MsdmError("data.weights: at least one must be above 0")
    for stem in set(stems) - {MIXTURE}.union(*(source.held for source in sources)):
        rows = ", ".join(dict.fromkeys(row for source in sources for row in source.split.stems))
        raise MsdmError(f"data.stems: unknown stem {stem!r}; {folder} has {rows}")
    return sources
