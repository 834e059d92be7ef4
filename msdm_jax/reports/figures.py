"""Plots of scores."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from msdm_jax.evaluation import ranking
from msdm_jax.evaluation.intervals import Estimate
from msdm_jax.evaluation.paper.tables import Table
from msdm_jax.reports.tables import Row

_GOAL_NAMES = {"score": "energy score", "si_sdri": "SI-SDRi, dB"}
_PANELS = {
    "score": "energy score (less is better)",
    "distance": "distance to the posterior",
    "spread": "spread over error",
    "si_sdri": "SI-SDRi of a draw, dB",
    "mixture_error": "error in the observation",
    "seconds": "seconds a draw",
}
_IDEALS = {"difference": 0, "spread": 1}  # where a panel has a dotted line


def plot_comparison(rows: Sequence[Row], highlight: Sequence[str] = ()) -> Figure:
    """Draws a comparison of samplers, with the best at the top.

    Args:
        rows: What `compare` returns, a row for each sampler.
        highlight: The names of the samplers to draw in red.

    Returns:
        A Matplotlib figure. Its first panel has each method's paired difference from the best, with
        intervals that allow for every comparison. Each measure follows, with 95% intervals.
        A method's dots are filled if it cannot be told from the best. Exact samples are black.

    Example:
        prior = msdm_jax.GaussianMixture.random()
        rows = msdm_jax.compare(prior, ["dps", "mmps"], count=6, trials=2, draws=16)
        msdm_jax.plot_comparison(rows, highlight=["mmps"]).savefig("comparison.png")
    """
    ordered = ranking.best_first(rows)
    exact = [row for row in ordered if row["sampler"] == ranking.EXACT]
    methods = ordered[len(exact) :]
    rows = ranking.ranked(methods + exact)  # Differences are from the first row.
    rows = ranking.best_first(rows)

    titles = {"difference": f"{_GOAL_NAMES[rows[0]['goal']]} minus the best's"}
    for measure, title in _PANELS.items():
        if not all(math.isnan(row[measure]) for row in rows):
            titles[measure] = title
    width = 1.5 + 2.3 * len(titles)
    height = 1.3 + 0.28 * len(rows)
    figure = Figure(figsize=(width, height), layout="constrained")
    panels = figure.subplots(1, len(titles), sharey=True, squeeze=False)[0]
    for panel, (measure, title) in zip(panels, titles.items(), strict=True):
        for position, row in enumerate(rows):
            colour = _colour(row, highlight)
            filled = row["best"] or row["sampler"] == ranking.EXACT
            style = _dot(colour, filled)
            panel.errorbar(row[measure], position, xerr=row[f"{measure}_interval"], **style)
        if measure in _IDEALS:
            panel.axvline(_IDEALS[measure], color="grey", linestyle=":")
        panel.set_title(title, fontsize=10)
        panel.locator_params(axis="x", nbins=3)
        panel.grid(alpha=0.3)
    panels[0].set_yticks(range(len(rows)), [_label(row) for row in rows])
    panels[0].set_ylim(len(rows) - 0.5, -0.5)
    key = [
        Line2D([], [], label="cannot be told from the best", **_dot("C0", filled=True)),
        Line2D([], [], label="beaten by another method", **_dot("C0", filled=False)),
    ]
    figure.legend(handles=key, loc="outside lower left", ncols=2, frameon=False)
    return figure


def _dot(colour: str, filled: bool) -> dict[str, Any]:
    face = colour if filled else "white"
    return dict(marker="o", markersize=5, linestyle="", color=colour, markerfacecolor=face)


def _colour(row: Row, highlight: Sequence[str]) -> str:
    if row["sampler"] in highlight:
        return "C3"
    return "black" if row["sampler"] == ranking.EXACT else "C0"


def _label(row: Row) -> str:
    """Returns a sampler's name and note, escaped so that Matplotlib sees no formula in them."""
    label = row["sampler"]
    if row["note"]:
        label += f" ({row['note']})"
    return label.replace("$", r"\$")


def plot_benchmark(
    rows: Sequence[Row], axes: Sequence[str], baselines: Row | None = None
) -> Figure:
    """Draws SI-SDRi against each column in `axes`, with a line for each sampler.

    `baselines` gives up to two scores by name, which are drawn as horizontal lines.
    """
    figure = Figure(figsize=(5 + 3 * len(axes), 4.2), layout="constrained")
    panels = figure.subplots(1, len(axes), sharey=True, squeeze=False)[0]
    for panel, key in zip(panels, axes, strict=True):
        panel.set_prop_cycle(color=colormaps["tab20"](np.r_[0:20:2, 1:20:2]))
        for name in dict.fromkeys(row["sampler"] for row in rows):
            runs = [row for row in rows if row["sampler"] == name]
            points = [(run[key], run["active"], run["active_interval"]) for run in runs]
            x, y, interval = np.transpose(points)
            panel.errorbar(x, y, interval, fmt="o-", capsize=2, elinewidth=0.6, label=name)
        for (name, score), dashes in zip((baselines or {}).items(), (":", "--"), strict=False):
            panel.axhline(score, color="gray", linestyle=dashes, label=name)
        panel.set(xlabel=key, xscale="linear" if key == "churn" else "log")
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(ticker.LogFormatter())
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("active SI-SDRi, dB")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def plot_speed(speed: Table, separation: Table) -> Figure:
    """Draws SI-SDRi against network evaluations, with the separation table's masks as baselines."""
    rows = []
    for name, cells in speed.rows.items():
        preset, evaluations = name.rsplit(", ", 1)
        score = cells["active"]
        if isinstance(score, Estimate):
            row = {"sampler": preset, "evaluations": int(evaluations), **score.fields("active")}
            rows.append(row)
    masks = [line for line in separation.long() if line["column"] == "active"][-2:]
    baselines = {mask["separator"]: mask["value"] for mask in masks}
    return plot_benchmark(rows, ["evaluations"], baselines)


def plot_separation(table: Table) -> Figure:
    """Draws each separator's SI-SDRi over all stems, beside the published figure."""
    lines = [line for line in table.long() if line["column"] == "all"]

    def column(key: str) -> np.ndarray:
        return np.array([line[key] or math.nan for line in lines])

    names = list(table.rows)
    scores = column("value")
    figure = Figure(figsize=(7.5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(scores, names, xerr=column("high") - scores, fmt="o", label="here")
    axes.plot(column("published"), names, "kx", label="published, on Slakh2100")
    axes.set(xlabel="SI-SDRi, dB", ylim=(len(names) - 0.5, -0.5))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=2)
    return figure
