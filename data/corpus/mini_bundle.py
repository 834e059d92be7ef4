"""Put three trained models of the mini band in the package, in float16: MSDM, ISDM and mixture.

python data/corpus/mini_bundle.py mini --songs=data/mini-audio
python data/corpus/mini_bundle.py cascade
"""

import argparse
import dataclasses
from pathlib import Path

import jax
import numpy as np
import soundfile
from mini_band import RATE

from msdm_jax import bundled
from msdm_jax.checkpoints import store
from msdm_jax.config import TASKS, load_config
from msdm_jax.families.weights import weight_shapes
from msdm_jax.storage import files

_SONGS, _START, _SAMPLES = 16, 32_000, 32_768


def ship(name: str, runs: Path) -> None:
    """Each run's weights that did best on the validation songs."""
    recipe = load_config(name.replace("-", "_"))
    for workdir in sorted(best.parent for best in (runs / name).glob("**/best")):
        (checkpoint,) = store.find(workdir / "best")
        checkpoint.config.update({key: recipe[key] for key in (*TASKS, "inference")})
        # Paths mean nothing on another machine.
        checkpoint.config.train.init = ""
        checkpoint.config.data.dir = recipe.data.dir
        checkpoint.config.workdir = str("runs" / workdir.relative_to(runs))
        shapes = weight_shapes(checkpoint.config)
        trees = {tree: checkpoint.read(tree, shapes) for tree in checkpoint.trees}
        folder = bundled.MODEL.parent / workdir.relative_to(runs)
        files.remove(folder)
        halved = jax.tree.map(lambda array: np.asarray(array, np.float16), trees)
        dataclasses.replace(checkpoint, path=folder).write(**halved)
        print(f"Bundled step {checkpoint.step} of {workdir} as {folder}")


def ship_excerpts(songs: Path) -> None:
    for song in sorted((songs / "test").glob("test*"))[:_SONGS]:
        stems = {p.stem: soundfile.read(p, _SAMPLES, _START)[0] for p in song.glob("*.flac")}
        if song.name == bundled.MINI_EXAMPLE.name:
            stems["mixture"] = np.sum(list(stems.values()), axis=0)
        (bundled.MINI_SONGS / song.name).mkdir(parents=True, exist_ok=True)
        for stem, audio in stems.items():
            soundfile.write(bundled.MINI_SONGS / song.name / f"{stem}.flac", audio, RATE)


def main() -> None:
    parser = argparse.ArgumentParser(description="Bundle models of the mini band.")
    parser.add_argument("model", choices=["mini", "cascade"])
    parser.add_argument("--songs", type=Path, help="what mini_band.py wrote, to bundle excerpts of")
    parser.add_argument("--runs", type=Path, default=Path("runs"))
    args = parser.parse_args()
    for suffix in "", "-isdm", "-mixture":
        ship(args.model + suffix, args.runs)
    if args.songs:
        ship_excerpts(args.songs)


if __name__ == "__main__":
    main()
