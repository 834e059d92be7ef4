"""The prepared dataset: a TFDS dataset of chunks in ArrayRecord shards, and a list of its tracks.

Shards are written directly, since TFDS's own builders import TensorFlow past 1 GB a split and
cannot resume. `docs/formats.md` describes the files.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import tensorflow_datasets as tfds
from array_record.python.array_record_module import ArrayRecordReader, ArrayRecordWriter
from jaxtyping import Float

from msdm_jax.audio.arrays import fit
from msdm_jax.datasets.outliers import too_loud
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.storage import files

FORMAT_VERSION = 3
MANIFEST = "msdm.json"
TFDS_FILES = ("features.json", "dataset_info.json")
CHUNK = 1 << 15  # samples in one record
_NAME = "msdm_stems"
_VERSION = "1.0.0"
_TEMPLATE = "{DATASET}-{SPLIT}.{FILEFORMAT}-{SHARD_INDEX}"

tfds.core.utils.gcs_utils._is_gcs_disabled = True  # or TFDS asks Google Cloud for metadata

Stems = Float[np.ndarray, "stem*channel time"]  # In stereo, each stem has two rows.


class Form(NamedTuple):
    """The form that a dataset's audio is stored in."""

    stems: list[str]  # and groups of them
    rate: int
    channels: int = 1

    @property
    def rows(self) -> int:
        return len(self.stems) * self.channels


@dataclasses.dataclass(frozen=True)
class Entry:
    """A stored track. Its chunks follow those of the entry before it."""

    name: str
    samples: int
    levels: Sequence[float]  # each stem's RMS; 0 for one that the track lacks
    notes: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # for a model's family
    condition: Sequence[float] = ()

    @classmethod
    def from_json(
        cls,
        name: str,
        samples: int,
        levels: Sequence[float],
        condition: Sequence[float] = (),
        **notes: Any,
    ) -> Self:
        notes = {key: note for key, note in notes.items() if note}
        return cls(name, samples, levels, notes, condition)

    def to_json(self) -> dict[str, Any]:
        stored = {"name": self.name, "samples": self.samples, "levels": self.levels, **self.notes}
        if self.condition:
            stored["condition"] = self.condition
        return stored

    @property
    def chunks(self) -> int:
        """The number of records that the track takes up."""
        return math.ceil(self.samples / CHUNK)


class Shard(NamedTuple):
    """The name of one file of the store."""

    split: str
    number: int  # within its split

    def path(self, folder: Path) -> Path:
        return folder / f"{_NAME}-{self.split}.array_record-{self.number:05d}"


class ShardFile(NamedTuple):
    """A shard that has been written, and its tracks."""

    path: Path
    entries: Sequence[Entry]


def is_finished(folder: Path) -> bool:
    """Returns whether a folder holds a whole dataset of one source."""
    return (folder / MANIFEST).exists()


def write_shard(path: Path, form: Form, tracks: Iterable[tuple[str, Stems]]) -> list[Entry]:
    """Stores each row of each chunk as 16-bit samples times a scale, so that nothing clips."""
    features = _features(form.rows)
    entries = []
    with files.atomic(path) as partial, _writer(partial) as writer:
        for name, audio in tracks:
            for start in range(0, audio.shape[1], CHUNK):
                chunk = fit(audio[:, start : start + CHUNK], CHUNK)
                scale = np.abs(chunk).max(axis=1) / np.float32(32767)
                samples = np.rint(chunk / np.maximum(scale, 1e-30)[:, None]).astype(np.int16)
                writer.write(features.serialize_example({"samples": samples, "scale": scale}))
            stems = audio.reshape(len(form.stems), -1)
            rms = [float(np.sqrt(np.mean(stem**2, dtype=np.float64))) for stem in stems]
            entries.append(Entry(name, samples=audio.shape[1], levels=rms))
    return entries


def copy_shard(
    source: Path, target: Path, entries: Sequence[Entry], without: Collection[str]
) -> None:
    """Copies the records of a shard that holds `entries`, except those of the named tracks."""
    with (
        files.atomic(target) as partial,
        _writer(partial) as writer,
        contextlib.closing(ArrayRecordReader(str(source))) as reader,
    ):
        for entry in entries:
            for _ in range(entry.chunks):
                with _reporting_damage(source.parent):
                    record = reader.read()
                if entry.name not in without:
                    writer.write(record)


@contextlib.contextmanager
def _writer(path: Path) -> Iterator[ArrayRecordWriter]:
    """Opens a shard for writing, and turns a failure to write into an `MsdmError`."""
    try:
        writer = ArrayRecordWriter(str(path), "group_size:1,uncompressed")
        with contextlib.closing(writer):
            yield writer
    except RuntimeError as error:  # ArrayRecord's only kind, for a full disk too
        raise MsdmError(f"{path.parent}: cannot write there ({one_line(error)})") from error


def describe(folder: Path, form: Form, shards: Mapping[str, Sequence[ShardFile]]) -> None:
    """Writes TFDS's files and the manifest in `folder`, given the shards of each split."""
    folder.mkdir(parents=True, exist_ok=True)
    identity = tfds.core.DatasetIdentity(_NAME, tfds.core.Version(_VERSION), str(folder), __name__)
    info = tfds.core.DatasetInfo(builder=identity, features=_features(form.rows))
    info.set_file_format("array_record")
    splits = []
    tracks: dict[str, list[dict[str, Any]]] = {}
    for split, split_shards in shards.items():
        entries = [entry for shard in split_shards for entry in shard.entries]
        if not entries:
            continue
        tracks[split] = [entry.to_json() for entry in entries]
        lengths = [sum(entry.chunks for entry in shard.entries) for shard in split_shards]
        size = sum(shard.path.stat().st_size for shard in split_shards)
        template = tfds.core.ShardedFileTemplate(folder, _TEMPLATE, _NAME, split, "array_record")
        splits.append(tfds.core.SplitInfo(split, lengths, size, filename_template=template))
    info.set_splits(tfds.core.SplitDict(splits))
    info.write_to_directory(folder)
    manifest = {
        "format_version": FORMAT_VERSION,
        "stems": form.stems,
        "sample_rate": form.rate,
        "channels": form.channels,
        "tracks": tracks,
    }
    files.write_json(folder / MANIFEST, manifest)


class Split:
    """Random access to any span of any track in one split of a prepared dataset.

    Attributes:
        stems: The names of the stored stems, and groups of them.
        channels: How many rows each of them has.
        tracks: The split's tracks, in their stored order.
        too_loud: The names of the tracks that are far louder than the dataset, with a description.
    """

    def __init__(self, folder: Path, split: str) -> None:
        manifest = files.read_versioned(folder / MANIFEST, FORMAT_VERSION)
        self.folder = folder
        self.name = split
        self.stems: list[str] = manifest["stems"]
        self.sample_rate: int = manifest["sample_rate"]
        self.channels: int = manifest.get("channels", 1)  # Formats 1 and 2 are mono.
        self.form = Form(self.stems, self.sample_rate, self.channels)
        self.tracks = [Entry.from_json(**entry) for entry in manifest["tracks"].get(split, [])]
        rms_by_track = {}  # of all the splits
        for entries in manifest["tracks"].values():
            rms_by_track.update({entry["name"]: entry["levels"] for entry in entries})
        loud = too_loud(rms_by_track)
        self.too_loud = {
            track.name: loud[track.name] for track in self.tracks if track.name in loud
        }
        self._first_chunk = np.cumsum([0, *(track.chunks for track in self.tracks)])
        self._chunks: Any = None
        self._shard_lengths: list[int] = []
        if self.tracks:
            with _reporting_damage(folder):
                builder = tfds.builder_from_directory(str(folder))
                self._chunks = builder.as_data_source(split)
                self._shard_lengths = builder.info.splits[split].shard_lengths

    def shards(self) -> dict[Shard, range]:
        """Returns the indices of the tracks that each shard holds."""
        first_chunks = np.cumsum([0, *self._shard_lengths])
        first_tracks = np.searchsorted(self._first_chunk, first_chunks)
        spans = itertools.pairwise(first_tracks)
        return {Shard(self.name, number): range(*span) for number, span in enumerate(spans)}

    def read(self, track: int, start: int, length: int, out: Stems | None = None) -> Stems:
        """Returns a span, in `out` if that is given. Samples past the track's end are zeros."""
        audio = np.empty((self.form.rows, length), np.float32) if out is None else out
        stop = min(start + length, self.tracks[track].samples)
        audio[:, max(0, stop - start) :] = 0
        for index in range(start // CHUNK, math.ceil(stop / CHUNK)):
            with _reporting_damage(self.folder):
                chunk = self._chunks[int(self._first_chunk[track]) + index]
            chunk_start = index * CHUNK
            low = max(start, chunk_start)
            high = min(stop, chunk_start + CHUNK)
            samples = chunk["samples"][:, low - chunk_start : high - chunk_start]
            np.multiply(samples, chunk["scale"][:, None], out=audio[:, low - start : high - start])
        return audio


@contextlib.contextmanager
def _reporting_damage(folder: Path) -> Iterator[None]:
    """Turns a failure to read a dataset into an `MsdmError`."""
    try:
        yield
    except (RuntimeError, LookupError, OSError, ValueError) as error:
        cause = one_line(error)[:120]
        raise MsdmError(f"{folder}: damaged; delete it and prepare again ({cause})") from error


def _features(rows: int) -> tfds.features.FeaturesDict:
    """Returns the TFDS description of one record."""
    samples = tfds.features.Tensor(shape=(rows, CHUNK), dtype=np.int16, encoding="bytes")
    scale = tfds.features.Tensor(shape=(rows,), dtype=np.float32, encoding="bytes")
    return tfds.features.FeaturesDict({"samples": samples, "scale": scale})
