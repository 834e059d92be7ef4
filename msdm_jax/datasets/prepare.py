"""Filling a store from a collection of tracks: in parallel, and resuming shard by shard."""

import contextlib
import dataclasses
import hashlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from msdm_jax.datasets import copies, outliers, store, workers
from msdm_jax.datasets.layouts import Collection
from msdm_jax.datasets.tracks import SPLITS, ReadNotes, Track
from msdm_jax.errors import MsdmError
from msdm_jax.storage import files
from msdm_jax.storage.lock import exclusive

_MAX_SHARDS = 128  # a split; the loader holds them all open
_MEMORY_FACTOR = 10  # times a track's size on disk, which is about what decoding it takes


class Shard(NamedTuple):
    """One file of the store."""

    split: str
    number: int  # within its split


class Written(NamedTuple):
    """The outcome of writing one shard."""

    entries: list[store.Entry]
    skipped: list[str]  # a line for each track that is left out


Plan = dict[Shard, list[Track]]


def prepare(
    found: Collection[Track],
    folder: Path,
    stems: Sequence[str],
    rate: int,
    read_notes: ReadNotes = lambda folder: {},
    others: Sequence[Path] = (),
) -> list[str]:
    """Stores the tracks, and returns a line for each one that is left out.

    Args:
        found: The tracks, with their splits.
        folder: Where the dataset goes. An unfinished run there is resumed.
        stems: The stems, and groups of them, to store.
        rate: The sample rate to store them at, in Hz.
        read_notes: Reads what a model's family stores with a track, from the track's folder.
        others: Other prepared datasets. Training gets no copy of a song that is held out, either
            here or there.
    """
    plan = _plan_shards(found.tracks)
    memory = _MEMORY_FACTOR * max(_size_on_disk(track) for track in found.tracks)
    with exclusive(folder, "preparing"):
        _claim(folder, _digest((found.tracks, list(stems), rate)))
        written = _write_shards(folder, plan, stems, rate, memory)
        leaks = _find_leaks(folder, others, found.drawn)
        if leaks:
            written |= _write_shards(folder, _without_leaks(plan, leaks), stems, rate, memory)

        skipped = [line for result in written.values() for line in result.skipped]
        for name, original in leaks.items():
            skipped.append(f"{name}: the same song is held out, as {original}")
        splits: dict[str, list[list[store.Entry]]] = {}
        for shard, result in written.items():
            _add_notes(result.entries, plan[shard], read_notes, skipped)
            splits.setdefault(shard.split, []).append(result.entries)
        splits = {split: shards for split, shards in splits.items() if any(shards)}
        if not splits:
            raise MsdmError(f"no track could be read; the first: {skipped[0]}")
        store.finish(folder, stems, rate, splits)
    return skipped


def _plan_shards(tracks: Sequence[Track]) -> Plan:
    """Divides each split's tracks, in order, among at most `_MAX_SHARDS` shards."""
    plan: Plan = {}
    for split in SPLITS:
        in_split = [track for track in tracks if track.split == split]
        tracks_per_shard = math.ceil(len(in_split) / _MAX_SHARDS)
        for index, track in enumerate(in_split):
            shard = Shard(split, index // tracks_per_shard)
            plan.setdefault(shard, []).append(track)
    return plan


def _without_leaks(plan: Plan, leaks: dict[str, str]) -> Plan:
    """Returns the shards that must be written again, each with the tracks that it keeps."""
    changed = {}
    for shard, tracks in plan.items():
        kept = [track for track in tracks if track.name not in leaks]
        if len(kept) < len(tracks):
            changed[shard] = kept
    return changed


def _write_shards(
    folder: Path, plan: Plan, stems: Sequence[str], rate: int, memory: int
) -> dict[Shard, Written]:
    """Writes shards in parallel. One worker needs up to `memory` bytes."""
    jobs = [(folder.absolute(), shard, tracks, stems, rate) for shard, tracks in plan.items()]
    results = workers.run(_write_shard, jobs, memory)
    progress = tqdm(results, "preparing", len(jobs), unit="shard", disable=None)
    return dict(zip(plan, progress, strict=True))


def _write_shard(
    folder: Path, shard: Shard, tracks: Sequence[Track], stems: Sequence[str], rate: int
) -> Written:
    """Writes a shard, unless its receipt shows that it was made from the same files."""
    path = store.shard_path(folder, shard.split, shard.number)
    receipt = folder / "receipts" / f"{shard.split}-{shard.number}.json"
    sources = _digest([_stamp(file) for track in tracks for file in track.paths])
    earlier = files.read_json(receipt) if receipt.exists() and path.exists() else {}
    # A track that failed has no sketch, so it is tried again.
    has_every_track = list(earlier.get("sketches", ())) == [track.name for track in tracks]
    if has_every_track and earlier.get("sources") == sources:
        entries = [store.Entry.from_json(**entry) for entry in earlier["tracks"]]
        return Written(entries, skipped=[])
    skipped: list[str] = []
    sketches: dict[str, copies.Sketch] = {}
    receipt.unlink(missing_ok=True)
    entries = store.write_shard(path, stems, _decode(tracks, stems, rate, sketches, skipped))
    stored = [entry.to_json() for entry in entries]
    files.write_json(receipt, {"sources": sources, "tracks": stored, "sketches": sketches})
    return Written(entries, skipped)


def _decode(
    tracks: Sequence[Track],
    stems: Sequence[str],
    rate: int,
    sketches: dict[str, copies.Sketch],
    skipped: list[str],
) -> Iterator[tuple[str, store.Stems]]:
    """Yields each usable track's name and audio, and adds it to `sketches`.

    Every other track gets a line in `skipped`.
    """
    for track in tracks:
        try:
            audio = track.read(stems, rate)
        except MsdmError as error:
            skipped.append(str(error))
            continue
        fault = outliers.spike(audio, stems, rate) if audio.any() else "every stem is silent"
        if fault:
            skipped.append(f"{track.name}: {fault}")
            continue
        sketches[track.name] = copies.sketch(audio, stems, rate)
        yield track.name, audio


def _add_notes(
    entries: list[store.Entry], tracks: Sequence[Track], read: ReadNotes, skipped: list[str]
) -> None:
    """Gives each entry its track's notes, in place.

    Receipts hold no notes, so a change to a track's notes costs no decoding.
    """
    by_name = {track.name: track for track in tracks}
    for index, entry in enumerate(entries):
        try:
            entries[index] = dataclasses.replace(entry, notes=by_name[entry.name].notes(read))
        except MsdmError as error:
            skipped.append(f"{error}; its track is kept, with its audio alone")


def _find_leaks(folder: Path, others: Sequence[Path], drawn: bool) -> dict[str, str]:
    """Returns each training track that is a copy of a held-out one, with that one's name."""
    training = _read_sketches([folder], "train")
    validation = _read_sketches([folder], "validation")
    held_out = _read_sketches([*others, folder], "validation", "test")
    leaks = copies.find(training, held_out)
    all_leak = len(leaks) == len(training)
    if drawn and all_leak and any(original in validation for original in leaks.values()):
        print(f"{folder}: its tracks are copies of one another, so validation shows nothing")
        return {}  # Or the drawn validation songs would leave nothing to train on.
    return leaks


def _read_sketches(folders: Sequence[Path], *splits: str) -> dict[str, copies.Sketch]:
    """Returns the sketches that the receipts of these splits hold, by track name."""
    receipts: list[Path] = []
    for folder in folders:
        for split in splits:
            receipts += folder.glob(f"receipts/{split}-*.json")
    sketches = {}
    for receipt in sorted(receipts):
        sketches.update(files.read_json(receipt).get("sketches", {}))
    return sketches


def _size_on_disk(track: Track) -> int:
    """Returns the bytes of a track's files. One that cannot be reached counts as empty."""
    return sum(_stamp(path)[0] for path in track.paths)


def _stamp(path: Path) -> tuple[int, ...]:
    """Returns a file's size and times. Unlike its mtime, its ctime cannot be carried over."""
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return (0,)


def _digest(value: object) -> str:
    """Returns a hash of the `repr`. Datasets store it, so those of tracks must not change."""
    return hashlib.sha256(repr(value).encode(errors="replace")).hexdigest()


def _claim(folder: Path, digest: str) -> None:
    """Keeps an earlier run's shards if it had the same plan, and spares a finished dataset."""
    marker = folder / "receipts" / "plan.json"
    same_plan = marker.exists() and files.read_json(marker) == digest
    if not same_plan:
        if (folder / store.MANIFEST).exists():
            raise MsdmError(
                f"{folder}: holds a dataset prepared from other files or settings;"
                " delete it, or choose another --config.data.name"
            )
        files.remove(marker.parent)
        files.write_json(marker, digest)
    # Shards may change from here on, so the dataset counts as unfinished until `store.finish`.
    files.remove(folder / store.MANIFEST)
