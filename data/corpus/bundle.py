"""Make a trained run the package's bundled model, with its weights in float16.

python data/corpus/bundle.py runs/bundled
"""

import argparse
import dataclasses
from pathlib import Path

import jax
import numpy as np

from msdm_jax import bundled, files
from msdm_jax.checkpoints import store
from msdm_jax.config import TASKS, load_config
from msdm_jax.networks.build import weight_shapes


def main() -> None:
    parser = argparse.ArgumentParser(description="Bundle a trained model.")
    parser.add_argument("checkpoint", type=Path)
    (checkpoint,) = store.find(parser.parse_args().checkpoint)
    recipe = load_config("bundled")
    checkpoint.config.update({key: recipe[key] for key in (*TASKS, "inference", "workdir")})
    # Paths mean nothing on another machine.
    checkpoint.config.train.init, checkpoint.config.data.dir = "", recipe.data.dir
    trees = dict(
        weights=checkpoint.read("weights", weight_shapes(checkpoint.config)),
        palette={"timbres": checkpoint.palette()},
    )
    files.remove(bundled.MODEL)
    halved = jax.tree.map(lambda array: np.asarray(array, np.float16), trees)
    dataclasses.replace(checkpoint, folder=bundled.MODEL).write(**halved)
    print(f"Bundled step {checkpoint.step} as {bundled.MODEL}")


if __name__ == "__main__":
    main()
