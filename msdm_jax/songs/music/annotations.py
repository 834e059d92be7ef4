"""A track's `beats.txt` and `chords.lab`, as trackers, editors and spreadsheets write them."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from msdm_jax.errors import MsdmError
from msdm_jax.songs.music.chord_tables import read_chords
from msdm_jax.songs.music.columns import Table, errors_at, read_table, seconds
from msdm_jax.songs.music.score import BAR, Score
from msdm_jax.storage import files

BEATS = "beats.txt"
CHORDS = "chords.lab"

_LONGEST_BAR = 32  # beats
_SHORTEST_BEAT = 0.1  # seconds
_LONGEST_BEAT = 4  # seconds
# These are the two ways to write a beat's number: as `BAR.BEAT`, and alone.
_BAR_AND_BEAT = r"\d+[.,:]0?([1-9]\d?)"
_BEAT_ALONE = r"([1-9]\d?)(?:[.,]0*)?(?:e\+00)?"


def read_score(folder: Path) -> Score:
    """Returns a track's score. Either file may be absent, be in capitals, or end in `.csv`."""
    chords_path = _find(folder, CHORDS)
    chords = read_chords(chords_path) if chords_path else []
    chord_starts = [start for start, _, _ in chords]
    beats_path = _find(folder, BEATS)
    beats = _read_beats(beats_path, chord_starts) if beats_path else []
    return Score(beats, chords)


def write_score(folder: Path, score: Score) -> None:
    """Writes the files that `read_score` reads, except for one that would be empty."""
    for name, rows in ((BEATS, score.beats), (CHORDS, score.chords)):
        if rows:
            lines = ["\t".join(map(str, row)) + "\n" for row in rows]
            files.write_text(folder / name, "".join(lines))


def _find(folder: Path, name: str) -> Path | None:
    if not folder.is_dir():
        return None
    paths = {path.name.lower(): path for path in folder.iterdir()}
    return paths.get(name) or paths.get(f"{Path(name).stem}.csv")


def _read_beats(path: Path, chord_starts: Sequence[float]) -> list[tuple[float, int]]:
    """Returns each beat's time and its number in the bar."""
    table = read_table(path)
    if not table.rows:
        return []
    table.check_widths()
    times = _beat_times(table)
    time_column = table.cells(table.time_column)
    other_columns = [table.cells(column) for column in table.other_columns]
    other_columns = [labels for labels in other_columns if any(labels)]
    for labels in reversed(other_columns):
        numbers = _beat_numbers(labels)
        if numbers:
            return list(zip(times, numbers, strict=True))
    # A column may repeat the times, since Audacity writes each one twice.
    if any(labels != time_column for labels in other_columns):
        raise MsdmError(f"{path}: no column counts each bar's beats from 1; or give times alone")

    # No bars are marked. So they have four beats, and begin where most chords do.
    nearest = [int(np.abs(np.subtract(times, start)).argmin()) % BAR for start in chord_starts]
    downbeat = int(np.bincount(nearest or [0]).argmax())
    return [(time, (index - downbeat) % BAR + 1) for index, time in enumerate(times)]


def _beat_times(table: Table) -> list[float]:
    """Returns the rows' times, having checked that they rise and seem to be seconds."""
    path = table.path
    times: list[float] = []
    for row in table.rows:
        with errors_at(path, row, "seconds, and perhaps the beat's number in its bar"):
            time = seconds(row.cells[table.time_column])
            if times and time <= times[-1]:
                raise MsdmError("the beat is no later than the one before")
        times.append(time)
    if len(times) > 1:
        gap = np.median(np.diff(times))
        if not _SHORTEST_BEAT <= gap <= _LONGEST_BEAT:
            raise MsdmError(f"{path}: its beats are {gap:g} apart; times must be in seconds")
    return times


def _beat_numbers(labels: Sequence[str]) -> list[int]:
    """Returns the beats' numbers in their bars, or nothing if the labels do not count them."""
    for pattern in (_BAR_AND_BEAT, _BEAT_ALONE):
        matches = [re.fullmatch(pattern, label) for label in labels]
        numbers = [int(match[1]) for match in matches if match]
        in_order = all(later in (1, number + 1) for number, later in itertools.pairwise(numbers))
        if all(matches) and in_order and 1 < max(numbers) <= _LONGEST_BAR:
            return numbers
    return []
