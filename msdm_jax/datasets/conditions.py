"""A track's condition: a vector such as a label's one-hot, or a text's embedding."""

import os

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from msdm_jax.errors import MsdmError, one_line

Vector = ArrayLike | str | os.PathLike[str]  # numbers, or a .npy file of them

FILE = "condition.npy"  # in a track's folder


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
