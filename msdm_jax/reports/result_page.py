"""A static page for hearing one result: players with solo and mute, spectrograms and scores."""

import math
from collections.abc import Mapping
from pathlib import Path

from msdm_jax.reports import plots, templates


def write_result_page(folder: Path, paths: Mapping[str, Path], scores: Mapping[str, float]) -> Path:
    """Writes `index.html` beside the stems' files, and returns its path."""
    pictures = plots.as_png([plots.spectrogram(path) for path in paths.values()])
    stems = [
        {
            "name": name,
            "file": path.name,
            "picture": picture,
            "score": None if math.isnan(scores.get(name, math.nan)) else scores[name],
            "muted": name == "mixture" and len(paths) > 1,  # The stems add up to it already.
        }
        for (name, path), picture in zip(paths.items(), pictures, strict=True)
    ]
    return templates.write_page(
        folder / "index.html", "result.html", title=folder.name, stems=stems
    )
