"""The next version of a prepared dataset, which replaces the last one only when it is whole.

New shards wait in a folder of their own, so a run that fails leaves a finished dataset as it was.
Each shard has a receipt, which lets a later run keep it if its tracks' files have not changed.
"""

import dataclasses
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import NamedTuple, Self

from msdm_jax.audio.channels import as_mono
from msdm_jax.datasets import copies, store
from msdm_jax.datasets.store import Shard
from msdm_jax.datasets.tracks import SPLITS
from msdm_jax.storage import files

RECEIPTS = "receipts"


def pending_folder(folder: Path) -> Path:
    """Returns where a dataset's new files wait. It is laid out as the dataset is."""
    return folder / RECEIPTS / "pending"


class Receipt(NamedTuple):
    """What a shard holds, and what it was made from."""

    sources: str  # a digest of the sizes and times of its tracks' files
    entries: list[store.Entry]
    sketches: Mapping[str, copies.Sketch]  # by track name

    @staticmethod
    def path(folder: Path, shard: Shard) -> Path:
        return folder / RECEIPTS / f"{shard.split}-{shard.number}.json"

    @classmethod
    def read(cls, folder: Path, shard: Shard) -> Self:
        """Returns a shard's receipt, which is blank if the shard or its receipt is missing."""
        path = cls.path(folder, shard)
        stored = files.read_json(path) if path.exists() and shard.path(folder).exists() else {}
        entries = [store.Entry.from_json(**entry) for entry in stored.get("tracks", [])]
        return cls(stored.get("sources", ""), entries, stored.get("sketches", {}))

    def write(self, folder: Path, shard: Shard) -> None:
        tracks = [entry.to_json() for entry in self.entries]
        stored = {"sources": self.sources, "tracks": tracks, "sketches": self.sketches}
        files.write_json(self.path(folder, shard), stored)


@dataclasses.dataclass
class Draft:
    """The shards that a dataset, or one source of it, is going to have.

    Attributes:
        folder: Where the dataset is.
        form: Its stems, rate and channels.
        receipts: Every shard's receipt, in the shards' order.
        pending: The shards that wait in the pending folder. The others are in place already.
        skipped: A line for each track that is left out.
    """

    folder: Path
    form: store.Form
    receipts: dict[Shard, Receipt] = dataclasses.field(default_factory=dict)
    pending: set[Shard] = dataclasses.field(default_factory=set)
    skipped: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def of_finished(cls, folder: Path) -> Self:
        """Returns a finished dataset as it is. The files that it was made from are not needed."""
        receipts = {}
        splits = [store.Split(folder, name) for name in SPLITS]
        for split in splits:
            for shard, tracks in split.shards().items():
                receipt = Receipt.read(folder, shard)
                sketches = {}
                for track in tracks:
                    name = split.tracks[track].name
                    sketches[name] = receipt.sketches.get(name) or _sketch(split, track)
                entries = [split.tracks[track] for track in tracks]
                receipts[shard] = Receipt(receipt.sources, entries, sketches)
        return cls(folder, splits[0].form, receipts)

    def sketches(self, split: str) -> dict[str, copies.Sketch]:
        """Returns the sketches of one split, by track name."""
        sketches: dict[str, copies.Sketch] = {}
        for shard, receipt in self.receipts.items():
            if shard.split == split:
                sketches.update(receipt.sketches)
        return sketches

    def drop_from_training(self, names: Collection[str]) -> None:
        """Copies each training shard that holds any of these tracks, without them."""
        pending = pending_folder(self.folder)
        for shard, receipt in self.receipts.items():
            kept = [entry for entry in receipt.entries if entry.name not in names]
            if shard.split != "train" or len(kept) == len(receipt.entries):
                continue
            Receipt.path(pending, shard).unlink(missing_ok=True)
            store.copy_shard(self._path(shard), shard.path(pending), receipt.entries, names)
            sketches = {entry.name: receipt.sketches[entry.name] for entry in kept}
            self.receipts[shard] = Receipt(receipt.sources, kept, sketches)
            self.receipts[shard].write(pending, shard)
            self.pending.add(shard)

    def describe(self) -> None:
        """Writes the manifest in the pending folder. After this, nothing needs room on the disk."""
        splits: dict[str, list[store.ShardFile]] = {}
        for shard, receipt in self.receipts.items():
            file = store.ShardFile(self._path(shard), receipt.entries)
            splits.setdefault(shard.split, []).append(file)
        store.describe(pending_folder(self.folder), self.form, splits)

    def commit(self) -> None:
        """Moves the described draft into place. The manifest marks a dataset as whole."""
        pending = pending_folder(self.folder)
        if self.pending:
            files.remove(self.folder / store.MANIFEST)
        for shard in self.pending:
            Receipt.path(self.folder, shard).unlink(missing_ok=True)
            shard.path(pending).replace(shard.path(self.folder))
            Receipt.path(pending, shard).replace(Receipt.path(self.folder, shard))
        for name in (*store.TFDS_FILES, store.MANIFEST):
            (pending / name).replace(self.folder / name)
        files.remove(pending)

    def _path(self, shard: Shard) -> Path:
        return shard.path(pending_folder(self.folder) if shard in self.pending else self.folder)


def _sketch(split: store.Split, track: int) -> copies.Sketch:
    """Makes a sketch from stored audio, for a dataset whose receipts have none."""
    audio = split.read(track, 0, split.tracks[track].samples)
    return copies.sketch(as_mono(audio, split.channels), split.stems, split.sample_rate)
