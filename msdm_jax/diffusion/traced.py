"""Any object as an argument of a compiled function."""

from typing import Any

import jax
import numpy as np
from flax import struct


@struct.dataclass(eq=False, repr=False)
class Traced:
    """The floats and arrays in a pytree are traced, so new values of them compile nothing again.

    Everything else in it is fixed: functions, names, and Python's own integers and booleans, which
    code uses to count and to choose. It can be called and read like the object that it holds.
    """

    _numbers: tuple[Any, ...]
    _fixed: tuple[Any, ...] = struct.field(pytree_node=False)

    @classmethod
    def of(cls, tree: Any) -> "Traced":
        if isinstance(tree, Traced):
            return tree
        leaves, structure = jax.tree.flatten(tree)
        rest = tuple(None if _is_number(leaf) else leaf for leaf in leaves)
        # JAX calls the structures of two like dataclasses equal, and only their hashes differ.
        return cls(tuple(filter(_is_number, leaves)), (structure, rest, hash(structure)))

    def unwrap(self) -> Any:
        (structure, rest, _), numbers = self._fixed, iter(self._numbers)
        return structure.unflatten(next(numbers) if leaf is None else leaf for leaf in rest)

    def simplified(self) -> Any:
        """The object itself, if there is nothing in it to trace."""
        return self if self._numbers else self.unwrap()

    def __call__(self, *arguments: Any) -> Any:
        return self.unwrap()(*arguments)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.unwrap(), name)


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, float | np.ndarray | np.number | np.bool_ | jax.Array)
