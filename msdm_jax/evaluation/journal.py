"""Runs the jobs of every evaluation: it shares them among hosts, and keeps each result on disk."""

import ast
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

from msdm_jax.devices import hosts, parallel
from msdm_jax.progress import progress_bar
from msdm_jax.storage import files

Arrays = Mapping[str, np.ndarray]
Folder = str | os.PathLike[str]
Job = TypeVar("Job")

_CHECKSUM_BYTES = 32  # Each entry ends with the SHA-256 of the rest.
_PACKAGE = Path(__file__).parent.parent
# No result depends on these folders, but for the methods, which `fingerprints.py` traces.
_UNHASHED = ("cli", "configs", "reports", "training", "diffusion/methods")


@dataclasses.dataclass(frozen=True)
class Journal:
    """A cache of results on disk, so that a stopped evaluation goes on where it was."""

    folder: Path | None = None  # None to keep nothing, and to work alone
    subject: str = ""  # the digest of all that its results have in common

    @classmethod
    def at(cls, folder: Folder | None) -> "Journal":
        """Returns the journal in a folder that the user has named."""
        return cls(None if folder is None else Path(folder).expanduser())

    def about(self, *subject: object) -> "Journal":
        """Returns the journal for results that also depend on these things."""
        if not self.folder:
            return self
        return Journal(self.folder, digest(self.subject, subject))

    def run(
        self,
        jobs: Mapping[Job, object],
        compute: Callable[[list[Job]], Iterable[tuple[Job, Mapping[str, Any]]]],
        label: str = "",
        usable: Callable[[Arrays], bool] = lambda _: True,
    ) -> dict[Job, Arrays]:
        """Returns each job's result. Hosts share the work and all get every result.

        The hosts need no common disk.

        Args:
            jobs: The inputs of each job, whose digest is its key.
            compute: Gets all of this host's jobs at once, so that it can fill its batches. It
                yields each job that succeeds, with its result.
            label: The text of the progress bar. Without one, there is no bar.
            usable: Says whether a stored result will do, or must be computed again.
        """
        names = list(jobs)
        keys = self._keys(jobs.values())
        results: dict[int, Arrays] = {}
        for index, key in enumerate(keys):
            stored = self.read(key)
            if stored and usable(stored):
                results[index] = stored

        host, host_count = parallel.host_and_count() if self.folder else (0, 1)
        done_by_host = [list(results)]
        if host_count > 1:
            done_by_host = _exchange_done(keys, list(results))
        remaining = sorted(set(range(len(jobs))).difference(*done_by_host))
        start = len(remaining) * host // host_count
        stop = len(remaining) * (host + 1) // host_count
        index_of = {names[index]: index for index in remaining[start:stop]}

        computed = compute(list(index_of)) if index_of else ()
        with progress_bar(label, show=bool(label and index_of and host == 0)) as advance:
            for job, result in computed:
                index = index_of[job]
                results[index] = {name: np.asarray(value) for name, value in result.items()}
                self.write(keys[index], results[index])
                hosts.check()
                advance(1 / len(index_of))

        if host_count > 1:
            to_send = set(results).difference(*done_by_host[:host])
            pooled = _exchange_results({index: results[index] for index in to_send})
            if host == 0:  # It keeps them all, so that it can also resume alone.
                for index in pooled.keys() - results.keys():
                    self.write(keys[index], pooled[index])
            results = pooled
        return {names[index]: results[index] for index in sorted(results)}

    def read(self, key: str) -> Arrays:
        """Returns an entry's arrays, or none if it is missing or damaged."""
        if not self.folder:
            return {}
        path = self.folder / f"{key}.npz"
        if not path.is_file():
            return {}
        entry = path.read_bytes()
        packed = entry[:-_CHECKSUM_BYTES]
        if hashlib.sha256(packed).digest() != entry[-_CHECKSUM_BYTES:]:
            return {}
        return _unpack(packed)

    def write(self, key: str, arrays: Arrays) -> None:
        """Stores an entry, if the journal has a folder."""
        if self.folder:
            with files.atomic(self.folder / f"{key}.npz", contested=True) as partial:
                packed = _pack(arrays)
                partial.write_bytes(packed + hashlib.sha256(packed).digest())

    def _keys(self, inputs_of_jobs: Iterable[object]) -> list[str]:
        if not self.folder:
            return ["" for _ in inputs_of_jobs]
        subject = self.about(_code_digest()).subject
        return [digest(subject, inputs) for inputs in inputs_of_jobs]


def digest(*trees: Any) -> str:
    """Returns a key for pytrees. An array counts by its values, and a file by name and contents.

    A function does not count: `fingerprints.py` reads its code from the traced program.
    """
    total = hashlib.sha256()
    for tree_path, leaf in jax.tree.leaves_with_path(trees):
        total.update(ascii((tree_path, _describe(leaf))).encode())
    return total.hexdigest()[:24]


def in_batches(jobs: Sequence[Job], size: int) -> list[Sequence[Job]]:
    """Cuts the jobs into batches of this size. The last may be smaller."""
    return [jobs[start : start + size] for start in range(0, len(jobs), size)]


def _describe(leaf: Any) -> Any:
    """Returns what stands for a leaf in a digest."""
    if isinstance(leaf, Path):
        contents = None  # Whoever reads a missing file will say so.
        with contextlib.suppress(OSError):
            status = leaf.stat()
            contents = _file_digest(leaf.absolute(), status.st_size, status.st_mtime_ns)
        return leaf.name, contents
    if isinstance(leaf, np.ndarray | jax.Array):
        return leaf.shape, parallel.digest(leaf)
    return None if callable(leaf) else leaf


@functools.cache
def _file_digest(path: Path, size: int, modified: int) -> str:
    """Returns a file's SHA-256. The size and the time only tell the cache when it has changed."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.cache
def _code_digest() -> str:
    """Returns a key for the package's code. Its comments, docstrings and layout do not count."""
    total = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("[!.]*.py")):
        name = path.relative_to(_PACKAGE)
        if any(name.is_relative_to(folder) for folder in _UNHASHED):
            continue
        with contextlib.suppress(SyntaxError):  # A file that does not parse does not run either.
            module = ast.parse(path.read_bytes())
            _drop_docstrings(module)
            total.update(ast.dump(module, annotate_fields=False).encode())
    return total.hexdigest()


def _drop_docstrings(node: ast.AST) -> None:
    """Removes the docstring of a module, class or function, and of each one that it defines."""
    if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
        if ast.get_docstring(node, clean=False) is not None:
            del node.body[0]
        for statement in node.body:
            _drop_docstrings(statement)


def _pack(arrays: Mapping[str, Any]) -> bytes:
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def _unpack(packed: bytes) -> Arrays:
    return dict(np.load(io.BytesIO(packed), allow_pickle=False))


def _exchange_done(keys: list[str], done: list[int]) -> list[list[int]]:
    """Returns the jobs that each host has a result for already."""
    facts = {"the number of jobs": len(keys), "the checksum of the jobs": digest(keys)}
    hosts.agree(facts, "give them the same model, data and flags")
    messages = hosts.exchange(json.dumps(done).encode())
    return [json.loads(message) for message in messages]


def _exchange_results(results: Mapping[int, Arrays]) -> dict[int, Arrays]:
    """Returns these results, and those of every other host."""
    outgoing = {
        str(index): np.frombuffer(_pack(arrays), np.uint8) for index, arrays in results.items()
    }
    pooled = {}
    for message in hosts.exchange(_pack(outgoing)):
        for index, packed in _unpack(message).items():
            pooled[int(index)] = _unpack(packed.tobytes())
    return pooled
