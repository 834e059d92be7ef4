"""Fill a store from a collection of tracks: in parallel, and resuming shard by shard."""

import dataclasses
import hashlib
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path

from tqdm import tqdm

from msdm_jax import files
from msdm_jax.datasets import outliers, store
from msdm_jax.datasets.tracks import SPLITS, ReadNotes, Track
from msdm_jax.errors import MsdmError
from msdm_jax.lock import exclusive

_MAX_SHARDS = 128  # a split; the loader holds them all open
_MAX_WORKERS = 8  # each holds one decoded track in memory


@dataclasses.dataclass(frozen=True)
class _Job:
    folder: Path
    stems: Sequence[str]
    rate: int
    read_notes: ReadNotes
    progress: tqdm
    cancelled: threading.Event

    def shard(
        self, split: str, index: int, tracks: Sequence[Track]
    ) -> tuple[list[store.Entry], list[str]]:
        """Write one shard, unless its receipt shows that it was made from the same files."""
        path = store.shard_path(self.folder, split, index)
        receipt = self.folder / "receipts" / f"{split}-{index}.json"
        sources = _digest([_stamp(file) for track in tracks for file in track.paths])
        earlier = files.read_json(receipt) if receipt.exists() and path.exists() else None
        skipped: list[str] = []
        if isinstance(earlier, dict) and earlier["sources"] == sources:
            self.progress.update(len(tracks))
            entries = [store.Entry.from_json(**entry) for entry in earlier["tracks"]]
        else:
            receipt.unlink(missing_ok=True)
            entries = store.write_shard(path, self.stems, self._decode(tracks, skipped))
            if not skipped:  # Otherwise the next run tries again, as the file may be mended.
                stored = [entry.to_json() for entry in entries]
                files.write_json(receipt, {"sources": sources, "tracks": stored})
        by_name = {track.name: track for track in tracks}
        return [_noted(e, by_name[e.name], self.read_notes, skipped) for e in entries], skipped

    def _decode(
        self, tracks: Sequence[Track], skipped: list[str]
    ) -> Iterator[tuple[str, store.Stems]]:
        for track in tracks:
            if self.cancelled.is_set():
                raise CancelledError
            try:
                audio = track.read(self.stems, self.rate)
                if not audio.any():
                    raise MsdmError(f"{track.name}: every stem is silent")
                if spike := outliers.spike(audio, self.stems, self.rate):
                    raise MsdmError(f"{track.name}: {spike}")
            except MsdmError as error:
                skipped.append(str(error))
            else:
                yield track.name, audio
            self.progress.update()


def prepare(
    tracks: Sequence[Track],
    folder: Path,
    stems: Sequence[str],
    rate: int,
    read_notes: ReadNotes = lambda folder: {},
) -> tuple[dict[str, list[store.Entry]], list[str]]:
    """Returns the stored tracks of each split, and a line for each track that failed."""
    with exclusive(folder, "preparing"):
        _claim(folder, _digest((tracks, list(stems), rate)))
        return _fill(tracks, folder, stems, rate, read_notes)


def _fill(
    tracks: Sequence[Track], folder: Path, stems: Sequence[str], rate: int, read_notes: ReadNotes
) -> tuple[dict[str, list[store.Entry]], list[str]]:
    plan = []
    for split in SPLITS:
        members = [track for track in tracks if track.split == split]
        size = max(1, -(-len(members) // _MAX_SHARDS))
        plan += [(split, i // size, members[i : i + size]) for i in range(0, len(members), size)]

    shards: dict[str, list[list[store.Entry]]] = {}
    skipped = []
    with (
        tqdm(desc="preparing", total=len(tracks), unit="track", disable=None) as progress,
        ThreadPoolExecutor(min(os.cpu_count() or 1, _MAX_WORKERS)) as pool,
    ):
        job = _Job(folder, stems, rate, read_notes, progress, threading.Event())
        try:
            results = pool.map(lambda task: job.shard(*task), plan)
            for (split, _, _), (entries, failures) in zip(plan, results, strict=True):
                shards.setdefault(split, []).append(entries)
                skipped += failures
        finally:
            job.cancelled.set()

    shards = {split: groups for split, groups in shards.items() if any(groups)}
    if not shards:
        raise MsdmError(f"no track could be read; the first: {skipped[0]}")
    store.finish(folder, stems, rate, shards)
    stored = {split: [e for group in groups for e in group] for split, groups in shards.items()}
    loud = outliers.too_loud({e.name: e.levels for entries in stored.values() for e in entries})
    return stored, skipped + [f"{name}: {fault}" for name, fault in loud.items()]


def _noted(entry: store.Entry, track: Track, read: ReadNotes, skipped: list[str]) -> store.Entry:
    try:
        return dataclasses.replace(entry, notes=track.notes(read))
    except MsdmError as error:
        skipped.append(f"{error}; its track is kept, with its audio alone")
        return entry


def _stamp(path: Path) -> tuple[int, ...]:
    """What changes when a file does. Unlike its mtime, its ctime cannot be carried over."""
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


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
