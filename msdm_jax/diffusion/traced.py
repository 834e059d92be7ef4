"""Any object as an argument of a compiled function."""

from typing import Any, NamedTuple

import jax
import numpy as np
from flax import struct


class _Static(NamedTuple):
    """The part of an object that is not traced. A new value of it compiles a new program."""

    structure: Any
    leaves: tuple[Any, ...]  # with None in the place of each traced number
    # JAX calls the structures of two like dataclasses equal, and only their hashes differ.
    structure_hash: int


@struct.dataclass(eq=False, repr=False)
class Traced:
    """The floats and arrays in a pytree are traced, so new values of them compile nothing again.

    Everything else in it is fixed: functions, names, and Python's own integers and booleans, which
    code uses to count and to choose. It can be called and read like the object that it holds.
    """

    _numbers: tuple[Any, ...]
    _static: _Static = struct.field(pytree_node=False)

    @classmethod
    def of(cls, tree: Any) -> "Traced":
        """Wraps an object, unless it is wrapped already."""
        if isinstance(tree, Traced):
            return tree
        leaves, structure = jax.tree.flatten(tree)
        numbers = tuple(leaf for leaf in leaves if _is_number(leaf))
        others = tuple(None if _is_number(leaf) else leaf for leaf in leaves)
        return cls(numbers, _Static(structure, others, hash(structure)))

    def unwrap(self) -> Any:
        """Returns the object that it holds."""
        numbers = iter(self._numbers)
        leaves = [next(numbers) if leaf is None else leaf for leaf in self._static.leaves]
        return self._static.structure.unflatten(leaves)

    def simplified(self) -> Any:
        """Returns the bare object if there is nothing in it to trace, and otherwise the wrapper."""
        return self if self._numbers else self.unwrap()

    def __call__(self, *arguments: Any) -> Any:
        return self.unwrap()(*arguments)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.unwrap(), name)


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, float | np.ndarray | np.number | np.bool_ | jax.Array)
