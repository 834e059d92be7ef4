"""The page of a reproduction, with its tables, plots and audio."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import soundfile

from msdm_jax.evaluation.paper.tables import Table
from msdm_jax.reports import figures, plots, tables, templates


def write_report(
    folder: Path,
    summary: Sequence[str],
    sheets: Sequence[Table],
    songs: Mapping[str, Mapping[str, np.ndarray]],
    rate: int,
) -> None:
    """Writes a CSV file for each table, and `index.html` with its plots and audio."""
    for sheet in sheets:
        tables.write_csv(folder / f"{sheet.name}.csv", sheet.long())

    by_name = {sheet.name: sheet for sheet in sheets}
    drawn = {
        "separation": figures.plot_separation(by_name["separation"]),
        "speed": figures.plot_speed(by_name["speed"], by_name["separation"]),
    }
    for name, figure in drawn.items():
        figure.savefig(folder / f"{name}.png", dpi=110)

    links = _write_audio(folder, songs, rate)
    all_links = [link for stems in links.values() for link in stems.values()]
    pictures = plots.as_png([plots.spectrogram(folder / link) for link in all_links])
    templates.write_page(
        folder / "index.html",
        "reproduction.html",
        summary=summary,
        sheets=sheets,
        figures=drawn,
        songs=links,
        pictures=dict(zip(all_links, pictures, strict=True)),
    )


def _write_audio(
    folder: Path, songs: Mapping[str, Mapping[str, np.ndarray]], rate: int
) -> dict[str, dict[str, str]]:
    """Writes a WAV file for each stem, and returns their relative paths by song and stem."""
    links: dict[str, dict[str, str]] = {title: {} for title in songs}
    for number, (title, song) in enumerate(songs.items()):
        (folder / "audio").mkdir(exist_ok=True)
        for stem, audio in song.items():
            link = f"audio/{number}-{stem}.wav"
            with (folder / link).open("wb") as file:
                soundfile.write(file, np.clip(audio, -1, 1), rate, format="WAV")
            links[title][stem] = link
    return links
