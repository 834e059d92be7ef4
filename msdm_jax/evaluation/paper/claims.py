"""Whether each of the paper's claims holds here, judged by paired differences."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from msdm_jax.evaluation import intervals
from msdm_jax.evaluation.intervals import Estimate
from msdm_jax.evaluation.paper.premise import GAIN
from msdm_jax.evaluation.paper.study import ISDM, MIXTURE, MSDM, Study
from msdm_jax.evaluation.paper.tables import Cells, Table, distance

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


def table(study: Study, premise: Table) -> Table:
    def cells(evidence: list[Evidence]) -> Cells:
        what, figure, bar = weakest(evidence)
        return {"verdict": verdict(evidence), "figure": figure, "bar": Estimate(bar), "from": what}

    rows = {
        claim: {"verdict": evidence} if isinstance(evidence, str) else cells(evidence)
        for claim, evidence in _claims(study, premise)
    }
    return Table("claims", "The paper's claims", _CAPTION, "claim", rows)


def _claims(study: Study, premise: Table) -> Iterator[tuple[str, list[Evidence] | str]]:
    """Yields each claim with its evidence, or with what it needs."""
    main = study.main

    def active(preset: str = "paper", model: str = main, **settings: Any) -> Any:
        return study.scores(model, preset, **settings)["active"]

    def lead(what: str, gaps: Any, bar: float = 0.0) -> list[Evidence]:
        return [Evidence(what, intervals.mean(gaps), bar)]

    dirac, without = active(), f"{main} Dirac, with less without"
    yield "Dirac beats Gaussian", lead(f"{main}, Dirac less Gaussian", dirac - active("gaussian"))
    yield "Correction helps", lead(without, dirac - active(corrections=0))
    yield "Churn helps", lead(without, dirac - active(churn=0.0))

    pins: list[Evidence] = []
    for stem in (stem for stem in study.stems if stem != "bass" and "bass" in study.stems):
        gaps = active(constrained="bass") - active(constrained=stem)
        pins += lead(f"{main} Dirac, bass less {stem}", gaps)
    yield "The bass is the best stem to pin", pins or "needs a bass"

    wrecked = 1.0 - (active("gaussian", gamma=_NARROW) > _WRECKED_DB)
    what = f"share of clips that diverge at gamma {_NARROW}"
    yield "A narrow gamma diverges", lead(what, wrecked, 0.5)

    claim, what = "ISDM is as good as MSDM", "Dirac, ISDM less MSDM"
    yield claim, obstacle(study, ISDM) or lead(what, active(model=ISDM) - dirac, -_AS_GOOD_DB)

    claim = "MSDM generates as well as the mixture model"
    yield claim, obstacle(study, MIXTURE) or _generation(study)

    claim, gain = "MSDM knows which stems belong together", premise.rows[MSDM][GAIN]
    yield claim, gain if isinstance(gain, str) else [Evidence(f"nats a second, {GAIN}", gain)]


def obstacle(study: Study, model: str) -> str:
    """Returns why MSDM cannot be judged against this model, or nothing if it can."""
    if not {MSDM, model} <= study.engines.keys():
        return f"needs both MSDM and {'the mixture model' if model == MIXTURE else model}"
    return "needs models that belong together" if model in study.mismatched else ""


def _generation(study: Study) -> list[Evidence]:
    real, measure = study.references["generate"].real, "fad" if study.vggish else "log_mel_distance"
    songs = (made for model in (MSDM, MIXTURE) for made in study.made(model, "generate").values())
    joint, mixed = (distance(real, made, measure) for made in songs)
    lead = intervals.jackknife(lambda c: 1 - joint(c) / (mixed(c) or math.nan), len(real))
    return [Evidence("share by which MSDM's distance is smaller", lead, -_AS_GOOD_SHARE)]
