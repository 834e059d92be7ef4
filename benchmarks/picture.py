"""Draw the README's picture: the bundled model's separation of the example song.

python benchmarks/picture.py
"""

from pathlib import Path
from typing import Any

import librosa
import numpy as np
from matplotlib.figure import Figure

import msdm_jax
from msdm_jax.bundled import example


def main() -> None:
    truth, rate = example()
    mixture = np.sum(list(truth.values()), axis=0)
    separated = msdm_jax.load().separate(mixture, rate)
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    rows: Any = [
        ["mixture", *(f"{stem}, {kind}" for stem in truth)] for kind in ("true", "separated")
    ]
    clips = [mixture, *truth.values(), *(separated[stem] for stem in truth)]
    panels = figure.subplot_mosaic(rows)
    for name, clip in zip(rows[0] + rows[1][1:], clips, strict=True):
        power = librosa.feature.melspectrogram(y=clip[: 4 * rate], sr=rate, hop_length=256)
        decibels = 10 * np.log10(power + 1e-9)
        panels[name].imshow(decibels, "magma", vmin=-40, vmax=15, aspect="auto", origin="lower")
        panels[name].set(title=name, xticks=[], yticks=[])
    figure.savefig(Path(__file__).parent.parent / "docs" / "separation.png", dpi=90)


if __name__ == "__main__":
    main()
