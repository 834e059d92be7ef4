"""The validation loss."""

import contextlib
import itertools
import math
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from msdm_jax.datasets.loader import Batch, Crops
from msdm_jax.devices import parallel
from msdm_jax.families.weights import Weights
from msdm_jax.training.log import Metrics
from msdm_jax.training.state import TrainState
from msdm_jax.training.step import CustomParts, Figures, make_loss


class Validator:
    """Always uses the same examples, noise and step number, so that its losses can be compared."""

    def __init__(self, config: ConfigDict, crops: Crops, custom: CustomParts) -> None:
        self._crops = crops
        self._batch_size = config.train.batch_size // config.train.accumulate
        examples = min(config.train.validation_examples, 4 * len(crops))
        self._batch_count = math.ceil(examples / self._batch_size)
        self._last_step: Any = np.int32(config.train.steps - 1)
        loss = make_loss(config, custom, dropout=False)

        def evaluate(state: TrainState, batch: Batch) -> Figures:
            _, figures = loss(state.average, state, batch)
            return parallel.mean(figures)

        self._evaluate = parallel.map_shares(evaluate)

    def __call__(self, weights: Weights, teacher: Any) -> Metrics:
        """Returns the mean figures of these replicated weights, or none if the split is empty."""
        if not self._crops:
            return {}
        state = TrainState(
            step=self._last_step, weights={}, average=weights, optimizer=(), teacher=teacher
        )
        host, host_count = parallel.host_and_count()
        batches = self._crops.batches(self._batch_size, 0, host, host_count)
        with contextlib.closing(batches):
            figures = [
                jax.device_get(self._evaluate(state, parallel.scatter(batch)))
                for batch in itertools.islice(batches, self._batch_count)
            ]
        return jax.tree.map(lambda *values: float(np.mean(values)), *figures)
