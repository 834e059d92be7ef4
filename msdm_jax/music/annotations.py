"""A track's `beats.txt` and `chords.lab`, the plain formats that beat and chord trackers write."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from msdm_jax import files
from msdm_jax.errors import MsdmError
from msdm_jax.music.chords import NO_CHORD, parse_chord
from msdm_jax.music.score import Score
from msdm_jax.text import read_text

BEATS, CHORDS = "beats.txt", "chords.lab"
T = TypeVar("T")


def read_score(folder: Path) -> Score:
    """Either file may be absent."""
    beats = _rows(folder / BEATS, "seconds, then the beat's number in its bar", _beat)
    chords = _rows(folder / CHORDS, "start, end and chord", _chord)
    return Score(sorted(dict(beats).items()), [chord for chord in chords if chord[2] != NO_CHORD])


def write_score(folder: Path, score: Score) -> None:
    for name, rows in ((BEATS, score.beats), (CHORDS, score.chords)):
        if rows:
            files.write_text(folder / name, "".join("\t".join(map(str, r)) + "\n" for r in rows))


def _rows(path: Path, form: str, parse: Callable[..., T]) -> list[T]:
    rows = []
    for number, line in enumerate(read_text(path).splitlines() if path.exists() else [], 1):
        fields = re.findall(r"[^\s,;]+", line)
        try:
            if fields and not fields[0].startswith("#"):
                rows.append(parse(*fields))
        except MsdmError as error:
            raise MsdmError(f"{path}: line {number}: {error}") from error
        except (TypeError, ValueError, OverflowError) as error:
            raise MsdmError(f"{path}: line {number} is not {form}: {line.strip()!r}") from error
    return rows


def _beat(time: str, number: str) -> tuple[float, int]:
    if float(number) not in range(1, 33):
        raise ValueError(number)
    return _seconds(time), int(float(number))


def _chord(start: str, end: str, name: str) -> tuple[float, float, str]:
    name = NO_CHORD if name == "X" else name  # X marks a chord that the annotator could not name.
    if name != NO_CHORD:
        parse_chord(name)
    return _seconds(start), _seconds(end), name


def _seconds(text: str) -> float:
    if not abs(float(text)) < 1e6:
        raise ValueError(text)
    return float(text)
