"""Fill a store from a collection of tracks: in parallel, and resuming shard by shard."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Container, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from tqdm import tqdm

from msdm_jax import files
from msdm_jax.datasets import copies, outliers, store, workers
from msdm_jax.datasets.tracks import SPLITS, ReadNotes, Track
from msdm_jax.errors import MsdmError
from msdm_jax.lock import exclusive

_MAX_SHARDS = 128  # a split; the loader holds them all open
_MEMORY = 10  # times a track's size on disk, which is about what decoding it takes


class _Written(NamedTuple):
    entries: list[store.Entry]
    skipped: list[str]


@dataclasses.dataclass(frozen=True)
class _Shard:
    folder: Path
    split: str
    number: int
    tracks: Sequence[Track]

    def without(self, names: Container[str]) -> Self:
        return dataclasses.replace(self, tracks=[t for t in self.tracks if t.name not in names])

    def write(self, stems: Sequence[str], rate: int) -> _Written:
        """Writes the shard, unless its receipt shows that it was made from the same files."""
        path = store.shard_path(self.folder, self.split, self.number)
        receipt = self.folder / "receipts" / f"{self.split}-{self.number}.json"
        sources = _digest([_stamp(file) for track in self.tracks for file in track.paths])
        earlier = files.read_json(receipt) if receipt.exists() and path.exists() else {}
        skipped: list[str] = []
        sketches: dict[str, copies.Sketch] = {}

        def decoded() -> Iterator[tuple[str, store.Stems]]:
            for track in self.tracks:
                try:
                    audio = track.read(stems, rate)
                    if not audio.any():
                        raise MsdmError(f"{track.name}: every stem is silent")
                    if spike := outliers.spike(audio, stems, rate):
                        raise MsdmError(f"{track.name}: {spike}")
                except MsdmError as error:
                    skipped.append(str(error))
                else:
                    sketches[track.name] = copies.sketch(audio, stems, rate)
                    yield track.name, audio

        # A track that failed has no sketch, so it is tried again.
        whole = list(earlier.get("sketches", ())) == [track.name for track in self.tracks]
        if whole and earlier.get("sources") == sources:
            entries = [store.Entry.from_json(**entry) for entry in earlier["tracks"]]
        else:
            receipt.unlink(missing_ok=True)
            entries = store.write_shard(path, stems, decoded())
            stored = [entry.to_json() for entry in entries]
            files.write_json(receipt, {"sources": sources, "tracks": stored, "sketches": sketches})
        return _Written(entries, skipped)


def prepare(
    tracks: Sequence[Track],
    folder: Path,
    stems: Sequence[str],
    rate: int,
    read_notes: ReadNotes = lambda folder: {},
    others: Sequence[Path] = (),
    drawn: bool = False,
) -> tuple[dict[str, list[store.Entry]], list[str]]:
    """Returns the stored tracks of each split, and a line for each track that is left out.

    Training gets no copy of a song that is held out, here or in the datasets of `others`.
    `drawn` says that we chose the validation songs, and not the user.
    """
    plan = []
    for split in SPLITS:
        own = [track for track in tracks if track.split == split]
        size = max(1, -(-len(own) // _MAX_SHARDS))
        for number, first in enumerate(range(0, len(own), size)):
            plan.append(_Shard(folder.absolute(), split, number, own[first : first + size]))
    memory = _MEMORY * max(sum(_stamp(path)[0] for path in track.paths) for track in tracks)
    written: dict[tuple[str, int], _Written] = {}

    def write(shards: Sequence[_Shard]) -> None:
        jobs = [(shard, stems, rate) for shard in shards]
        results = workers.run(_Shard.write, jobs, memory)
        progress = tqdm(results, "preparing", len(jobs), unit="shard", disable=None)
        for result, shard in zip(progress, shards, strict=True):
            written[shard.split, shard.number] = _noted(result, shard.tracks, read_notes)

    with exclusive(folder, "preparing"):
        _claim(folder, _digest((tracks, list(stems), rate)))
        write(plan)
        if leaks := _leaks(folder, others, drawn):
            write([cleared for shard in plan if (cleared := shard.without(leaks)) != shard])
        skipped = [line for result in written.values() for line in result.skipped]
        skipped += [f"{name}: the same song is held out, as {own}" for name, own in leaks.items()]
        groups = {s: [w.entries for (own, _), w in written.items() if own == s] for s in SPLITS}
        if not (groups := {split: own for split, own in groups.items() if any(own)}):
            raise MsdmError(f"no track could be read; the first: {skipped[0]}")
        store.finish(folder, stems, rate, groups)
    stored = {split: [e for entries in own for e in entries] for split, own in groups.items()}
    loud = outliers.too_loud({e.name: e.levels for entries in stored.values() for e in entries})
    return stored, skipped + [f"{name}: {fault}" for name, fault in loud.items()]


def _noted(written: _Written, tracks: Sequence[Track], read: ReadNotes) -> _Written:
    by_name = {track.name: track for track in tracks}
    for index, entry in enumerate(written.entries):
        try:
            notes = by_name[entry.name].notes(read)
            written.entries[index] = dataclasses.replace(entry, notes=notes)
        except MsdmError as error:
            written.skipped.append(f"{error}; its track is kept, with its audio alone")
    return written


def _leaks(folder: Path, others: Sequence[Path], drawn: bool) -> dict[str, str]:
    """Returns each training track that is a held-out one again, with that one's name."""
    training, validation = _sketches([folder], "train"), _sketches([folder], "validation")
    leaks = copies.find(training, _sketches([*others, folder], "validation", "test"))
    if drawn and len(leaks) == len(training) and any(own in validation for own in leaks.values()):
        print(f"{folder}: its tracks are copies of one another, so validation shows nothing")
        return {}  # Or our own choice would leave nothing to train on.
    return leaks


def _sketches(folders: Sequence[Path], *splits: str) -> dict[str, copies.Sketch]:
    receipts = [path for f in folders for s in splits for path in f.glob(f"receipts/{s}-*.json")]
    found = (files.read_json(path).get("sketches", {}) for path in sorted(receipts))
    return {name: sketch for sketches in found for name, sketch in sketches.items()}


def _stamp(path: Path) -> tuple[int, ...]:
    """Returns what changes when a file does. Unlike its mtime, its ctime cannot be carried over."""
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return (0,)


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode(errors="replace")).hexdigest()


def _claim(folder: Path, digest: str) -> None:
    """Keep an earlier run's shards if it had the same plan. Never replace a finished dataset."""
    marker = folder / "receipts" / "plan.json"
    if not (marker.exists() and files.read_json(marker) == digest):
        if (folder / store.MANIFEST).exists():
            raise MsdmError(
                f"{folder}: holds a dataset prepared from other files or settings;"
                " delete it, or choose another --config.data.name"
            )
        files.remove(marker.parent)
        files.write_json(marker, digest)
    # Shards may change from here on, so the dataset counts as unfinished until `store.finish`.
    files.remove(folder / store.MANIFEST)
