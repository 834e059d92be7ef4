"""The prepared sources that a config trains on, read as the model's stems."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from msdm_jax.config import EACH, MIXTURE, dataset_folder, model_stems, source_numbers
from msdm_jax.datasets import groups, store
from msdm_jax.errors import MsdmError, warn


class Source:
    """One split of one prepared dataset. With `stems` as `["mixture"]`, its rows are kept."""

    def __init__(self, split: store.Split, stems: Sequence[str]) -> None:
        self.split = split
        self.stems = split.stems if list(stems) == [MIXTURE] else list(stems)
        self.members = [  # for each stored row, the stems that it holds
            [self.stems.index(stem) for stem in groups.members(row, self.stems)]
            for row in split.stems
        ]
        self.samples = np.array([track.samples for track in split.tracks], int)
        stored = np.reshape([track.levels for track in split.tracks], (-1, len(split.stems)))
        stored[[track.name in split.too_loud for track in split.tracks]] = 0  # so never drawn
        self.levels = np.zeros((len(stored), len(self.stems)))
        self.whole = np.ones(len(stored), bool)  # the tracks in which each stem is known
        for row, members, levels in zip(split.stems, self.members, stored.T, strict=True):
            self.levels[:, members[:1]] += levels[:, None]
            if len(members) > 1 or (not members and groups.is_group(row) and len(self.stems) > 1):
                self.whole &= levels == 0

    @property
    def level(self) -> float:
        """The typical RMS of the stems' sum, when all of them play."""
        playing = np.maximum(np.count_nonzero(self.levels, axis=0), 1)
        return float(np.sqrt(np.sum(self.levels**2 / playing)))

    def read(self, track: int, start: int, out: store.Stems) -> store.Stems:
        """Fills `out` with a span of the track. A group goes into its first stem's row."""
        if self.split.stems == self.stems:
            return self.split.read(track, start, out.shape[1], out)
        out[:], audio = 0, self.split.read(track, start, out.shape[1])
        for members, row in zip(self.members, audio, strict=True):
            if members:
                out[members[0]] += row
        return out


def source_folders(folder: Path) -> dict[str, Path]:
    """Returns the sources of a dataset that has several, finished or not."""
    marks = [*folder.glob("*/receipts"), *folder.glob(f"*/{store.MANIFEST}")]
    return {mark.parent.name: mark.parent for mark in sorted(marks)}


def open_sources(config: ConfigDict, split: str, also: Collection[str] = ()) -> dict[str, Source]:
    """Opens the sources that `data.weights` draws from, or all of them, and `also` these."""
    folder, data, stems = dataset_folder(config), config.data, model_stems(config)
    if data.target == EACH:
        raise MsdmError(f"ISDM trains one stem at a time: add --config.data.target={data.stems[0]}")
    found = {data.name: folder} if (folder / store.MANIFEST).exists() else source_folders(folder)
    weights = source_numbers(config, "weights")
    for name in sorted({*weights, *also} - set(found)) if found else ():
        raise MsdmError(f"{folder}: has no source {name!r}, only {', '.join(found)}")
    if weights and not any(weights.values()):
        raise MsdmError("data.weights: at least one must be above 0")
    wanted = {n: place for n, place in found.items() if not weights or weights.get(n) or n in also}
    sources = {
        name: Source(_open(place, split, data.sample_rate), stems)
        for name, place in (wanted or {data.name: folder}).items()
    }
    rows = dict.fromkeys(row for source in sources.values() for row in source.split.stems)
    for stem in set(stems) - {MIXTURE}.union(*(groups.members(row, stems) for row in rows)):
        raise MsdmError(f"data.stems: unknown stem {stem!r}; {folder} has {', '.join(rows)}")
    return sources


def _open(folder: Path, split: str, rate: int) -> store.Split:
    if not (folder / store.MANIFEST).exists():
        raise MsdmError(
            f"{folder}: no prepared dataset. Add --input=DIR with your songs, or with the same"
            " --config, run --mode=prepare --download=slakh (or babyslakh); see data/README.md"
        )
    stored = store.Split(folder, split)
    if stored.sample_rate != rate:
        raise MsdmError(f"data.sample_rate: {rate}, but {folder} is at {stored.sample_rate} Hz")
    for track, fault in stored.too_loud.items():
        warn(f"{folder}: left out {track}: {fault}")
    return stored
