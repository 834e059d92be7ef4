"""Reading a file written by `torch.save`, without PyTorch and without running anything in it.

Tensors become `Tensor`s, and objects of every other class inert `Record`s. Time and memory stay in
proportion to the size of the file.
"""

import contextlib
import dataclasses
import functools
import io
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import ml_dtypes
import numpy as np

from msdm_jax.checkpoints import pickles
from msdm_jax.checkpoints.pickles import Record
from msdm_jax.errors import MsdmError, one_line

_STORAGES = {
    "FloatStorage": np.float32,
    "DoubleStorage": np.float64,
    "HalfStorage": np.float16,
    "BFloat16Storage": ml_dtypes.bfloat16,
    "LongStorage": np.int64,
    "IntStorage": np.int32,
    "ShortStorage": np.int16,
    "CharStorage": np.int8,
    "ByteStorage": np.uint8,
    "UntypedStorage": np.uint8,
    "BoolStorage": np.bool_,
    "ComplexFloatStorage": np.complex64,
    "ComplexDoubleStorage": np.complex128,
}
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_LEGACY_START = 64  # bytes, within which the magic number lies
_MOST_AXES = 8


@dataclasses.dataclass(frozen=True, slots=True)
class Tensor:
    """A tensor that is read on demand, since a training checkpoint is mostly optimizer state."""

    storage: Callable[[], np.ndarray]
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def numpy(self) -> np.ndarray:
        """Reads the tensor, and returns it as float32."""
        data = self.storage()
        if min((self.offset, *self.strides)) < 0 or math.prod(self.shape) > data.size:
            raise ValueError("a tensor lies outside its storage")
        strides = [stride * data.itemsize for stride in self.strides]
        # NumPy checks that the view stays inside the buffer.
        view = np.ndarray(self.shape, data.dtype, data, self.offset * data.itemsize, strides)
        with np.errstate(all="ignore"):
            return view.astype(np.float32, casting="same_kind")


class _Allowance:
    """A limit on what a file unpacks to. Compression or shared data could make that any amount."""

    def __init__(self, size: int) -> None:
        self._left = 16 * size + (64 << 20)

    def spend(self, size: int) -> None:
        self._left -= size
        if size < 0 or self._left < 0:
            raise ValueError("it unpacks to far more than its own size")


@contextlib.contextmanager
def open_torch(path: Path, opened: IO[bytes] | None = None) -> Iterator[Any]:
    """Yields the saved object. Read its tensors inside the block, where a fault names the file."""
    try:
        with opened or path.open("rb") as file:
            allowance = _Allowance(file.seek(0, io.SEEK_END))
            file.seek(0)
            zipped = file.read(2) == b"PK"
            file.seek(0)
            yield _read_zip(file, allowance) if zipped else _read_legacy(file, allowance)
    except (MsdmError, MemoryError):
        raise
    except (zipfile.BadZipFile, EOFError) as error:
        raise MsdmError(f"{path}: truncated or damaged; fetch it again") from error
    except Exception as error:  # Malformed data can raise nearly anything.
        raise MsdmError(f"{path}: not a usable PyTorch file: {one_line(error)[:200]}") from error


class _Reader:
    """Loads pickles whose tensors refer, by key, to storages that `read` fetches."""

    def __init__(self, read: Callable[[str], bytes], allowance: _Allowance) -> None:
        self._read = functools.lru_cache(1)(read)  # Neighbouring tensors may share a storage.
        self._allowance = allowance
        self.dtypes: dict[str, np.dtype] = {}

    def load(self, file: IO[bytes]) -> Any:
        return pickles.load(file, self._convert, self._storage)

    def _storage(self, reference: Any) -> Callable[[], np.ndarray] | None:
        """Returns a function that reads the storage that a reference names, or None."""
        match reference:
            case ["storage", Record(name=name), str(key), *_] if len(key) < 100:
                storage_class = name.rpartition(".")[2]
                if storage_class in _STORAGES:
                    dtype = np.dtype(_STORAGES[storage_class])
                    self.dtypes[key] = dtype
                    return lambda: np.frombuffer(self._read(key), dtype)
        return None

    def _convert(self, record: Record) -> Any:
        """Returns the `Tensor` that a record describes. Any other record is left as it is."""
        match record.name.removeprefix("torch._utils."), record.arguments:
            case "_rebuild_parameter" | "_rebuild_parameter_with_state", [tensor, *_]:
                return tensor
            case "_rebuild_tensor_v2", [storage, offset, shape, strides, *_]:
                if callable(storage) and all(map(_are_sizes, [(offset,), shape, strides])):
                    return Tensor(lambda: self._charge(storage, shape), offset, shape, strides)
        return record

    def _charge(self, storage: Callable[[], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """Reads a storage, once the allowance has covered the tensor's float32 copy."""
        self._allowance.spend(4 * math.prod(shape))
        return storage()


def _are_sizes(value: Any) -> bool:
    """Returns whether a value is a short tuple of plausible sizes."""
    short = isinstance(value, tuple) and len(value) <= _MOST_AXES
    return short and all(isinstance(size, int) and 0 <= size < 2**48 for size in value)


def _read_zip(file: IO[bytes], allowance: _Allowance) -> Any:
    """Reads the format of PyTorch 1.6 and later: a zip of one pickle and the storages."""
    archive = zipfile.ZipFile(file)
    root = archive.namelist()[0].split("/")[0]

    def read(name: str) -> bytes:
        member = archive.getinfo(f"{root}/{name}")
        allowance.spend(member.file_size)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("its compression is not deflate, so one read could unpack any amount")
        with archive.open(member) as content:
            return content.read(member.file_size)

    reader = _Reader(lambda key: read(f"data/{key}"), allowance)
    return reader.load(io.BytesIO(read("data.pkl")))


def _read_legacy(file: IO[bytes], allowance: _Allowance) -> Any:
    """Reads the format before PyTorch 1.6, as VGGish has: five pickles, then the storages."""
    start = file.read(_LEGACY_START)
    if _LEGACY_MAGIC.to_bytes(10, "little") not in start:
        raise ValueError("torch.save did not write it")
    stream = io.BytesIO(start + file.read())  # A file would allocate whatever length it is told.
    storages: dict[str, bytes] = {}
    reader = _Reader(storages.__getitem__, allowance)
    *_, content, keys = [reader.load(stream) for _ in range(5)]
    for key in keys:
        if not isinstance(key, str):
            raise ValueError("its list of storages is malformed")
        size = int.from_bytes(stream.read(8), "little") * reader.dtypes[key].itemsize
        storages[key] = stream.read(size)
        if len(storages[key]) < size:
            raise EOFError
    return content
