"""The spectral network as a whole: closed forms, constraints, and a stored checkpoint."""

import jax
import numpy as np
import pytest
from helpers import FIXTURES

from msdm_jax.checkpoints.store import open_checkpoint
from msdm_jax.diffusion.observation import INFINITE_SIGMA, Kind
from msdm_jax.families.weights import build_network, weight_shapes

STORED = FIXTURES / "format1" / "spectral"
KINDS = [
    Kind(np.array(given, bool), np.array(summed))
    for given in ([0, 0, 0], [0, 1, 0])
    for summed in (False, True)
]


@pytest.fixture(scope="module")
def stored():
    """A small network with the additive head, whose every weight is random, and its answers."""
    checkpoint = open_checkpoint(STORED)
    network = build_network(checkpoint.config)
    shapes = weight_shapes(checkpoint.config)
    weights = jax.tree.map(np.asarray, checkpoint.read("weights", shapes))
    denoise = jax.jit(lambda weights, *point: network.apply({"params": weights}, *point))
    return denoise, weights, np.load(STORED / "answer.npz")


def test_a_format_1_checkpoint_gives_the_same_answers(stored):
    """The fixture must never be regenerated."""
    denoise, weights, answer = stored
    for kind, sigma, expected in zip(KINDS, answer["sigma"], answer["denoised"], strict=True):
        np.testing.assert_allclose(denoise(weights, answer["x"], sigma, kind), expected, atol=1e-5)


@pytest.mark.parametrize("sigma", [1e-3, 0.1, INFINITE_SIGMA])
def test_any_weights_keep_what_was_observed(stored, sigma):
    denoise, weights, answer = stored
    for kind in KINDS:
        change = np.asarray(denoise(weights, answer["x"], np.float32(sigma), kind)) - answer["x"]
        np.testing.assert_allclose(change[kind.given], 0, atol=1e-6)
        np.testing.assert_allclose(kind.summed * change.sum(axis=0), 0, atol=1e-5)
        assert change.std() > 1e-5


def test_with_zero_weights_it_splits_a_mixture_equally_among_the_free_stems(stored):
    denoise, weights, answer = stored
    zeros = jax.tree.map(np.zeros_like, weights)
    x = answer["x"]
    rest = (x[0] + x[2]) / 2
    ours = denoise(zeros, x, np.float32(INFINITE_SIGMA), KINDS[-1])
    np.testing.assert_allclose(ours, [rest, x[1], rest], atol=1e-5)
