"""The compiler's estimate of one device's memory for a training step. It takes no step.

python benchmarks/memory.py msdm train.accumulate=4 train.remat=True

The estimate is for the platform that it runs on.
"""

import sys

import jax
import numpy as np

from msdm_jax import parallel
from msdm_jax.config import load_config, model_stems, override
from msdm_jax.datasets.loader import Batch
from msdm_jax.networks.build import weight_shapes
from msdm_jax.training.state import initial_state
from msdm_jax.training.step import make_step


def main() -> None:
    name, *settings = sys.argv[1:] or ["msdm"]
    config = override(load_config(name), dict(setting.split("=", 1) for setting in settings))
    size = config.train.batch_size
    stems = np.zeros((size, len(model_stems(config)), config.data.length), np.float32)
    no = np.zeros(size, bool)
    share = parallel.scatter((Batch(stems, no, np.zeros(size, np.uint32)), no))
    state = jax.eval_shape(lambda weights: initial_state(weights, config), weight_shapes(config))
    step = parallel.map_shares(make_step(config), donate=True)
    memory = step.lower(state, share).compile().memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    print(f"{held / 1e9:.1f} GB of state, {memory.temp_size_in_bytes / 1e9:.1f} GB of scratch")


if __name__ == "__main__":
    main()
