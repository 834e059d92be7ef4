"""The prepared sources that a config trains on, read as the model's stems."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from msdm_jax.audio.channels import by_stem
from msdm_jax.config import EACH, MIXTURE, dataset_folder, model_stems, source_numbers
from msdm_jax.datasets import groups, store
from msdm_jax.datasets.drafts import RECEIPTS
from msdm_jax.errors import MsdmError, warn


class Source:
    """One split of one prepared dataset, with its stored rows mapped to a model's stems.

    A stored row holds one stem or a group of them. If `stems` is `["mixture"]`, the stored rows
    are kept as they are.

    Attributes:
        members: For each stored row, the indices of the stems that it holds.
        samples: The length of each track.
        levels: The RMS of each stem, as [track, stem]. A group counts as its first stem.
        whole: For each track, whether every stem is known by itself, and not only in a group.
    """

    def __init__(self, split: store.Split, stems: Sequence[str]) -> None:
        self.split = split
        self.stems = split.stems if list(stems) == [MIXTURE] else list(stems)
        self.members: list[list[int]] = []
        for row in split.stems:
            self.members.append([self.stems.index(s) for s in groups.members(row, self.stems)])
        self.samples = np.array([track.samples for track in split.tracks], int)

        stored_rms = np.reshape([track.levels for track in split.tracks], (-1, len(split.stems)))
        is_too_loud = [track.name in split.too_loud for track in split.tracks]
        stored_rms[is_too_loud] = 0  # A silent track is never drawn.
        self.levels = np.zeros((len(stored_rms), len(self.stems)))
        self.whole = np.ones(len(stored_rms), bool)
        for row, members, rms in zip(split.stems, self.members, stored_rms.T, strict=True):
            if members:
                self.levels[:, members[0]] += rms
            is_unknown_group = not members and groups.is_group(row) and len(self.stems) > 1
            if len(members) > 1 or is_unknown_group:
                self.whole &= rms == 0

    @property
    def level(self) -> float:
        """The typical RMS of the stems' sum, when all of them play."""
        tracks_with_stem = np.maximum(np.count_nonzero(self.levels, axis=0), 1)
        return float(np.sqrt(np.sum(self.levels**2 / tracks_with_stem)))

    def read(self, track: int, start: int, out: store.Stems) -> store.Stems:
        """Fills `out` with a span of the track. A group goes into its first stem's row."""
        if self.split.stems == self.stems:
            return self.split.read(track, start, out.shape[1], out)
        out[:] = 0
        channels = self.split.channels
        audio = by_stem(self.split.read(track, start, out.shape[1]), channels)
        for members, stem in zip(self.members, audio, strict=True):
            if members:
                by_stem(out, channels)[members[0]] += stem
        return out


def source_folders(folder: Path) -> dict[str, Path]:
    """Returns the sources of a dataset that has several, finished or not."""
    marks = [*folder.glob(f"*/{RECEIPTS}"), *folder.glob(f"*/{store.MANIFEST}")]
    return {mark.parent.name: mark.parent for mark in sorted(marks)}


def open_sources(config: ConfigDict, split: str, also: Collection[str] = ()) -> dict[str, Source]:
    """Opens the sources that `data.weights` draws from, or all of them, and `also` these."""
    folder = dataset_folder(config)
    stems = model_stems(config)
    data = config.data
    if data.target == EACH:
        raise MsdmError(f"ISDM trains one stem at a time: add --config.data.target={data.stems[0]}")
    found = {data.name: folder} if store.is_finished(folder) else _finished_sources(folder)
    weights = source_numbers(config, "weights")
    unknown = sorted({*weights, *also} - set(found))
    if found and unknown:
        raise MsdmError(f"{folder}: has no source {unknown[0]!r}, only {', '.join(found)}")
    if weights and not any(weights.values()):
        raise MsdmError("data.weights: at least one must be above 0")
    wanted = {
        name: path
        for name, path in found.items()
        if not weights or weights.get(name) or name in also
    }
    if not wanted:
        wanted = {data.name: folder}  # Opening it says how to prepare a dataset.
    sources = {name: Source(_open_split(path, split, data), stems) for name, path in wanted.items()}
    _check_stems(stems, sources.values(), folder)
    return sources


def _finished_sources(folder: Path) -> dict[str, Path]:
    """Returns the sources that are part of a dataset. One whose preparing failed never joined."""
    sources = source_folders(folder)
    finished = {name: path for name, path in sources.items() if store.is_finished(path)}
    if finished:
        for name in sorted(sources.keys() - finished.keys()):
            warn(f"{sources[name]}: not part of the dataset, since preparing it did not finish")
    return finished


def _check_stems(stems: Sequence[str], sources: Collection[Source], folder: Path) -> None:
    """Raises an error if no source stores one of the stems, either alone or in a group."""
    rows = dict.fromkeys(row for source in sources for row in source.split.stems)
    available = {MIXTURE}
    for row in rows:
        available.update(groups.members(row, stems))
    missing = [stem for stem in stems if stem not in available]
    if missing:
        raise MsdmError(f"data.stems: unknown stem {missing[0]!r}; {folder} has {', '.join(rows)}")


def _open_split(folder: Path, split: str, data: ConfigDict) -> store.Split:
    """Opens a split, checks its rate and channels, and warns of the tracks that are left out."""
    if not store.is_finished(folder):
        raise MsdmError(
            f"{folder}: no prepared dataset. Add --input=DIR with your songs, or with the same"
            " --config, run --mode=prepare --download=slakh (or babyslakh); see data/README.md"
        )
    stored = store.Split(folder, split)
    if stored.sample_rate != data.sample_rate:
        raise MsdmError(
            f"data.sample_rate: {data.sample_rate}, but {folder} is at {stored.sample_rate} Hz"
        )
    if stored.channels != data.channels:
        raise MsdmError(
            f"data.channels: {data.channels}, but {folder} was prepared with {stored.channels};"
            " prepare the songs again, under another data.name"
        )
    for track, fault in stored.too_loud.items():
        warn(f"{folder}: left out {track}: {fault}")
    return stored
