"""A static page for hearing one result: players with solo and mute, spectrograms and scores."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from msdm_jax.reports import plots, templates

_TRUTH_FOLDER = "true-stems"


class Extras(NamedTuple):
    """The other versions of a result's stems, each of which has a subfolder."""

    draws: int = 0  # If there are any, the result's own stems are their mean.
    truth: bool = False

    @property
    def draw_folders(self) -> list[str]:
        digits = len(str(self.draws))
        return [f"draws/{number:0{digits}}" for number in range(self.draws)]

    @property
    def folders(self) -> list[str]:
        """The draws' subfolders, and then that of the true stems."""
        return self.draw_folders + [_TRUTH_FOLDER] * self.truth


NO_EXTRAS = Extras()


def write_result_page(
    folder: Path, paths: Mapping[str, Path], scores: Mapping[str, float], extras: Extras = NO_EXTRAS
) -> Path:
    """Writes `index.html` beside the stems' files, and returns its path."""
    pictures = {name: _pictures(path, extras) for name, path in paths.items()}
    every_picture = [picture for views in pictures.values() for picture in views.values()]
    urls = iter(plots.as_png(every_picture))
    stems = [
        {
            "name": name,
            "file": path.name,
            "pictures": {caption: next(urls) for caption in pictures[name]},
            "score": None if math.isnan(scores.get(name, math.nan)) else scores[name],
            "muted": name == "mixture" and len(paths) > 1,  # The stems add up to it already.
        }
        for name, path in paths.items()
    ]
    times, frequencies = plots.axes(next(iter(paths.values())))
    return templates.write_page(
        folder / "index.html",
        "result.html",
        title=folder.name,
        stems=stems,
        draws=extras.draws,
        versions=_versions(extras),
        times=times,
        frequencies=frequencies,
    )


def _pictures(path: Path, extras: Extras) -> dict[str, plots.Picture]:
    """Returns the pictures of one stem, by their captions."""
    pictures = {"Mean" if extras.draws else "Estimate": plots.spectrogram(path)}
    if extras.draws:
        draws = [path.parent / subfolder / path.name for subfolder in extras.draw_folders]
        pictures["Spread"] = plots.spread(path, draws)
    if extras.truth:
        pictures["Truth"] = plots.spectrogram(path.parent / _TRUTH_FOLDER / path.name)
    return pictures


def _versions(extras: Extras) -> dict[str, str]:
    """Returns what can be heard, with the start of its files' paths."""
    versions = {"Mean" if extras.draws else "Estimate": ""}
    if extras.truth:
        versions["Truth"] = f"{_TRUTH_FOLDER}/"
    for number, subfolder in enumerate(extras.draw_folders):
        versions[f"Draw {number}"] = f"{subfolder}/"
    return versions
