"""A track's condition: a vector such as a label's one-hot, or a text's embedding."""

import collections
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from msdm_jax.errors import MsdmError, one_line

Vector = ArrayLike | str | os.PathLike[str]  # numbers, or a .npy file of them

FILE = "condition.npy"  # in a track's folder
_MOST_NAMED = 10


def as_condition(name: str, vector: Vector) -> Float[np.ndarray, " feature"]:
    """Returns a condition as float32. It may have axes of length one, as a batch of one has."""
    try:
        if isinstance(vector, str | os.PathLike):
            name = os.fspath(vector)
            vector = np.load(os.path.expanduser(name), allow_pickle=False)
        array = np.asarray(vector)
        with np.errstate(over="ignore"):
            numbers = array.astype(np.float32, casting="same_kind")
    except (OSError, EOFError, TypeError, ValueError, RuntimeError) as error:
        raise MsdmError(f"{name}: is not a vector of numbers ({one_line(error)})") from error
    if not numbers.size or numbers.squeeze().ndim > 1:
        raise MsdmError(f"{name}: must be one vector, not {list(array.shape)}")
    if not np.isfinite(numbers).all():
        raise MsdmError(f"{name}: holds NaN or infinite numbers")
    return numbers.ravel()


def in_folder(folder: Path) -> list[float]:
    """Returns the condition in a track's folder, which is empty if there is none."""
    paths = sorted(folder.glob("*.[nN][pP][yY]"))
    named = [path for path in paths if path.name.lower() == FILE]
    return as_condition(FILE, named[0]).tolist() if named else []


def common_size(tracks: Iterable[tuple[str, Sequence[float]]]) -> int:
    """Returns the size of these named tracks' conditions, and refuses any that has another."""
    names_by_size = collections.defaultdict(list)
    for name, condition in tracks:
        names_by_size[len(condition)].append(name)
    sizes = sorted(filter(None, names_by_size), key=lambda size: -len(names_by_size[size]))
    if not sizes:
        return 0
    usual, *others = sizes
    example = names_by_size[usual][0]
    if 0 in names_by_size:
        raise MsdmError(f"{_listed(names_by_size[0])}: no {FILE}, though {example} has one")
    if others:
        raise MsdmError(
            f"{_listed(names_by_size[others[0]])}: {FILE} has {others[0]} numbers,"
            f" and {example}'s has {usual}"
        )
    return usual


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
