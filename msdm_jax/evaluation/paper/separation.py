"""The paper's separation table and its grid, and quality against network evaluations."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from msdm_jax.evaluation import benchmark, intervals, sisdr
from msdm_jax.evaluation.paper import baselines, published
from msdm_jax.evaluation.paper.study import ISDM, MSDM, Study
from msdm_jax.evaluation.paper.tables import Cell, Table, missing

# For each clip: each stem's and "all" by the paper's protocol, and "active". NaN if it diverged.
Scores = dict[str, Float[np.ndarray, " clip"]]

_GRID_STRIDE = 4  # The grid has 99 cells, so it takes every fourth clip.
_CURVES = {"paper": (10, 25, 50), "fast": (3, 5, 10), "momentum": (5, 10)}  # other counts of steps


class Separations:
    def __init__(self, study: Study) -> None:
        self.study = study
        self._benches = {
            name: benchmark.Bench(study.engines[name], study.clips, study.seed, study.journal)
            for name in (MSDM, ISDM)
            if name in study.engines
        }
        self.scores = functools.cache(self._scores)

    def grid_seconds(self) -> float:
        """Returns about how long the grid takes, at the pace of the paper's own sampler."""
        total = 0.0
        for model, bench in self._benches.items():
            results = bench.problem.results(bench.cases, self.study.sampler(model, "paper"))
            cells = len(list(benchmark.grid(model, self.study.stems)))
            total += cells * np.nansum([result["seconds"] for result in results[::_GRID_STRIDE]])
        return total

    def table(self) -> Table:
        columns, rows = (*self.study.stems, "all", "active"), {}
        for model in MSDM, ISDM:
            for name, preset, settings in benchmark.table(model):
                theirs = dict(zip(published.COLUMNS, published.SEPARATION[name], strict=True))
                rows[name] = {
                    column: self._cell(column, theirs.get(column), model, preset, **settings)
                    for column in columns
                }
        for name, scores in self.baselines.items():
            rows[name] = {column: Cell(intervals.mean(scores[column])) for column in columns}
        caption = (
            "SI-SDRi in dB by the paper's protocol. The last column scores only stems that sound."
            " The Wiener filter is fitted to these clips, and the oracle mask knows their stems."
        )
        return Table("separation", "Separation", caption, "separator", rows)

    def grid(self) -> Table:
        rows: dict[str, dict[str, Cell]] = {}
        names = [*published.STEMS, *(f"{gamma:g}" for gamma in benchmark.GAMMAS)]
        for model in MSDM, ISDM:
            for name, preset, settings in benchmark.grid(model, self.study.stems):
                churn, column = int(settings["churn"]), name.partition(", ")[2]
                theirs = dict(zip(names, published.GRID[model, churn], strict=True)).get(column)
                cell = self._cell("all", theirs, model, preset, stride=_GRID_STRIDE, **settings)
                rows.setdefault(f"{model}, {churn}", {})[column] = cell
        caption = (
            "SI-SDRi in dB with correction, on every fourth clip: for Dirac by the stem that is"
            " pinned, and for Gaussian by gamma as a multiple of sigma."
        )
        return Table("grid", "Churn, pinned stem and gamma", caption, "model, churn", rows)

    def speed(self) -> Table:
        main, rows = self.study.main, {}
        paper = self.scores(main, "paper")["active"]
        for preset in dict.fromkeys([*_CURVES, self.study.preset or "paper"]):
            whole = self.study.sampler(main, preset).steps
            for steps in sorted({whole, *_CURVES.get(preset, ())}):
                evaluations = self.study.sampler(main, preset, steps=steps).evaluations()
                gaps = self.scores(main, preset, steps=steps)["active"] - paper
                rows[f"{preset}, {evaluations}"] = {
                    "active": self._cell("active", None, main, preset, steps=steps),
                    "against the paper's": Cell(intervals.mean(gaps)),
                }
        caption = f"Active SI-SDRi in dB of {main}, and its difference from the paper's sampler."
        return Table("speed", "Quality against evaluations", caption, "preset, evaluations", rows)

    @functools.cached_property
    def baselines(self) -> dict[str, Scores]:
        truths, rate = [c.truth for c in self._benches[self.study.main].cases], self.study.rate
        masks = {
            "best fixed Wiener filter": baselines.fixed_wiener_filter(truths, rate),
            "oracle mask": lambda truth: baselines.oracle_mask(truth, rate),
        }
        return {
            name: self._by_clip([[sisdr.score_windows(mask(t), t, rate)] for t in truths])
            for name, mask in masks.items()
        }

    def _scores(self, model: str, preset: str, stride: int = 1, **settings: Any) -> Scores:
        bench, sampler = self._benches[model], self.study.sampler(model, preset, **settings)
        results = bench.problem.results(bench.cases[::stride], sampler, f"{model}, {preset}")
        return self._by_clip([[] if r["diverged"] else [sisdr.Windows.of(r)] for r in results])

    def _cell(
        self, column: str, theirs: float | None, model: str, preset: str, **settings: Any
    ) -> Cell:
        theirs = math.nan if theirs is None else theirs
        if model not in self._benches:
            return missing(model, theirs)
        scores = self.scores(model, preset, **settings)
        failures, clips = np.isnan(scores["all"]).sum(), len(scores["all"])
        note = "diverged" + f" on {failures} of {clips}" * int(failures < clips) if failures else ""
        return Cell(intervals.mean(scores[column]), theirs, note)

    def _by_clip(self, clips: Sequence[list[sisdr.Windows]]) -> Scores:
        summaries = [sisdr.summarise(windows, self.study.stems) for windows in clips]
        rows = [{**summary["paper"], "active": summary["active"]["all"]} for summary in summaries]
        return {column: np.array([row[column] for row in rows]) for column in rows[0]}
