"""Optax's Muon, run on stacks of weights that have one shape.

A matrix at a time, its Newton-Schulz iterations are thousands of small kernels on a GPU. The state
still has an array for each weight, so a checkpoint does not depend on the stacks.
"""

import collections
import operator
from collections.abc import Callable, KeysView
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree
from optax.contrib import MuonDimensionNumbers

from msdm_jax.families.weights import Weights


def muon(flatten_kernels: bool, **settings: Any) -> optax.GradientTransformation:
    """Returns `optax.contrib.muon(**settings)`, which leaves all but matrices to Adam.

    With `flatten_kernels`, it also takes each convolution's kernel as one matrix.
    """

    def optimizer(leading_axes: int) -> optax.GradientTransformation:
        def matrix_axes(weight: Array) -> MuonDimensionNumbers | None:
            rank = weight.ndim - leading_axes
            if rank == 2 or (rank > 2 and flatten_kernels):
                return MuonDimensionNumbers(tuple(range(leading_axes, weight.ndim - 1)), -1)
            return None

        return optax.contrib.muon(
            muon_weight_dimension_numbers=lambda weights: jax.tree.map(matrix_axes, weights),
            **settings,
        )

    def update(gradient: Any, state: Any, weights: Any = None) -> tuple[Weights, optax.OptState]:
        stacks = _Stacks(weights)
        stacked = stacks.stack((gradient, state, weights))
        return stacks.unstack(optimizer(leading_axes=1).update(*stacked))

    return optax.GradientTransformation(optimizer(leading_axes=0).init, update)


class _Stacks:
    """Converts every subtree that is shaped like the weights to a dict of stacks, and back."""

    def __init__(self, weights: Weights) -> None:
        self._structure: Any = jax.tree.structure(weights)
        self._names = weights.keys()
        # For each dtype and shape, the positions of those weights among the leaves.
        self._members: dict[str, list[int]] = collections.defaultdict(list)
        for index, leaf in enumerate(jax.tree.leaves(weights)):
            self._members[f"{leaf.dtype}{leaf.shape}"].append(index)

    def stack(self, tree: PyTree) -> PyTree:
        def convert(subtree: Weights) -> dict[str, Any]:
            leaves = self._structure.flatten_up_to(subtree)
            # An optimizer's state has an empty node for each weight that it does not train.
            return {
                name: jax.tree.map(lambda *rows: jnp.stack(rows), *(leaves[i] for i in members))
                for name, members in self._members.items()
            }

        return _map_dicts(convert, tree, self._names)

    def unstack(self, tree: PyTree) -> PyTree:
        def convert(stacks: dict[str, Any]) -> Weights:
            leaves = {}
            for name, members in self._members.items():
                for row, index in enumerate(members):
                    leaves[index] = jax.tree.map(operator.itemgetter(row), stacks[name])
            return self._structure.unflatten(leaves[index] for index in sorted(leaves))

        return _map_dicts(convert, tree, self._members.keys())


def _map_dicts(function: Callable[[Any], Any], tree: PyTree, keys: KeysView[str]) -> PyTree:
    """Applies the function to each dict in the tree that has exactly these keys."""

    def matches(node: Any) -> bool:
        return isinstance(node, dict) and node.keys() == keys

    return jax.tree.map(
        lambda node: function(node) if matches(node) else node, tree, is_leaf=matches
    )
