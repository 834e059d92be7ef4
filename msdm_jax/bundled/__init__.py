"""The trained model and the example song that ship with the package."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import decode

MODEL = Path(__file__).parent / "model"
EXAMPLE = Path(__file__).parent / "example"


def example() -> tuple[dict[str, Float[np.ndarray, " time"]], int]:
    """The true stems of the example song, and their sample rate. The song is their sum."""
    stems = {path.stem: decode.read(path) for path in sorted(EXAMPLE.glob("*.flac"))}
    return {stem: audio[0] for stem, (audio, _) in stems.items()}, stems["bass"][1]
