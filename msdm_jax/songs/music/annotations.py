"""A track's `beats.txt` and `chords.lab`, as trackers, editors and spreadsheets write them."""

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from msdm_jax.errors import MsdmError
from msdm_jax.songs.music.chords import is_no_chord, parse_chord, spell_out
from msdm_jax.songs.music.columns import TIME, Row, read_rows
from msdm_jax.songs.music.score import BAR, Score
from msdm_jax.storage import files

BEATS = "beats.txt"
CHORDS = "chords.lab"

_LONGEST_BAR = 32  # beats
_SHORTEST_BEAT = 0.1  # seconds
_LONGEST_BEAT = 4  # seconds
# These are patterns for the names in a header.
_START = "start|begin|onset|from|^time(?!s$)|^sec|beat.?time$|^t$"
_END = "end|stop|offset|^to$"
_NAME = "chord|label|name|value"
# These are the two ways to write a beat's number: as `BAR.BEAT`, and alone.
_BAR_AND_BEAT = r"\d+[.,:]0?([1-9]\d?)"
_BEAT_ALONE = r"([1-9]\d?)(?:[.,]0*)?(?:e\+00)?"


def read_score(folder: Path) -> Score:
    """Returns a track's score. Either file may be absent, be in capitals, or end in `.csv`."""
    chords_path = _find(folder, CHORDS)
    chords = _read_chords(chords_path) if chords_path else []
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
    rows = read_rows(path, [_START])
    if not rows:
        return []
    times = _beat_times(path, rows)
    time_column, *other_columns = zip(*(row.cells for row in rows), strict=True)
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


def _beat_times(path: Path, rows: Sequence[Row]) -> list[float]:
    """Returns the rows' times, having checked that they rise and seem to be seconds."""
    times: list[float] = []
    for row in rows:
        with _errors_at(path, row, "seconds, and perhaps the beat's number in its bar"):
            time = _seconds(row.cells[0])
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


def _read_chords(path: Path) -> list[tuple[float, float, str]]:
    """Returns each chord's start, end and name, in order of time."""
    rows = read_rows(path, [_START, _END, _NAME])
    intervals = []
    names = []
    for index, row in enumerate(rows):
        with _errors_at(path, row, "start, end and chord"):
            start = _seconds(row.cells[0])
            end = _chord_end(rows, index)
            if end < start:
                raise MsdmError("the chord ends before it starts")
            name = row.cells[-1]
            if is_no_chord(name) or name.upper() == "X":  # X is a chord that nobody could name.
                continue
            parse_chord(name)  # It raises an error for a bad name.
        intervals.append((start, end))
        names.append(name)
    try:
        names = spell_out(names)
    except MsdmError as error:
        raise MsdmError(f"{path}: {error}") from error
    return sorted({(start, end, name) for (start, end), name in zip(intervals, names, strict=True)})


def _chord_end(rows: Sequence[Row], index: int) -> float:
    """Returns a chord's end. In a file of only starts and names, that is the next one's start."""
    cells = rows[index].cells
    if len(cells) != 2:
        _, end, _ = cells
        return _seconds(end)
    if index + 1 < len(rows):
        return _seconds(rows[index + 1].cells[0])
    # The last chord lasts as long as the one before.
    return 2 * _seconds(cells[0]) - _seconds(rows[-2].cells[0])


@contextlib.contextmanager
def _errors_at(path: Path, row: Row, form: str) -> Iterator[None]:
    """Adds the file and line to any error in reading a row, which should hold `form`."""
    try:
        yield
    except MsdmError as error:
        raise MsdmError(f"{path}: line {row.line}: {error}") from error
    except (IndexError, ValueError) as error:
        raise MsdmError(f"{path}: line {row.line} is not {form}: {row.text!r}") from error


def _seconds(text: str) -> float:
    """Reads `75.5`, `75,5` or `1:15.5`."""
    if not TIME.fullmatch(text):
        raise ValueError(text)
    parts = reversed(text.replace(",", ".").split(":"))
    return sum(float(part) * 60**place for place, part in enumerate(parts))
