"""The trained models and the songs that ship with the package."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import decode

Song = dict[str, Float[np.ndarray, " time"]]

MODEL = Path(__file__).parent / "model"
EXAMPLE = Path(__file__).parent / "example"
MINI_SONGS = Path(__file__).parent / "mini-songs"  # test songs of one synthetic band
MINI_EXAMPLE = MINI_SONGS / "test0000"  # This one also has its mixture as a file.
# The paper's three models of that band, as cascades and as U-Nets.
NAMES = ("cascade", "cascade-isdm", "cascade-mixture", "mini", "mini-isdm", "mini-mixture")
MINI_DATASETS = ("mini-varied", "mini")  # what those learnt from


def locate(path: Path) -> Path:
    """The shipped model of this name, unless a folder has that name. Other paths stay."""
    shipped = {"bundled": MODEL} | {name: Path(__file__).parent / name for name in NAMES}
    return path if path.is_dir() else shipped.get(str(path), path)


def stand_in(workdir: Path) -> Path | None:
    """The shipped model that a config with this workdir uses until it has trained its own."""
    for name in NAMES:
        if workdir.is_relative_to(Path("runs", name)):
            return Path(__file__).parent / workdir.relative_to("runs")
    return None


def example() -> tuple[Song, int]:
    """The true stems of the example song, and their sample rate. The song is their sum."""
    return _read(EXAMPLE)


def example_for(dataset: str) -> tuple[str, Song, int]:
    """The name, stems and rate of an example that suits a model trained on this dataset."""
    if dataset in MINI_DATASETS:
        return "mini-example", *_read(MINI_EXAMPLE)
    return "example", *example()


def _read(folder: Path) -> tuple[Song, int]:
    paths = [path for path in sorted(folder.glob("*.flac")) if path.stem != "mixture"]
    stems = {path.stem: decode.read(path) for path in paths}
    return {stem: audio[0] for stem, (audio, _) in stems.items()}, stems["bass"][1]
