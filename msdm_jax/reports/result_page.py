"""A static page for hearing one result: players with solo and mute, spectrograms and scores."""

import base64
import io
import math
from collections.abc import Mapping
from pathlib import Path

from msdm_jax import files
from msdm_jax.audio import seal
from msdm_jax.reports import plots, tables


def write_result_page(folder: Path, paths: Mapping[str, Path], scores: Mapping[str, float]) -> Path:
    pictures = {name: plots.spectrogram(path) for name, path in paths.items()}
    loudest = max(picture.max() for picture in pictures.values())
    stems = []
    for name, path in paths.items():
        png, score = io.BytesIO(), scores.get(name, math.nan)
        plots.save_spectrogram(png, pictures[name], loudest)
        stems.append(
            {
                "name": name,
                "file": path.name,
                "picture": base64.b64encode(png.getvalue()).decode(),
                "score": None if math.isnan(score) else score,
                "muted": name == "mixture" and len(paths) > 1,  # the stems add up to it already
            }
        )
    page = tables.write_page(folder / "index.html", "result.html", title=folder.name, stems=stems)
    doctype, rest = page.read_text(encoding="utf-8").split("\n", 1)
    files.write_text(page, f"{doctype}\n<!-- {seal.BLANK} -->\n{rest}")
    return page
