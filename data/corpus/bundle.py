"""Make a trained run the package's bundled model, with its weights in float16.

python data/corpus/bundle.py runs/bundled
"""

import argparse
import dataclasses
from pathlib import Path

import jax
import numpy as np
from tqdm import tqdm

import msdm_jax
from msdm_jax import bundled
from msdm_jax.checkpoints import store
from msdm_jax.config import TASKS, load_config
from msdm_jax.families.weights import weight_shapes
from msdm_jax.songs.music import timbres
from msdm_jax.storage import files

TRIALS = range(1000, 1048)  # seeds, apart from those of the benchmarks


def calibrate(checkpoint: store.Checkpoint) -> timbres.Palette | None:
    """The palette, less the mean error of the default stems that are generated from it.

    The network plays duller than it is asked to.
    """
    if "palette" not in checkpoint.trees:
        return None
    palette = checkpoint.arrays("palette")["timbres"].astype(np.float32)
    model, errors = msdm_jax.load(checkpoint.path), []
    for seed in tqdm(TRIALS, desc="calibrating"):
        song = model.generate(12, seed, progress=False)
        rows = [checkpoint.config.data.stems.index(stem) for stem in song]
        heard = timbres.describe(np.stack(list(song.values())))
        errors.append(heard - timbres.draw(palette, seed, 0)[rows])
    bias = np.zeros_like(palette[:, 0])
    bias[rows] = np.mean(errors, axis=0)
    return np.maximum(palette - bias[:, None], 0)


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
        palette={"timbres": calibrate(checkpoint)},
    )
    files.remove(bundled.MODEL)
    halved = jax.tree.map(lambda array: np.asarray(array, np.float16), trees)
    dataclasses.replace(checkpoint, path=bundled.MODEL).write(**halved)
    print(f"Bundled step {checkpoint.step} as {bundled.MODEL}")


if __name__ == "__main__":
    main()
