"""The page of a reproduction, with its tables, plots and audio."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import soundfile

from msdm_jax.evaluation.paper.tables import Table
from msdm_jax.reports import figures, plots, tables


def write_report(
    folder: Path,
    summary: Sequence[str],
    sheets: Sequence[Table],
    songs: Mapping[str, Mapping[str, np.ndarray]],
    rate: int,
) -> None:
    """Writes a CSV file for each table, and `index.html`."""
    for sheet in sheets:
        tables.write_csv(folder / f"{sheet.name}.csv", sheet.long())
    first, speed = (next(s for s in sheets if s.name == name) for name in ("separation", "speed"))
    drawn = {
        "separation": figures.plot_separation(first),
        "speed": figures.plot_speed(speed, first),
    }
    for name, figure in drawn.items():
        figure.savefig(folder / f"{name}.png", dpi=110)
    links: dict[str, dict[str, str]] = {title: {} for title in songs}
    for number, (title, song) in enumerate(songs.items()):
        (folder / "audio").mkdir(exist_ok=True)
        for stem, audio in song.items():
            links[title][stem] = link = f"audio/{number}-{stem}.wav"
            with (folder / link).open("wb") as file:
                soundfile.write(file, np.clip(audio, -1, 1), rate, format="WAV")
    every = [link for own in links.values() for link in own.values()]
    pictures = plots.as_png([plots.spectrogram(folder / link) for link in every])
    values = dict(summary=summary, sheets=sheets, figures=drawn, songs=links)
    pictured = dict(zip(every, pictures, strict=True))
    tables.write_page(folder / "index.html", "reproduction.html", pictures=pictured, **values)
