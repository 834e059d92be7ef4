"""Plots of scores."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.figure import Figure

from msdm_jax.evaluation.intervals import Estimate
from msdm_jax.evaluation.paper.tables import Table
from msdm_jax.reports.tables import Row

_PANELS = {
    "score": "energy score (less is better)",
    "distance": "distance to the posterior",
    "spread": "spread over error",
    "si_sdri": "SI-SDRi of a draw, dB",
    "mixture_error": "error in what was heard",
    "seconds": "seconds a draw",
}


def plot_comparison(rows: Sequence[Row], highlight: Sequence[str] = ()) -> Figure:
    """A panel for each measure, with 95% intervals. The best score is at the top."""
    rows = sorted(rows, key=lambda row: math.inf if math.isnan(row["score"]) else row["score"])
    measures = [m for m in _PANELS if m == "score" or not all(math.isnan(row[m]) for row in rows)]
    figure = Figure((1.5 + 2.3 * len(measures), 1 + 0.28 * len(rows)), layout="constrained")
    panels = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    for panel, measure in zip(panels, measures, strict=True):
        for place, row in enumerate(rows):
            colour = "C3" if row["sampler"] in highlight else "C0" if row["forward"] else "black"
            value, interval = row[measure], row[f"{measure}_interval"]
            panel.errorbar(value, place, xerr=interval, fmt="o", color=colour, markersize=5)
        if measure == "spread":
            panel.axvline(1, color="grey", linestyle=":")
        panel.set_title(_PANELS[measure], fontsize=10)
        panel.locator_params(axis="x", nbins=3)
        panel.grid(alpha=0.3)
    names = [row["sampler"] + (f" ({row['note']})" if row["note"] else "") for row in rows]
    panels[0].set_yticks(range(len(rows)), [name.replace("$", r"\$") for name in names])
    panels[0].set_ylim(len(rows) - 0.5, -0.5)
    return figure


def plot_benchmark(rows: Sequence[Row], axes: Sequence[str], levels: Row | None = None) -> Figure:
    """Quality against each of these columns, with a line for each sampler and for each level."""
    figure = Figure(figsize=(5 + 3 * len(axes), 4.2), layout="constrained")
    panels = figure.subplots(1, len(axes), sharey=True, squeeze=False)[0]
    for panel, key in zip(panels, axes, strict=True):
        panel.set_prop_cycle(color=colormaps["tab20"](np.r_[0:20:2, 1:20:2]))
        for name in dict.fromkeys(row["sampler"] for row in rows):
            own = [row for row in rows if row["sampler"] == name]
            points = np.transpose([(r[key], r["active"], r["active_interval"]) for r in own])
            panel.errorbar(*points, fmt="o-", capsize=2, elinewidth=0.6, label=name)
        for (name, level), dashes in zip((levels or {}).items(), (":", "--"), strict=False):
            panel.axhline(level, color="gray", linestyle=dashes, label=name)
        panel.set(xlabel=key, xscale="linear" if key == "churn" else "log")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(ticker.LogFormatter())
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("active SI-SDRi, dB")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def plot_speed(speed: Table, separation: Table) -> Figure:
    rows = [
        {"sampler": preset, "evaluations": int(evaluations), **cells["active"].fields("active")}
        for name, cells in speed.rows.items()
        for preset, evaluations in [name.rsplit(", ", 1)]
        if isinstance(cells["active"], Estimate)
    ]
    masks = [line for line in separation.long() if line["column"] == "active"][-2:]
    return plot_benchmark(rows, ["evaluations"], {m["separator"]: m["value"] for m in masks})


def plot_separation(sheet: Table) -> Figure:
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    lines = [line for line in sheet.long() if line["column"] == "all"]
    numbers = [[line[key] or math.nan for line in lines] for key in ("value", "high", "published")]
    axes, names, (value, high, theirs) = figure.subplots(), list(sheet.rows), np.array(numbers)
    axes.errorbar(value, names, xerr=high - value, fmt="o", label="here")
    axes.plot(theirs, names, "kx", label="published, on Slakh2100")
    axes.set(xlabel="SI-SDRi, dB", ylim=(len(names) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=2)
    return figure
