"""Muon on stacks of weights, against Optax's own on one weight at a time."""

import jax
import numpy as np
import optax
import pytest
from optax.contrib import MuonDimensionNumbers

from msdm_jax.training.muon import muon

SHAPES = dict(a=(6, 4), b=(6, 4), c=(4, 6), d=(4,), e=(4,), f=(3, 2, 5), g=(3, 2, 5), h=())
SETTINGS = dict(learning_rate=0.1, weight_decay=0.05, consistent_rms=0.2)


def random_tree(seed):
    rng = np.random.default_rng(seed)
    return {name: {"w": rng.standard_normal(shape, "f")} for name, shape in SHAPES.items()}


def as_matrices(weights):
    def axes(w):
        return MuonDimensionNumbers(tuple(range(w.ndim - 1)), -1) if w.ndim > 1 else None

    return jax.tree.map(axes, weights)


@pytest.mark.parametrize("flatten_kernels", [False, True])
def test_it_takes_optaxs_steps_and_keeps_its_state(flatten_kernels):
    def run(optimizer):
        weights = random_tree(0)
        state, update = optimizer.init(weights), jax.jit(optimizer.update)
        for seed in 1, 2:
            updates, state = update(random_tree(seed), state, weights)
            weights = optax.apply_updates(weights, updates)
        return weights, state

    axes = as_matrices if flatten_kernels else None
    expected = run(optax.contrib.muon(**SETTINGS, muon_weight_dimension_numbers=axes))
    ours = run(muon(flatten_kernels, **SETTINGS))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), ours, expected)
