"""Draw the manual's pictures: the bundled model separating, generating and accompanying.

python benchmarks/picture.py
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import librosa
import numpy as np
from matplotlib.figure import Figure

import msdm_jax
from msdm_jax.bundled import example

DOCS = Path(__file__).parent.parent / "docs"


def draw(name: str, rows: Any, clips: dict[str, np.ndarray], seconds: float, top: float) -> None:
    """Mel spectrograms up to `top` Hz, in the layout that `rows` gives by title."""
    figure = Figure(figsize=(11, 1.6 * len(rows)), layout="constrained")
    for title, panel in figure.subplot_mosaic(rows).items():
        clip = clips[str(title)][: int(seconds * 22_050)]
        power = librosa.feature.melspectrogram(y=clip, hop_length=256, fmax=top)
        decibels = 10 * np.log10(power + 1e-9)
        panel.imshow(decibels, "magma", vmin=-40, vmax=15, aspect="auto", origin="lower")
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(DOCS / name, dpi=90)


def titled(stems: Mapping[str, np.ndarray], kind: str) -> dict[str, np.ndarray]:
    return {f"{stem}, {kind}": audio for stem, audio in stems.items()}


def main() -> None:
    model, (truth, rate) = msdm_jax.load(stems="band"), example()
    mixture = np.sum(list(truth.values()), axis=0)
    rows = [titled(truth, "true"), titled(model.separate(mixture, rate), "separated")]
    clips = {"mixture": mixture, **rows[0], **rows[1]}
    draw("separation.png", [["mixture", *row] for row in rows], clips, 4, rate / 2)

    band = titled(model.accompany({"drums": truth["drums"]}, rate), "accompanying")
    band = {title.replace("drums, accompanying", "drums, given"): a for title, a in band.items()}
    rows = [titled(model.generate(10), "generated"), band]
    draw("generation.png", [list(row) for row in rows], {**rows[0], **rows[1]}, 6, 4000)


if __name__ == "__main__":
    main()
