"""What every shipped model must satisfy."""

import jax
import pytest

from msdm_jax import bundled
from msdm_jax.checkpoints import store
from msdm_jax.families.weights import weight_shapes


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bundled", *bundled.NAMES])
def test_a_shipped_model_stores_just_the_weights_that_its_config_describes(name):
    """Loading takes that on trust, to spare tracing the network."""
    checkpoints = store.find(name)
    shapes = weight_shapes(checkpoints[0].config)
    for checkpoint in checkpoints:
        weights = checkpoint.read("weights", shapes, whole=True)
        assert {leaf.dtype.name for leaf in jax.tree.leaves(weights)} == {"float32"}
