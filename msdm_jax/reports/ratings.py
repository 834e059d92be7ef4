"""Counts the answers to a listening test."""

import collections
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msdm_jax.errors import MsdmError
from msdm_jax.reports.listening import KEY
from msdm_jax.storage import files


class _Answer(NamedTuple):
    """One listener's mark for one clip of a system."""

    system: str
    question: str
    mark: int


class _Sheet(NamedTuple):
    """One file of answers."""

    path: Path
    listener: str
    saved: float  # when, by the listener's clock, or 0 if the file does not say
    answers: dict[tuple[str, str], _Answer]  # by clip and question


def _mark(value: object, where: str) -> int:
    """Returns a mark from 1 to 10. Another program may have saved 7 as 7.0, or as text."""
    match = re.fullmatch(r"([1-9]|10)(\.0*)?", str(value).strip())
    if not match:
        raise MsdmError(f"{where}: the mark {value!r:.20} is not a whole number from 1 to 10")
    return int(match[1])


def tally(inputs: Sequence[Path]) -> list[dict[str, Any]]:
    """Returns the marks' mean and standard deviation, in a row for each system and question."""
    paths = _json_files(inputs)
    keys = {path.resolve() for path in paths if path.name.lower() == KEY}
    if len(keys) != 1:
        raise MsdmError(f"--input: must hold one {KEY}, which --mode=listen wrote, and the answers")
    key = files.read_json(keys.pop())
    by_listener = collections.defaultdict(list)
    for path in paths:
        if path.name.lower() != KEY:
            sheet = _read_sheet(path, key)
            by_listener[sheet.listener].append(sheet)

    marks = collections.defaultdict(list)
    for sheets in by_listener.values():
        for answer in _latest(sheets).answers.values():
            marks[answer.system, answer.question].append(answer.mark)
    if not marks:
        raise MsdmError(f"--input: no answers yet; put the listeners' files beside {KEY}")
    return [
        {
            "system": system,
            "question": question,
            "mean": float(np.mean(values)),
            "std": float(np.std(values)),
            "marks": len(values),
        }
        for (system, question), values in sorted(marks.items())
    ]


def _json_files(inputs: Sequence[Path]) -> list[Path]:
    """Returns the JSON files under the inputs that are folders, and then the other inputs."""
    found = []
    for root in inputs:
        for _, paths in files.walk(root):
            found += [path for path in paths if path.suffix.lower() == ".json"]
    return found + [path for path in inputs if not path.is_dir()]


def _read_sheet(path: Path, key: Any) -> _Sheet:
    sheet = files.read_json(path)
    try:
        if sheet["test"] != key["test"]:
            raise MsdmError(f"{path}: answers another test than this {KEY} describes")
        answers = {}
        for clip, marks in sheet["answers"].items():
            for question, value in marks.items():
                mark = _mark(value, f"{path}: {clip}, {question}")
                answers[clip, question] = _Answer(key["clips"][clip]["system"], question, mark)
        return _Sheet(path, str(sheet["listener"]), math.floor(sheet.get("saved", 0)), answers)
    except (KeyError, TypeError, AttributeError) as error:
        raise MsdmError(f"{path}: not a file of answers to this test") from error


def _latest(sheets: Sequence[_Sheet]) -> _Sheet:
    """Returns the last of one listener's files, which corrects the others.

    That is the one saved last, or else the one that a browser numbered highest, as in "NAME (1)".
    """

    def order(sheet: _Sheet) -> tuple[float, int]:
        copy = re.search(r"\((\d+)\)$", sheet.path.stem)
        return sheet.saved, int(copy[1]) if copy else 0

    latest = max(sheets, key=order)
    for sheet in sheets:
        if order(sheet) == order(latest) and sheet.answers != latest.answers:
            raise MsdmError(
                f"{sheet.path}: this listener answers otherwise in {latest.path}, and neither file"
                " is known to be the later; keep only one"
            )
    return latest
