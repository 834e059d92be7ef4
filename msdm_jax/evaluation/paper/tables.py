"""The paper's tables of separation and generation, and quality against network evaluations."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from msdm_jax.evaluation import benchmark, coherence, intervals, published, sisdr
from msdm_jax.evaluation.distances import frechet_distance
from msdm_jax.evaluation.generation import joined
from msdm_jax.evaluation.intervals import Estimate
from msdm_jax.evaluation.journal import Arrays
from msdm_jax.evaluation.paper import baselines
from msdm_jax.evaluation.paper.study import ISDM, MIXTURE, MSDM, Study

Cells = Mapping[str, Estimate | str]  # by column, a figure or the reason that there is none

GRID_STRIDE = 4  # The grid has 99 cells, so it takes every fourth clip.
_CURVES = {"paper": (10, 25, 50), "fast": (3, 5, 10), "momentum": (5, 10)}  # other counts of steps
_COHERENCES = ("onsets", "real_onsets", "chroma", "real_chroma")
_MEASURES = (
    "The log-mel distance is a Frechet distance on each mel band's mean and spread. It is not FAD,"
    " which needs --vggish. Both are biased upwards on few clips, so compare only within a table."
)


class Table(NamedTuple):
    name: str  # of its CSV file
    title: str
    caption: str
    corner: str  # the heading of its rows
    rows: Mapping[str, Cells]

    def long(self) -> list[dict[str, Any]]:
        """Returns a row for each cell, with the published figure."""

        def line(row: str, column: str, cell: Estimate | str) -> dict[str, Any]:
            ours, note = (Estimate(), cell) if isinstance(cell, str) else (cell, "")
            theirs = published.FIGURES.get((self.name, row, column), math.nan)
            numbers = {**ours._asdict(), "published": theirs}
            rounded = {k: "" if math.isnan(v) else round(v, 4) for k, v in numbers.items()}
            return {self.corner: row, "column": column, **rounded, "note": note}

        return [line(row, *cell) for row, cells in self.rows.items() for cell in cells.items()]

    def wide(self) -> list[dict[str, str]]:
        """Returns rows to read, with the published figures in brackets."""

        def text(row: str, column: str) -> str:
            theirs = published.FIGURES.get((self.name, row, column))
            return f"{self.rows[row].get(column, '')} {f'[{theirs:.2f}]' if theirs else ''}".strip()

        columns = dict.fromkeys(column for cells in self.rows.values() for column in cells)
        return [{self.corner: row} | {c: text(row, c) for c in columns} for row in self.rows]


def separation(study: Study) -> Table:
    entries = [(model, *entry) for model in (MSDM, ISDM) for entry in benchmark.table(model)]
    rows = {name: _scored(study, model, preset, **own) for model, name, preset, own in entries}
    truths, rate = [case.truth for case in study.benches[study.main].cases], study.rate
    masks = {
        "best fixed Wiener filter": baselines.fixed_wiener_filter(truths, rate),
        "oracle mask": lambda truth: baselines.oracle_mask(truth, rate),
    }
    for name, mask in masks.items():
        scores = study.by_clip([[sisdr.score_windows(mask(t), t, rate)] for t in truths])
        rows[name] = {column: intervals.mean(values) for column, values in scores.items()}
    caption = (
        "SI-SDRi in dB by the paper's protocol. The last column scores only stems that sound."
        " The Wiener filter is fitted to these clips, and the oracle mask knows their stems."
    )
    return Table("separation", "Separation", caption, "separator", rows)


def grid(study: Study) -> Table:
    rows: dict[str, dict[str, Estimate | str]] = {}
    for model in MSDM, ISDM:
        for name, preset, settings in benchmark.grid(model, study.stems):
            cell = _scored(study, model, preset, stride=GRID_STRIDE, **settings)["all"]
            rows.setdefault(f"{model}, {settings['churn']:g}", {})[name.partition(", ")[2]] = cell
    caption = (
        "SI-SDRi in dB with correction, on every fourth clip: for Dirac by the stem that is"
        " pinned, and for Gaussian by gamma as a multiple of sigma."
    )
    return Table("grid", "Churn, pinned stem and gamma", caption, "model, churn", rows)


def speed(study: Study) -> Table:
    main, rows = study.main, dict[str, Cells]()
    paper = study.scores(main, "paper")["active"]
    for preset in dict.fromkeys([*_CURVES, study.preset or "paper"]):
        for steps in sorted({study.sampler(main, preset).steps, *_CURVES.get(preset, ())}):
            scores = study.scores(main, preset, steps=steps)["active"]
            cells = {"active": scores, "against the paper's": scores - paper}
            name = f"{preset}, {study.sampler(main, preset, steps=steps).evaluations()}"
            rows[name] = {key: _diverged(own) or intervals.mean(own) for key, own in cells.items()}
    caption = f"Active SI-SDRi in dB of {main}, and its paired difference from the paper's sampler."
    return Table("speed", "Quality against evaluations", caption, "preset, evaluations", rows)


def total(study: Study) -> Table:
    real, rows = study.references["generate"].real, dict[str, Cells]()
    for model in MSDM, MIXTURE:
        rows[model] = {"FAD": f"no {model} model"}
        for made in study.made(model, "generate").values():
            powers = ([clip["power"] for clip in side] for side in (real, made))
            rows[model] = {**_distances(real, made), "level, dB": coherence.level(*powers)}
    half = len(real) // 2
    rows["half of the real clips"] = _distances(real[:half], real[half : 2 * half])
    caption = f"Distances from {len(real)} real clips to as many generated ones. {_MEASURES}"
    return Table("generation", "Total generation", caption, "model", rows)


def partial(study: Study) -> Table:
    reference, rows = study.references["accompany"], dict[str, Cells]()
    for subset, made in study.made(MSDM, "accompany").items():
        new = np.isin(study.stems, subset.split("+"))
        bare = [reference.features(clip[~new].sum(axis=0)) for clip in reference.clips]
        silence = _distances(reference.real, bare)
        real = [clip[new].var(axis=1).sum() for clip in reference.clips]
        rows[subset] = {
            **_distances(reference.real, made),
            "with silence instead": silence["FAD"] or silence["log-mel distance"],
            "level, dB": coherence.level(real, [clip["stem_powers"][new].sum() for clip in made]),
        }
    caption = (
        f"Distances from {len(reference.clips)} real clips to the same clips with some stems"
        f" generated by MSDM. The level is the new stems' against the real ones'. {_MEASURES}"
    )
    rows = rows or {subset: {"FAD": "no MSDM model"} for subset in published.SUBSETS}
    return Table("accompaniment", "Partial generation", caption, "generated", rows)


def agreement(study: Study) -> Table:
    rows: dict[str, Cells] = {}
    for task in "generate", "accompany":
        found = study.references[task].coherence(study.made(MSDM, task), study.stems)
        for new, figures in found.items():
            if task == "generate" or new in study.stems:
                cells = {name.replace("_", " "): figures[name] for name in _COHERENCES}
                levels = {f"{stem}, dB": figures[f"{stem}_db"] for stem in new.split("+")}
                rows[new] = cells | levels
    caption = (
        "How much better MSDM's new stems agree with the rest of their clip than with other clips,"
        " beside the same for the real stems, and their levels. The paper has no such table."
    )
    rows = rows or {"+".join(study.stems): {"onsets": "no MSDM model"}}
    return Table("coherence", "Coherence", caption, "generated", rows)


def distance(real: Sequence[Arrays], made: Sequence[Arrays], measure: str) -> intervals.Statistic:
    def over(clips: np.ndarray) -> float:
        sides = [joined((side[n] for n in clips), measure) for side in (real, made)]
        return frechet_distance(*sides) if min(map(len, sides)) >= 2 else math.nan

    return over


def _scored(study: Study, model: str, preset: str, **settings: Any) -> Cells:
    if model not in study.engines:
        return dict.fromkeys([*study.stems, "all", "active"], f"no {model} model")
    scores = study.scores(model, preset, **settings)
    return {key: _diverged(scores["all"]) or intervals.mean(own) for key, own in scores.items()}


def _diverged(scores: np.ndarray) -> str:
    lost, clips = int(np.isnan(scores).sum()), len(scores)
    return "diverged" + f" on {lost} of {clips}" * (lost < clips) if lost else ""


def _distances(real: Sequence[Arrays], made: Sequence[Arrays]) -> Cells:
    def cell(measure: str) -> Estimate | str:
        estimate = intervals.jackknife(distance(real, made, measure), len(real))
        return "too few clips" if math.isnan(estimate.value) else estimate

    fad = cell("fad") if real and "fad" in real[0] else ""
    return {"log-mel distance": cell("log_mel_distance"), "FAD": fad}
