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

BEATS, CHORDS = "beats.txt", "chords.lab"
_LONGEST_BAR = 32  # beats
_BEAT_SECONDS = 0.1, 4
_START = "start|begin|onset|from|^time(?!s$)|^sec|beat.?time$|^t$"  # in a header


def read_score(folder: Path) -> Score:
    """Either file may be absent, have its name in capitals, or end in `.csv`."""
    found = {path.name.lower(): path for path in folder.iterdir()} if folder.is_dir() else {}
    beats, chords = (found.get(n) or found.get(f"{Path(n).stem}.csv") for n in (BEATS, CHORDS))
    spans = _chords(chords) if chords else []
    return Score(_beats(beats, [start for start, _, _ in spans]) if beats else [], spans)


def write_score(folder: Path, score: Score) -> None:
    for name, rows in ((BEATS, score.beats), (CHORDS, score.chords)):
        if rows:
            files.write_text(folder / name, "".join("\t".join(map(str, r)) + "\n" for r in rows))


def _beats(path: Path, changes: Sequence[float]) -> list[tuple[float, int]]:
    """Returns each beat's time and its number in the bar. Chords begin at the `changes`."""
    if not (rows := read_rows(path, [_START])):
        return []
    times: list[float] = []
    for row in rows:
        with _blame(path, row, "seconds, and perhaps the beat's number in its bar"):
            times.append(_seconds(row.cells[0]))
            if len(times) > 1 and times[-1] <= times[-2]:
                raise MsdmError("the beat is no later than the one before")
    gap = np.median(np.diff(times)) if len(times) > 1 else 1
    if not _BEAT_SECONDS[0] <= gap <= _BEAT_SECONDS[1]:
        raise MsdmError(f"{path}: its beats are {gap:g} apart; times must be in seconds")
    starts, *columns = zip(*(row.cells for row in rows), strict=True)
    for labels in reversed(columns):
        if counts := _counts(labels):
            return list(zip(times, counts, strict=True))
    if any(labels != starts for labels in columns):  # Audacity writes each time twice.
        raise MsdmError(f"{path}: no column counts each bar's beats from 1; or give times alone")
    # No bars are marked. So they have four beats, and begin where most chords do.
    nearest = [int(np.abs(np.subtract(times, change)).argmin()) % BAR for change in changes]
    first = int(np.bincount(nearest or [0]).argmax())
    return [(time, (index - first) % BAR + 1) for index, time in enumerate(times)]


def _counts(labels: Sequence[str]) -> list[int]:
    """Returns the beats' numbers, if the labels count them as `BAR.BEAT` or as plain numbers."""
    for form in r"\d+[.,:]0?([1-9]\d?)", r"([1-9]\d?)(?:[.,]0*)?(?:e\+00)?":
        counts = [int(match[1]) for label in labels if (match := re.fullmatch(form, label))]
        in_turn = all(later in (1, count + 1) for count, later in itertools.pairwise(counts))
        if len(counts) == len(labels) and in_turn and 1 < max(counts) <= _LONGEST_BAR:
            return counts
    return []


def _chords(path: Path) -> list[tuple[float, float, str]]:
    rows = read_rows(path, [_START, "end|stop|offset|^to$", "chord|label|name|value"])
    spans: list[tuple[float, float, str]] = []
    for row, following in itertools.zip_longest(rows, rows[1:]):
        with _blame(path, row, "start, end and chord"):
            start, name = _seconds(row.cells[0]), row.cells[-1]
            if len(row.cells) != 2:
                _, until, _ = row.cells
                end = _seconds(until)
            elif following:
                end = _seconds(following.cells[0])
            else:  # The last chord lasts as long as the one before.
                end = 2 * start - _seconds(rows[-2].cells[0])
            if end < start:
                raise MsdmError("the chord ends before it starts")
            if not (is_no_chord(name) or name.upper() == "X"):  # X is one that nobody could name.
                parse_chord(name)
                spans.append((start, end, name))
    try:
        names = spell_out([name for _, _, name in spans])
    except MsdmError as error:
        raise MsdmError(f"{path}: {error}") from error
    return sorted({(*span[:2], name) for span, name in zip(spans, names, strict=True)})


@contextlib.contextmanager
def _blame(path: Path, row: Row, form: str) -> Iterator[None]:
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
