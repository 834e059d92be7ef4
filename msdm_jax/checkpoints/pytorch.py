"""Read a file written by `torch.save`, without PyTorch and without running anything in it.

A pickle names the functions that rebuild its objects. None of those names is ever imported here:
a short list maps to stand-ins that only hold data, and any other name stops the reading.
"""

import contextlib
import dataclasses
import io
import pickle
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import ml_dtypes
import numpy as np

from msdm_jax.errors import MsdmError, one_line

_STORAGES = {
    "FloatStorage": np.float32,
    "DoubleStorage": np.float64,
    "HalfStorage": np.float16,
    "BFloat16Storage": ml_dtypes.bfloat16,
    "LongStorage": np.int64,
    "IntStorage": np.int32,
    "ByteStorage": np.uint8,
    "BoolStorage": np.bool_,
}
_INERT_PACKAGES = ("omegaconf", "audio_diffusion_pytorch")
_INERT_NAMES = {
    *(f"{m}.{n}" for m in ("builtins", "__builtin__") for n in ("list", "dict", "int", "long")),
    *("typing.Any", "torch.Size", "torch.device", "pathlib.PosixPath", "pathlib.WindowsPath"),
}
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C


@dataclasses.dataclass(frozen=True, slots=True)
class Tensor:
    """Read only when asked for, since a training checkpoint is mostly optimizer state."""

    storage: Callable[[], np.ndarray]
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def numpy(self) -> np.ndarray:
        data = self.storage()
        if min((self.offset, *self.strides)) < 0 or np.prod(self.shape, dtype=float) > data.size:
            raise ValueError("a tensor lies outside its storage")
        strides = [stride * data.itemsize for stride in self.strides]
        # NumPy checks that the view stays inside the buffer.
        view = np.ndarray(self.shape, data.dtype, data, self.offset * data.itemsize, strides)
        return view.astype(np.float32)


class Record:
    """Stands in for a settings object. Its attributes are in `state`."""

    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Mapping(dict[Any, Any]):
    """A dictionary that, like OrderedDict, can carry attributes."""


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes], read: Callable[[str], bytes]) -> None:
        super().__init__(file, encoding="utf-8")
        self._read = read
        self.dtypes: dict[str, np.dtype] = {}

    def find_class(self, module: str, name: str) -> Any:
        """Everything returned is new, so the file cannot alter anything that outlives it."""
        match f"{module}.{name}":
            case "collections.OrderedDict":
                return lambda items=(): _Mapping(items)
            case "collections.defaultdict":
                return lambda *factory: {}
            case "torch._utils._rebuild_tensor_v2":
                return lambda *arguments: Tensor(*arguments[:4])
            case "torch._utils._rebuild_parameter":
                return lambda tensor, *_: tensor
            case _ if module == "torch" and name in _STORAGES:
                return name
            case full if full in _INERT_NAMES or module.split(".")[0] in _INERT_PACKAGES:
                return type("Record", (Record,), {})
        raise pickle.UnpicklingError(f"it holds a foreign object, {module}.{name}; nothing was run")

    def persistent_load(self, pid: Any) -> Callable[[], np.ndarray]:
        _, storage, key, *_ = pid
        dtype = self.dtypes[key] = np.dtype(_STORAGES[storage])
        return lambda: np.frombuffer(self._read(key), dtype)


@contextlib.contextmanager
def open_torch(path: Path) -> Iterator[Any]:
    """The saved object. Read its tensors inside the block, where any fault names the file."""
    try:
        with path.open("rb") as file:
            zipped = file.read(2) == b"PK"
            file.seek(0)
            yield _read_zip(file) if zipped else _read_legacy(file)
    except MsdmError:
        raise
    except (zipfile.BadZipFile, EOFError) as error:
        raise MsdmError(f"{path}: truncated or damaged; fetch it again") from error
    except Exception as error:  # A malformed pickle can raise nearly anything.
        raise MsdmError(f"{path}: not a usable PyTorch file: {one_line(error)}") from error


def _read_zip(file: IO[bytes]) -> Any:
    archive = zipfile.ZipFile(file)
    root = archive.namelist()[0].split("/")[0]
    content = io.BytesIO(archive.read(f"{root}/data.pkl"))
    return _Unpickler(content, lambda key: archive.read(f"{root}/data/{key}")).load()


def _read_legacy(file: IO[bytes]) -> Any:
    """Before PyTorch 1.6, and so for VGGish: five pickles in a row, then the storages."""
    storages: dict[str, bytes] = {}
    readers = [_Unpickler(file, storages.__getitem__) for _ in range(5)]
    if readers[0].load() != _LEGACY_MAGIC:
        raise ValueError("torch.save did not write it")
    _, _, content, keys = [reader.load() for reader in readers[1:]]
    for key in keys:
        size = int.from_bytes(file.read(8), "little") * readers[3].dtypes[key].itemsize
        storages[key] = file.read(size)
        if len(storages[key]) < size:
            raise EOFError
    return content
