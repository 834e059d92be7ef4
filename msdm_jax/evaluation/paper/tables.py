"""The paper's tables of separation and generation, and quality against network evaluations."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from msdm_jax.evaluation import benchmark, coherence, intervals, published, sisdr
from msdm_jax.evaluation.distances import frechet_distance
from msdm_jax.evaluation.generation import joined, powers
from msdm_jax.evaluation.intervals import Estimate
from msdm_jax.evaluation.journal import Arrays
from msdm_jax.evaluation.paper import baselines
from msdm_jax.evaluation.paper.study import ISDM, MIXTURE, MSDM, Study

Cell = Estimate | str  # a figure, or the reason that there is none
Cells = Mapping[str, Cell]  # by column

GRID_STRIDE = 4  # The grid has 99 cells, so it takes every fourth clip.
_EXTRA_STEPS = {"paper": (10, 25, 50), "fast": (3, 5, 10), "momentum": (5, 10)}  # by preset
_COHERENCES = ("onsets", "real_onsets", "chroma", "real_chroma")
_DISTANCES_NOTE = (
    "The log-mel distance is a Frechet distance on each mel band's mean and spread. It is not FAD,"
    " which needs --vggish. Both are biased upwards on few clips, so compare only within a table."
)


class Table(NamedTuple):
    """One table of the report."""

    name: str  # of its CSV file
    title: str
    caption: str
    corner: str  # the heading of its rows
    rows: Mapping[str, Cells]

    def long(self) -> list[dict[str, Any]]:
        """Returns a row for each cell, with the published figure."""
        records = []
        for row, cells in self.rows.items():
            for column, cell in cells.items():
                records.append(self._record(row, column, cell))
        return records

    def wide(self) -> list[dict[str, str]]:
        """Returns rows to read, with the published figures in brackets."""
        columns = dict.fromkeys(column for cells in self.rows.values() for column in cells)
        lines = []
        for row in self.rows:
            texts = {column: self._text(row, column) for column in columns}
            lines.append({self.corner: row, **texts})
        return lines

    def _record(self, row: str, column: str, cell: Cell) -> dict[str, Any]:
        estimate = Estimate() if isinstance(cell, str) else cell
        numbers = estimate._asdict()
        numbers["published"] = published.FIGURES.get((self.name, row, column), math.nan)
        record: dict[str, Any] = {self.corner: row, "column": column}
        for name, number in numbers.items():
            record[name] = "" if math.isnan(number) else round(number, 4)
        record["note"] = cell if isinstance(cell, str) else ""
        return record

    def _text(self, row: str, column: str) -> str:
        text = str(self.rows[row].get(column, ""))
        published_figure = published.FIGURES.get((self.name, row, column))
        if published_figure:
            text += f" [{published_figure:.2f}]"
        return text.strip()


def separation(study: Study) -> Table:
    """Returns the paper's Table 3, with two spectral masks beside it."""
    rows = {}
    for model in (MSDM, ISDM):
        for entry in benchmark.table(model):
            rows[entry.name] = _separation_cells(study, model, entry.preset, **entry.settings)

    truths = [case.truth for case in study.benches[study.main].cases]
    masks: dict[str, Callable[[sisdr.Stems], sisdr.Stems]] = {
        "best fixed Wiener filter": baselines.fixed_wiener_filter(truths, study.rate),
        "oracle mask": functools.partial(baselines.oracle_mask, rate=study.rate),
    }
    for name, mask in masks.items():
        windows = [sisdr.score_windows(mask(truth), truth, study.rate) for truth in truths]
        scores = study.by_clip(windows)
        rows[name] = {column: mean_cell(values) for column, values in scores.items()}
    caption = (
        "SI-SDRi in dB by the paper's protocol. The last column scores only stems that sound."
        " The Wiener filter is fitted to these clips, and the oracle mask knows their stems."
    )
    return Table("separation", "Separation", caption, "separator", rows)


def grid(study: Study) -> Table:
    """Returns the paper's Table 5, its search over the samplers' settings."""
    rows: dict[str, dict[str, Cell]] = {}
    for model in (MSDM, ISDM):
        for name, preset, settings in benchmark.grid(model, study.stems):
            cells = _separation_cells(study, model, preset, stride=GRID_STRIDE, **settings)
            row = f"{model}, {settings['churn']:g}"
            _, _, column = name.partition(", ")
            rows.setdefault(row, {})[column] = cells["all"]
    caption = (
        "SI-SDRi in dB with correction, on every fourth clip: for Dirac by the stem that is"
        " pinned, and for Gaussian by gamma as a multiple of sigma."
    )
    return Table("grid", "Churn, pinned stem and gamma", caption, "model, churn", rows)


def speed(study: Study) -> Table:
    """Returns the main model's quality with several presets and numbers of steps."""
    model = study.main
    paper_scores = study.active_scores(model, "paper")
    rows: dict[str, Cells] = {}
    for preset in dict.fromkeys([*_EXTRA_STEPS, study.preset or "paper"]):
        default_steps = study.sampler(model, preset).steps
        for steps in sorted({default_steps, *_EXTRA_STEPS.get(preset, ())}):
            scores = study.active_scores(model, preset, steps=steps)
            evaluations = study.sampler(model, preset, steps=steps).evaluations()
            columns = {"active": scores, "against the paper's": scores - paper_scores}
            rows[f"{preset}, {evaluations}"] = {
                column: mean_cell(values) for column, values in columns.items()
            }
    caption = (
        f"Active SI-SDRi in dB of {model}, and its paired difference from the paper's sampler."
    )
    return Table("speed", "Quality against evaluations", caption, "preset, evaluations", rows)


def total(study: Study) -> Table:
    """Returns the paper's Table 1, on the generation of whole mixtures."""
    real = study.references["generate"].real
    rows: dict[str, Cells] = {}
    for model in (MSDM, MIXTURE):
        if model in study.engines:
            (generated,) = study.generated(model, "generate").values()
            level = coherence.level(powers(real), powers(generated))
            rows[model] = {**_distances(real, generated), "level, dB": level}
        else:
            rows[model] = {"FAD": f"no {model} model"}
    half = len(real) // 2
    rows["half of the real clips"] = _distances(real[:half], real[half : 2 * half])
    caption = f"Distances from {len(real)} real clips to as many generated ones. {_DISTANCES_NOTE}"
    return Table("generation", "Total generation", caption, "model", rows)


def partial(study: Study) -> Table:
    """Returns the paper's Table 2, on the generation of some stems given the others."""
    reference = study.references["accompany"]
    rows: dict[str, Cells] = {}
    for subset, generated in study.generated(MSDM, "accompany").items():
        is_new = np.isin(study.stems, subset.split("+"))
        given_only = [reference.features(clip[~is_new].sum(axis=0)) for clip in reference.clips]
        with_silence = _distances(reference.real, given_only)
        real_powers = [clip[is_new].var(axis=1).sum() for clip in reference.clips]
        generated_powers = [clip["stem_powers"][is_new].sum() for clip in generated]
        rows[subset] = {
            **_distances(reference.real, generated),
            "with silence instead": with_silence["FAD"] or with_silence["log-mel distance"],
            "level, dB": coherence.level(real_powers, generated_powers),
        }
    if not rows:
        rows = {subset: {"FAD": "no MSDM model"} for subset in published.SUBSETS}
    caption = (
        f"Distances from {len(reference.clips)} real clips to the same clips with some stems"
        " generated by MSDM. The level is the new stems' against the real ones'."
        f" {_DISTANCES_NOTE}"
    )
    return Table("accompaniment", "Partial generation", caption, "generated", rows)


def agreement(study: Study) -> Table:
    """Returns the coherence of MSDM's whole songs, and of each single stem that it adds."""
    rows: dict[str, Cells] = {}
    for task in ("generate", "accompany"):
        by_subset = study.references[task].coherence(study.generated(MSDM, task), study.stems)
        for subset, figures in by_subset.items():
            if task == "generate" or subset in study.stems:
                cells = {name.replace("_", " "): figures[name] for name in _COHERENCES}
                levels = {f"{stem}, dB": figures[f"{stem}_db"] for stem in subset.split("+")}
                rows[subset] = cells | levels
    if not rows:
        rows = {"+".join(study.stems): {"onsets": "no MSDM model"}}
    caption = (
        "How much better MSDM's new stems agree with the rest of their clip than with other clips,"
        " beside the same for the real stems, and their levels. The paper has no such table."
    )
    return Table("coherence", "Coherence", caption, "generated", rows)


def distance(
    real: Sequence[Arrays], generated: Sequence[Arrays], measure: str
) -> intervals.Statistic:
    """Returns the Frechet distance on one embedding, as a function of the clips that it takes."""

    def over_clips(clips: np.ndarray) -> float:
        real_rows = joined((real[clip] for clip in clips), measure)
        generated_rows = joined((generated[clip] for clip in clips), measure)
        if min(len(real_rows), len(generated_rows)) < 2:
            return math.nan
        return frechet_distance(real_rows, generated_rows)

    return over_clips


def mean_cell(values: np.ndarray) -> Cell:
    """Returns the mean over all clips. If any of them diverged, it says so instead."""
    return _divergence_note(values) or intervals.mean(values)


def _separation_cells(study: Study, model: str, preset: str, **settings: Any) -> Cells:
    if model not in study.engines:
        return dict.fromkeys([*study.stems, "all", "active"], f"no {model} model")
    scores = study.scores(model, preset, **settings)
    return {column: mean_cell(values) for column, values in scores.items()}


def _divergence_note(scores: np.ndarray) -> str:
    """Says on how many clips a sampler diverged, or nothing if it never did."""
    diverged = int(np.sum(~np.isfinite(scores)))
    if diverged == 0:
        return ""
    if diverged == len(scores):
        return "diverged"
    return f"diverged on {diverged} of {len(scores)}"


def _distances(real: Sequence[Arrays], generated: Sequence[Arrays]) -> Cells:
    def cell(measure: str) -> Cell:
        estimate = intervals.jackknife(distance(real, generated, measure), len(real))
        return "too few clips" if math.isnan(estimate.value) else estimate

    fad = cell("fad") if real and "fad" in real[0] else ""
    return {"log-mel distance": cell("log_mel_distance"), "FAD": fad}
