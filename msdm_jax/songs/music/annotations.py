"""A track's `beats.txt` and `chords.lab`, as trackers, editors and spreadsheets write them."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from msdm_jax import files
from msdm_jax.errors import MsdmError
from msdm_jax.songs.music.chords import is_no_chord, parse_chord, spell_out
from msdm_jax.songs.music.columns import Row, number, read_rows
from msdm_jax.songs.music.score import BAR, Score

BEATS, CHORDS = "beats.txt", "chords.lab"
_LONGEST_BAR = 32  # beats
_BEAT_SECONDS = 0.1, 4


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
    labels: dict[float, list[str]] = {}
    for row in read_rows(path, ["time|sec|start|onset|^t$", "beat|pos|label|count|num|value"]):
        with _blame(path, row, "seconds, and perhaps the beat's number in its bar"):
            time, *rest = row.fields
            labels[_seconds(time)] = rest
    if not labels:
        return []
    times = sorted(labels)
    gap = np.median(np.diff(times)) if len(times) > 1 else 1
    if not _BEAT_SECONDS[0] <= gap <= _BEAT_SECONDS[1]:
        raise MsdmError(f"{path}: its beats are {gap:g} apart; times must be in seconds")
    width = max(map(len, labels.values()))
    columns = [
        [[*labels[time], *[""] * width][column] for time in times] for column in range(width)
    ]
    counts = [count for column in columns if (count := _counts(column))]
    if counts:  # Of a bar's number and a beat's, only the beat's keeps coming back to 1.
        best = max(counts, key=lambda count: np.sum(np.diff(count) != 0))
        if max(best) <= _LONGEST_BAR and (len(best) <= 12 or min(np.diff(best)) < 0):
            return list(zip(times, best, strict=True))
    # No bars are marked. So they have four beats, and begin where most chords do.
    nearest = [int(np.abs(np.subtract(times, change)).argmin()) % BAR for change in changes]
    first = int(np.bincount(nearest or [0]).argmax())
    return [(time, (index - first) % BAR + 1) for index, time in enumerate(times)]


def _counts(labels: list[str]) -> list[int]:
    """Each beat's number from 1, if the labels are such numbers or `BAR.BEAT`."""
    values = np.array([np.nan if (value := number(label)) is None else value for label in labels])
    places = [re.fullmatch(r"-?\d+[.,:]0?([1-9]\d?)(?:[.:]\d+)?", label) for label in labels]
    if all(places) and set(np.diff(counts := [int(p[1]) for p in places if p])) & {1}:
        return counts
    if np.isnan(values).any():
        return _between(values)
    if (values % 1).any() or values.min() < 0 or np.ptp(values) == 0 < len(values) - 1:
        return []
    if values.max() == 1:  # a flag on each downbeat
        return _between(np.where(values == 1, 1, np.nan))
    return (values + (values.min() == 0)).astype(int).tolist()


def _between(values: np.ndarray) -> list[int]:
    """Count on through beats with no number, and back to those before the first that has one."""
    known = np.flatnonzero((values >= 1) & (values % 1 == 0))
    if not len(known):
        return []
    lines = known[values[known] == 1]
    meter = int(np.median(np.diff(lines))) if len(lines) > 1 else max(BAR, int(values[known].max()))
    latest = known[np.maximum(np.searchsorted(known, np.arange(len(values)), "right") - 1, 0)]
    counts = values[latest].astype(int) + np.arange(len(values)) - latest
    return np.where(counts < 1, (counts - 1) % meter + 1, counts).tolist()


def _chords(path: Path) -> list[tuple[float, float, str]]:
    rows = read_rows(
        path,
        ["start|begin|onset|from|^time|^sec", "end|stop|offset|^to$", "chord|label|name|value"],
    )
    spans: list[tuple[float, float, str]] = []
    for row, following in zip(rows, [*rows[1:], None], strict=False):
        with _blame(path, row, "start, end and chord"):
            start, *rest = row.fields
            if _is_time(rest[0]):
                end, name = _seconds(rest[0]), _name(rest[1:])
            else:  # It lasts until the next, and the last as long as the one before.
                name = _name(rest)
                end = (
                    _seconds(following.fields[0])
                    if following
                    else 2 * _seconds(start) - spans[-1][0]
                )
            if end < _seconds(start):
                raise MsdmError("the chord ends before it starts")
            # X marks a chord that the annotator could not name.
            if not (is_no_chord(name) or name.upper() == "X"):
                parse_chord(name)
            spans.append((_seconds(start), end, name))
    spans = [span for span in spans if not (is_no_chord(span[2]) or span[2].upper() == "X")]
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


def _name(fields: Sequence[str]) -> str:
    """`C m7` is one name, and a fraction after it is a recogniser's confidence."""
    return fields[0] + "".join(f for f in fields[1:] if not re.fullmatch(r"\d[.,]\d+", f))


def _is_time(text: str) -> bool:
    return number(text.rpartition(":")[2]) is not None and text[0] in "0123456789.+-"


def _seconds(text: str) -> float:
    """`75.5` or `1:15.5`."""
    seconds = 0.0
    for part in text.split(":", 2):
        if (value := number(part)) is None or not abs(value) < 1e6:
            raise ValueError(text)
        seconds = 60 * seconds + value
    return seconds
