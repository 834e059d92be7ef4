"""Filling a store from collections of tracks: in parallel, and resuming shard by shard."""

import contextlib
import dataclasses
import hashlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from msdm_jax.audio.channels import as_mono
from msdm_jax.datasets import conditions, copies, store, workers
from msdm_jax.datasets.drafts import RECEIPTS, Draft, Receipt, pending_folder
from msdm_jax.datasets.sources import source_folders
from msdm_jax.datasets.store import Shard
from msdm_jax.datasets.tracks import SPLITS, Collection, ReadNotes, Track
from msdm_jax.errors import MsdmError
from msdm_jax.progress import progress_bar
from msdm_jax.storage import files
from msdm_jax.storage.lock import exclusive

_MAX_SHARDS = 128  # a split; the loader holds them all open
_MEMORY_FACTOR = 10  # times a track's size on disk, which is about what decoding it takes
# Raise this when the same files would be read differently, so that a rerun reads them again.
_READER_VERSION = 2


class Input(NamedTuple):
    """What is to be stored as a dataset, or as one source of it."""

    found: Collection[Track]
    folder: Path  # the dataset's own, or for a source, one in that
    form: store.Form


class Written(NamedTuple):
    """The outcome of writing one shard."""

    receipt: Receipt
    is_pending: bool  # or else the dataset has this shard already
    skipped: list[str]  # a line for each track that is left out


class HeldOut(NamedTuple):
    """A track that must not be trained on. Tracks of different sources may share a name."""

    label: str
    sketch: copies.Sketch


def prepare(
    dataset: Path, inputs: Sequence[Input], read_notes: ReadNotes = lambda folder: {}
) -> dict[Path, list[str]]:
    """Stores all the inputs, or if it fails, leaves the dataset as it was.

    No source, new or earlier, keeps a training track that is a copy of one that any holds out.

    Args:
        dataset: The dataset's folder. An unfinished run there is resumed.
        inputs: The tracks of the dataset, or of some of its sources.
        read_notes: Reads what a model's family stores with a track, from the track's folder.

    Returns:
        For each folder that was written, a line for each track that is left out of it.
    """
    conditions.common_size(
        (track.name, track.condition()) for source in inputs for track in source.found.tracks
    )
    with exclusive(dataset, "preparing"):
        for found, folder, form in inputs:
            # A mono dataset's digest has no channels, as in the datasets that are stored already.
            settings = form if form.channels > 1 else (form.stems, form.rate)
            _claim(folder, _digest((found.tracks, *settings)))
        new = {source.folder: _draft(source, read_notes) for source in inputs}
        earlier = [
            Draft.of_finished(folder)
            for folder in source_folders(dataset).values()
            if folder not in new and store.is_finished(folder)
        ]
        drafts = [*earlier, *new.values()]

        for draft in earlier:
            _drop_leaks(draft, _held_out(drafts, draft, own_splits=[]))
        for found, folder, _ in inputs:
            draft = new[folder]
            own_splits = ["test", "validation"]
            if found.drawn and _all_alike(draft):
                print(
                    f"{folder}: its tracks are copies of one another, so validation shows nothing"
                )
                own_splits = ["test"]  # Or the drawn songs would leave nothing to train on.
            _drop_leaks(draft, _held_out(drafts, draft, own_splits))

        changed = [draft for draft in drafts if draft.folder in new or draft.pending]
        for draft in changed:
            draft.describe()
        for draft in changed:
            draft.commit()
    return {draft.folder: draft.skipped for draft in changed}


def _draft(source: Input, read_notes: ReadNotes) -> Draft:
    """Writes, in parallel, each shard that the dataset lacks or whose files have changed."""
    found, folder, form = source
    plan = _plan_shards(found.tracks)
    memory = _MEMORY_FACTOR * max(_size_on_disk(track) for track in found.tracks)
    jobs = [(folder.absolute(), shard, tracks, form) for shard, tracks in plan.items()]
    results = workers.run(_write_shard, jobs, memory)
    written = {}
    with progress_bar("preparing") as advance:
        for shard, result in zip(plan, results, strict=True):
            written[shard] = result
            advance(1 / len(plan))

    draft = Draft(folder, form)
    for shard, (receipt, is_pending, skipped) in written.items():
        draft.skipped += skipped
        _add_notes(receipt.entries, plan[shard], read_notes, draft.skipped)
        draft.receipts[shard] = receipt
        if is_pending:
            draft.pending.add(shard)
    if not any(receipt.entries for receipt in draft.receipts.values()):
        raise MsdmError(f"no track could be read; the first: {draft.skipped[0]}")
    return draft


def _plan_shards(tracks: Sequence[Track]) -> dict[Shard, list[Track]]:
    """Divides each split's tracks, in order, among at most `_MAX_SHARDS` shards."""
    plan: dict[Shard, list[Track]] = {}
    for split in SPLITS:
        in_split = [track for track in tracks if track.split == split]
        tracks_per_shard = math.ceil(len(in_split) / _MAX_SHARDS)
        for index, track in enumerate(in_split):
            shard = Shard(split, index // tracks_per_shard)
            plan.setdefault(shard, []).append(track)
    return plan


def _write_shard(folder: Path, shard: Shard, tracks: Sequence[Track], form: store.Form) -> Written:
    """Writes a shard, unless a receipt shows that it has been made from the same files."""
    stamps = [_stamp(file) for track in tracks for file in track.paths]
    sources = _digest((_READER_VERSION, stamps))
    pending = pending_folder(folder)
    for place in (folder, pending):
        receipt = Receipt.read(place, shard)
        # A track that was left out has no sketch, so every run tries it again, and names it.
        has_every_track = list(receipt.sketches) == [track.name for track in tracks]
        if has_every_track and receipt.sources == sources:
            return Written(receipt, is_pending=place == pending, skipped=[])

    skipped: list[str] = []
    sketches: dict[str, copies.Sketch] = {}
    Receipt.path(pending, shard).unlink(missing_ok=True)
    decoded = _decode(tracks, form, sketches, skipped)
    entries = store.write_shard(shard.path(pending), form, decoded)
    receipt = Receipt(sources, entries, sketches)
    receipt.write(pending, shard)
    return Written(receipt, is_pending=True, skipped=skipped)


def _decode(
    tracks: Sequence[Track],
    form: store.Form,
    sketches: dict[str, copies.Sketch],
    skipped: list[str],
) -> Iterator[tuple[str, store.Stems]]:
    """Yields each usable track's name and audio, and adds it to `sketches`.

    Every other track gets a line in `skipped`.
    """
    stems, rate, channels = form
    for track in tracks:
        try:
            audio = track.read(stems, rate, channels)
        except MsdmError as error:
            skipped.append(str(error))
            continue
        if not audio.any():
            skipped.append(f"{track.name}: every stem is silent")
            continue
        sketches[track.name] = copies.sketch(as_mono(audio, channels), stems, rate)
        yield track.name, audio


def _add_notes(
    entries: list[store.Entry], tracks: Sequence[Track], read: ReadNotes, skipped: list[str]
) -> None:
    """Gives each entry its track's notes and condition, in place.

    Every run reads them anew, so a change to a track's notes costs no decoding.
    """
    by_name = {track.name: track for track in tracks}
    for index, entry in enumerate(entries):
        track = by_name[entry.name]
        try:
            notes = track.notes(read)
        except MsdmError as error:
            notes = {}
            skipped.append(f"{error}; its track is kept, with its audio alone")
        entries[index] = dataclasses.replace(entry, notes=notes, condition=track.condition())


def _held_out(drafts: Sequence[Draft], own: Draft, own_splits: Sequence[str]) -> list[HeldOut]:
    """Returns the tracks of these splits of one source, and those that any other holds out."""
    held_out = []
    for draft in drafts:
        splits = own_splits if draft is own else ["test", "validation"]
        where = "" if draft is own else f" of the source {draft.folder.name}"
        for split in splits:
            for name, sketch in draft.sketches(split).items():
                held_out.append(HeldOut(name + where, sketch))
    return held_out


def _drop_leaks(draft: Draft, held_out: Sequence[HeldOut]) -> None:
    """Leaves out each training track that is a copy of a held-out one, with a line on it."""
    leaks = copies.find(draft.sketches("train"), [track.sketch for track in held_out])
    draft.drop_from_training(leaks)
    for name, original in leaks.items():
        draft.skipped.append(f"{name}: the same song is held out, as {held_out[original].label}")


def _all_alike(draft: Draft) -> bool:
    """Returns whether there are training tracks, and each is a copy of a validation track."""
    training = draft.sketches("train")
    validation = list(draft.sketches("validation").values())
    return 0 < len(copies.find(training, validation)) == len(training)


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
    marker = folder / RECEIPTS / "plan.json"
    same_plan = marker.exists() and files.read_json(marker) == digest
    if not same_plan:
        if store.is_finished(folder):
            raise MsdmError(
                f"{folder}: holds a dataset prepared from other files or settings;"
                " delete it, or choose another --config.data.name"
            )
        files.remove(marker.parent)
        files.write_json(marker, digest)
