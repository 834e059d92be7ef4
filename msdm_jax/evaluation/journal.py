"""The one runner: it turns jobs into results, shares them among hosts, and keeps each on disk."""

import contextlib
import dataclasses
import functools
import hashlib
import io
import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from msdm_jax.devices import hosts, parallel
from msdm_jax.storage import files

Arrays = Mapping[str, np.ndarray]
Folder = str | os.PathLike[str]
Job = TypeVar("Job")


@dataclasses.dataclass(frozen=True)
class Journal:
    folder: Path | None = None  # None to keep nothing, and to work alone
    subject: str = ""  # the digest of all that its results have in common

    @classmethod
    def at(cls, folder: Folder | None) -> "Journal":
        return cls(None if folder is None else Path(folder).expanduser())

    def about(self, *subject: object) -> "Journal":
        return Journal(self.folder, digest(self.subject, subject)) if self.folder else self

    def run(
        self,
        jobs: Mapping[Job, object],
        compute: Callable[[list[Job]], Iterable[tuple[Job, Mapping[str, Any]]]],
        label: str = "",
        usable: Callable[[Arrays], bool] = lambda _: True,
    ) -> dict[Job, Arrays]:
        """Returns each job's result. `jobs` gives each one's inputs, whose digest is its key.

        `compute` gets all the jobs with no `usable` result yet, so that it can fill its batches,
        and yields each that succeeds with its result. Hosts share the work and all get every
        result, with no common disk.
        """
        code = sorted(Path(__file__).parent.glob("*.py"))  # It decides the scores too.
        subject, names = self.about(code).subject, list(jobs)
        keys = [digest(subject, inputs) if self.folder else "" for inputs in jobs.values()]
        held = {n: kept for n, key in enumerate(keys) if (kept := self.read(key)) and usable(kept)}
        host, count = parallel.host_and_count() if self.folder else (0, 1)
        holdings = _compare_notes(keys, list(held)) if count > 1 else [list(held)]
        left = sorted(set(range(len(jobs))).difference(*holdings))
        first, last = len(left) * host // count, len(left) * (host + 1) // count
        share = {names[n]: n for n in left[first:last]}

        hidden = None if label and share and not host else True
        results = compute(list(share)) if share else ()
        for job, result in tqdm(results, label, len(share), leave=False, disable=hidden):
            held[share[job]] = {name: np.asarray(value) for name, value in result.items()}
            self.write(keys[share[job]], held[share[job]])
            hosts.check()
        if count > 1:
            pooled = _pool({n: held[n] for n in set(held).difference(*holdings[:host])})
            for n in pooled.keys() - held.keys() if host == 0 else ():
                self.write(keys[n], pooled[n])  # so that the first host can also resume alone
            held = pooled
        return {names[n]: held[n] for n in sorted(held)}

    def read(self, key: str) -> Arrays:
        """Returns nothing for an entry that is missing or damaged."""
        if self.folder and (path := self.folder / f"{key}.npz").is_file():
            entry = path.read_bytes()
            if hashlib.sha256(entry[:-32]).digest() == entry[-32:]:
                return _unpack(entry[:-32])
        return {}

    def write(self, key: str, arrays: Arrays) -> None:
        if self.folder:
            with files.atomic(self.folder / f"{key}.npz", contested=True) as partial:
                partial.write_bytes((packed := _pack(arrays)) + hashlib.sha256(packed).digest())


def digest(*trees: Any) -> str:
    """The one key. An array counts by its values, and a file by its name and contents.

    A function does not count: `fingerprints.py` reads its code from the traced program.
    """
    total = hashlib.sha256()
    for place, leaf in jax.tree.leaves_with_path(trees):
        if isinstance(leaf, Path):
            contents = None  # Whoever reads a missing file will say so.
            with contextlib.suppress(OSError):
                contents = _of_file(leaf.absolute(), leaf.stat().st_size, leaf.stat().st_mtime_ns)
            leaf = leaf.name, contents
        elif isinstance(leaf, np.ndarray | jax.Array):
            leaf = leaf.shape, parallel.digest(leaf)
        total.update(ascii((place, None if callable(leaf) else leaf)).encode())
    return total.hexdigest()[:24]


def in_batches(jobs: Sequence[Job], size: int) -> list[Sequence[Job]]:
    return [jobs[start : start + size] for start in range(0, len(jobs), size)]


@functools.cache
def _of_file(path: Path, size: int, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _pack(arrays: Mapping[str, Any]) -> bytes:
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def _unpack(packed: bytes) -> Arrays:
    return dict(np.load(io.BytesIO(packed), allow_pickle=False))


def _compare_notes(keys: list[str], held: list[int]) -> list[list[int]]:
    """Returns the jobs that each host has a result for already."""
    facts = {"the number of jobs": len(keys), "the checksum of the jobs": digest(keys)}
    hosts.agree(facts, "give them the same model, data and flags")
    return [json.loads(message) for message in hosts.exchange(json.dumps(held).encode())]


def _pool(results: Mapping[int, Arrays]) -> dict[int, Arrays]:
    """Returns these results, and those of every other host."""
    mine = _pack({str(n): np.frombuffer(_pack(arrays), np.uint8) for n, arrays in results.items()})
    pairs = [pair for message in hosts.exchange(mine) for pair in _unpack(message).items()]
    return {int(n): _unpack(packed.tobytes()) for n, packed in pairs}
