"""Fill a store from a collection of tracks: in parallel, and resuming shard by shard."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from tqdm import tqdm

from msdm_jax.datasets import copies, outliers, store, workers
from msdm_jax.datasets.layouts import Collection
from msdm_jax.datasets.tracks import SPLITS, ReadNotes, Track
from msdm_jax.errors import MsdmError
from msdm_jax.storage import files
from msdm_jax.storage.lock import exclusive

_MAX_SHARDS = 128  # a split; the loader holds them all open
_MEMORY = 10  # times a track's size on disk, which is about what decoding it takes

Shard = tuple[str, int]  # its split, and its number there
Written = tuple[list[store.Entry], list[str]]  # its tracks, and a line for each that is left out


def prepare(
    found: Collection[Track],
    folder: Path,
    stems: Sequence[str],
    rate: int,
    read_notes: ReadNotes = lambda folder: {},
    others: Sequence[Path] = (),
) -> list[str]:
    """Stores the tracks, and returns a line for each one that is left out.

    Training gets no copy of a song that is held out, here or in the datasets of `others`.
    """
    plan: dict[Shard, list[Track]] = {}
    for split in SPLITS:
        own = [track for track in found.tracks if track.split == split]
        size = -(-len(own) // _MAX_SHARDS)
        for index, track in enumerate(own):
            plan.setdefault((split, index // size), []).append(track)
    memory = _MEMORY * max(sum(_stamp(path)[0] for path in own.paths) for own in found.tracks)

    def write(shards: dict[Shard, list[Track]]) -> dict[Shard, Written]:
        jobs = [(folder.absolute(), *shard, stems, rate) for shard in shards.items()]
        results = workers.run(_write, jobs, memory)
        progress = tqdm(results, "preparing", len(jobs), unit="shard", disable=None)
        return dict(zip(shards, progress, strict=True))

    with exclusive(folder, "preparing"):
        _claim(folder, _digest((found.tracks, list(stems), rate)))
        written = write(plan)
        if leaks := _leaks(folder, others, found.drawn):
            clean = {shard: [t for t in own if t.name not in leaks] for shard, own in plan.items()}
            written |= write({shard: own for shard, own in clean.items() if own != plan[shard]})
        skipped = [line for _, lines in written.values() for line in lines]
        skipped += [f"{name}: the same song is held out, as {own}" for name, own in leaks.items()]
        splits: dict[str, list[list[store.Entry]]] = {}
        for (split, number), (entries, _) in written.items():
            _add_notes(entries, plan[split, number], read_notes, skipped)
            splits.setdefault(split, []).append(entries)
        if not (splits := {split: shards for split, shards in splits.items() if any(shards)}):
            raise MsdmError(f"no track could be read; the first: {skipped[0]}")
        store.finish(folder, stems, rate, splits)
    return skipped


def _write(
    folder: Path, shard: Shard, tracks: Sequence[Track], stems: Sequence[str], rate: int
) -> Written:
    """Writes a shard, unless its receipt shows that it was made from the same files."""
    path, receipt = store.shard_path(folder, *shard), folder / "receipts/{}-{}.json".format(*shard)
    sources = _digest([_stamp(file) for track in tracks for file in track.paths])
    earlier = files.read_json(receipt) if receipt.exists() and path.exists() else {}
    # A track that failed has no sketch, so it is tried again.
    whole = list(earlier.get("sketches", ())) == [track.name for track in tracks]
    if whole and earlier.get("sources") == sources:
        return [store.Entry.from_json(**entry) for entry in earlier["tracks"]], []
    skipped: list[str] = []
    sketches: dict[str, copies.Sketch] = {}

    def decoded() -> Iterator[tuple[str, store.Stems]]:
        for track in tracks:
            try:
                audio = track.read(stems, rate)
            except MsdmError as error:
                skipped.append(str(error))
                continue
            if not audio.any():
                skipped.append(f"{track.name}: every stem is silent")
            elif spike := outliers.spike(audio, stems, rate):
                skipped.append(f"{track.name}: {spike}")
            else:
                sketches[track.name] = copies.sketch(audio, stems, rate)
                yield track.name, audio

    receipt.unlink(missing_ok=True)
    entries = store.write_shard(path, stems, decoded())
    stored = [entry.to_json() for entry in entries]
    files.write_json(receipt, {"sources": sources, "tracks": stored, "sketches": sketches})
    return entries, skipped


def _add_notes(
    entries: list[store.Entry], tracks: Sequence[Track], read: ReadNotes, skipped: list[str]
) -> None:
    """Receipts hold no notes, so a change to a track's notes costs no decoding."""
    by_name = {track.name: track for track in tracks}
    for index, entry in enumerate(entries):
        try:
            entries[index] = dataclasses.replace(entry, notes=by_name[entry.name].notes(read))
        except MsdmError as error:
            skipped.append(f"{error}; its track is kept, with its audio alone")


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
    """Keeps an earlier run's shards if it had the same plan, and spares a finished dataset."""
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
