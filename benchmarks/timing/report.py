"""The tables: how fast each form is, and whether it agrees with the authors' own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from tabulate import tabulate

from timing.cases import FORMS, Setup
from timing.schedule import Result

# NVIDIA's published peaks for dense bf16, in TFLOP/s. The first name that matches holds.
PEAKS = {
    "H100 PCIe": 756,
    "H100 NVL": 835,
    "H200 NVL": 835,
    "H100": 989,
    "H200": 989,
    "A100": 312,
}


def show(results: Sequence[Result], setup: Setup, operations: float, peak: float) -> list[str]:
    """Prints one task at one batch. Returns a line for each form that failed or that disagrees."""
    task, batch, _ = results[0].case
    work = operations * batch * {"evaluate": 1, "separate": 2 * setup.steps, "train": 3}[task]
    timed, rows = [result for result in results if result.turns], []
    faults = [f"{task} {batch}, {own.case.form}: {own.fault}" for own in results if own.fault]
    for own in timed:
        seconds, form = _seconds(own), FORMS[own.case.form]
        speed = work / np.median(seconds) / 1e12
        row: dict[str, Any] = {
            "form": f"{'PyTorch' if form.side == 'theirs' else 'ours'}, {own.case.form}",
            "rounds": len(seconds),
            "ms a call": _spread(1e3 * seconds),
            "ms a chunk": 1e3 * np.median(seconds) / batch,
        }
        for rival in (rival for rival in timed if FORMS[rival.case.form].side == "theirs"):
            pairs = zip(_seconds(rival), seconds, strict=False)
            row[f"times {rival.case.form}"] = _spread(np.array([a / b for a, b in pairs]))
        row |= {"TFLOP/s": speed, "% of peak": 100 * speed / peak if peak else None}
        row |= {"peak GB": own.turns[-1].peak_bytes / 1e9, "warm-up, s": own.first_seconds}
        difference, limit = _difference(own, timed[0]), _tolerance(own, timed[0], setup)
        rows.append(row | {"difference": f"{difference:.1e}"})
        if not difference <= limit:
            faults.append(f"{task} {batch}, {own.case.form}: differs by over {limit}")
    print(f"\n## {task}, {batch} chunk{'s' * (batch > 1)}\n\n{_table(rows)}", flush=True)
    for own in (own for own in results if own.kernels):
        print(f"\nOur dearest kernels, in {own.case.form}:\n\n{_table(own.kernels)}", flush=True)
    return faults


def _difference(own: Result, reference: Result) -> float:
    """Is relative: over a whole evaluation, or else in the figure that is furthest off."""
    assert own.first is not None
    assert reference.first is not None
    if own.case.task == "evaluate":
        return float(np.linalg.norm(own.first - reference.first) / np.linalg.norm(reference.first))
    return float(np.abs(own.first / reference.first - 1).max())


def _tolerance(own: Result, reference: Result, setup: Setup) -> float:
    """A separation draws other noise on each side. A card multiplies float32 as TF32."""
    exact = {FORMS[result.case.form].precision for result in (own, reference)} == {"float32"}
    if own.case.task == "separate" or not exact:
        return 0.05
    return 0.01 if setup.device == "cuda" else 1e-3


def _seconds(result: Result) -> np.ndarray:
    return np.array([turn.seconds for turn in result.turns])


def _spread(values: np.ndarray) -> str:
    digits = 0 if values.min() >= 100 else 2
    return (
        f"{np.median(values):.{digits}f} ({values.min():.{digits}f} to {values.max():.{digits}f})"
    )


def _table(rows: Sequence[dict[str, Any]]) -> str:
    shown = [{k: f"{v:.2f}" if isinstance(v, float) else v for k, v in r.items()} for r in rows]
    return tabulate(shown, "keys", "github", disable_numparse=True)
