"""Whether each of the paper's claims holds here, judged by paired differences."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msdm_jax.reproduction import intervals
from msdm_jax.reproduction.generation import Generations
from msdm_jax.reproduction.intervals import Estimate
from msdm_jax.reproduction.separation import Run, Separations
from msdm_jax.reproduction.study import ISDM, MIXTURE, MSDM
from msdm_jax.reproduction.tables import Cell, Table

_AS_GOOD_DB = 1.0  # how far behind a separator may be, and still count as equal
_AS_GOOD_SHARE = 0.1  # likewise for a distance, as a share of the mixture model's
_NARROW = 0.25  # gamma
_WRECKED_DB = -20.0  # The paper reports divergence as scores of about -45 dB.
_CAPTION = (
    "A claim holds if the whole 95% interval of its figure is above the bar, and fails if it is"
    " below. Differences in dB are of active SI-SDRi, clip by clip, with the same noise."
)


class Evidence(NamedTuple):
    what: str
    figure: Estimate
    bar: float = 0.0


def verdict(evidence: list[Evidence]) -> str:
    """Every part of a claim must hold, and one that fails is enough to fail it."""
    if any(part.figure.high < part.bar for part in evidence):
        return "fails"
    return "holds" if all(part.figure.low > part.bar for part in evidence) else "unresolved"


def weakest(evidence: list[Evidence]) -> Evidence:
    """A part that decides the verdict: of those, the one that reaches furthest below its bar."""
    deciding = [part for part in evidence if verdict([part]) == verdict(evidence)]
    return min(deciding, key=lambda part: part.figure.low - part.bar)


def runs(separations: Separations) -> list[Run]:
    """All that the claims need."""
    pairs = [pair for parts in _comparisons(separations).values() for _, *pair, _ in parts]
    return [*(run for pair in pairs for run in pair), _narrow(separations)]


def table(separations: Separations, generations: Generations) -> Table:
    rows = {}
    for claim, evidence in _claims(separations, generations):
        if isinstance(evidence, str):
            rows[claim] = {"verdict": Cell(note=f"needs {evidence}")}
            continue
        shown = weakest(evidence)
        rows[claim] = {
            "verdict": Cell(note=verdict(evidence)),
            "from": Cell(note=shown.what),
            "figure": Cell(shown.figure),
            "bar": Cell(Estimate(shown.bar)),
        }
    return Table("claims", "The paper's claims", _CAPTION, "claim", rows)


def _claims(
    separations: Separations, generations: Generations
) -> Iterator[tuple[str, list[Evidence] | str]]:
    """Each claim with its evidence, or with what is lacking."""

    def ahead(first: Run, second: Run) -> Estimate:
        return intervals.mean(
            separations.scores(first)["active"] - separations.scores(second)["active"]
        )

    for claim, parts in _comparisons(separations).items():
        evidence = [Evidence(what, ahead(a, b), bar) for what, a, b, bar in parts]
        yield claim, evidence or ("a bass" if "bass" in claim else "both MSDM and ISDM")
    scores = separations.scores(_narrow(separations))["active"]
    wrecked = intervals.share(int(np.sum(~(scores > _WRECKED_DB))), len(scores))
    what = f"share of clips that diverge at gamma {_NARROW}"
    yield "A narrow gamma diverges", [Evidence(what, wrecked, 0.5)]
    yield "MSDM generates as well as the mixture model", _generation(generations)


def _comparisons(separations: Separations) -> dict[str, list[tuple[str, Run, Run, float]]]:
    """For each claim, the runs that should come out ahead of others, and by how much."""
    study, run = separations.study, separations.run
    main, dirac = study.main, separations.run(study.main, "paper")
    rivals = [stem for stem in study.stems if stem != "bass"] if "bass" in study.stems else []
    both = MSDM in study.engines and ISDM in study.engines
    return {
        "Dirac beats Gaussian": [(f"{main}, Dirac less Gaussian", dirac, run(main, "gaussian"), 0)],
        "Correction helps": [
            (f"{main} Dirac, with less without", dirac, run(main, "paper", corrections=0), 0)
        ],
        "Churn helps": [
            (f"{main} Dirac, with less without", dirac, run(main, "paper", churn=0.0), 0)
        ],
        "The bass is the best stem to pin": [
            (
                f"{main} Dirac, bass less {stem}",
                run(main, "paper", constrained="bass"),
                run(main, "paper", constrained=stem),
                0,
            )
            for stem in rivals
        ],
        "ISDM is as good as MSDM": (
            [("Dirac, ISDM less MSDM", run(ISDM, "paper"), dirac, -_AS_GOOD_DB)] if both else []
        ),
    }


def _narrow(separations: Separations) -> Run:
    return separations.run(separations.study.main, "gaussian", gamma=_NARROW)


def _generation(generations: Generations) -> list[Evidence] | str:
    if not {MSDM, MIXTURE} <= generations.study.engines.keys():
        return "both MSDM and the mixture model"
    joint, mixed = generations.distance(MSDM), generations.distance(MIXTURE)
    lead = intervals.jackknife(lambda c: 1 - joint(c) / (mixed(c) or math.nan), generations.songs)
    return [Evidence("share by which MSDM's distance is smaller", lead, -_AS_GOOD_SHARE)]
