"""Whether each of the paper's claims holds here, judged by paired differences."""

import math
from typing import Any, NamedTuple

import numpy as np

from msdm_jax.evaluation import intervals
from msdm_jax.evaluation.intervals import Estimate
from msdm_jax.evaluation.paper.premise import GAIN
from msdm_jax.evaluation.paper.study import ISDM, MIXTURE, MSDM, Study
from msdm_jax.evaluation.paper.tables import Cells, Table, distance

_AS_GOOD_DB = 1.0  # how far behind a separator may be, and still count as equal
_AS_GOOD_SHARE = 0.1  # likewise for a distance, as a share of the mixture model's
_NARROW_GAMMA = 0.25
_DIVERGED_DB = -20.0  # The paper reports divergence as scores of about -45 dB.
_CAPTION = (
    "A claim holds if the whole 95% interval of its figure is above the bar, and fails if it is"
    " below. Differences in dB are of active SI-SDRi, clip by clip, with the same noise."
    " A claim fails if its method diverges on more clips than the rival does. Any other divergence"
    " leaves it unresolved."
)


class Evidence(NamedTuple):
    """A figure that must lie above a bar for a claim to hold."""

    description: str
    figure: Estimate
    bar: float = 0.0
    refuted: bool = False  # The method that should lead diverged more often than its rival.


Finding = list[Evidence] | str  # a claim's evidence, or what is needed to judge it


def verdict(evidence: list[Evidence]) -> str:
    """Returns "holds" if every part of a claim does, "fails" if any does, or else "unresolved"."""
    if any(part.refuted or part.figure.high < part.bar for part in evidence):
        return "fails"
    if all(part.figure.low > part.bar for part in evidence):
        return "holds"
    return "unresolved"


def weakest(evidence: list[Evidence]) -> Evidence:
    """Returns, of the parts that decide the verdict, the one reaching furthest below its bar."""
    deciding = [part for part in evidence if verdict([part]) == verdict(evidence)]
    return min(deciding, key=lambda part: part.figure.low - part.bar)


def lead(description: str, scores: np.ndarray, rival: np.ndarray, bar: float = 0.0) -> Evidence:
    """Returns how far a method leads its rival, over every clip.

    A clip that diverged has NaN for a score. There is then no figure, since a mean over the other
    clips would hide the failure.
    """
    diverged = int(np.sum(~np.isfinite(scores)))
    rival_diverged = int(np.sum(~np.isfinite(rival)))
    if not diverged and not rival_diverged:
        return Evidence(description, intervals.mean(scores - rival), bar)
    note = (
        f"the first diverged on {diverged} of {len(scores)} clips, the second on {rival_diverged}"
    )
    return Evidence(f"{description}: {note}", Estimate(), bar, refuted=diverged > rival_diverged)


def table(study: Study, premise: Table) -> Table:
    """Returns the verdict on each claim, with the figure that decides it."""
    model = study.main
    dirac = study.active_scores(model, "paper")

    def dirac_against(description: str, preset: str = "paper", **settings: Any) -> Finding:
        other = study.active_scores(model, preset, **settings)
        return [lead(f"{model} {description}", dirac, other)]

    findings: dict[str, Finding] = {
        "Dirac beats Gaussian": dirac_against("Dirac, minus Gaussian", "gaussian"),
        "Correction helps": dirac_against("Dirac with correction, minus without", corrections=0),
        "Churn helps": dirac_against("Dirac with churn, minus without", churn=0.0),
        "The bass is the best stem to pin": _bass_constrained(study),
        "A narrow gamma diverges": _narrow_gamma(study),
        "ISDM is as good as MSDM": obstacle(study, ISDM) or _isdm(study, dirac),
        "MSDM generates as well as the mixture model": (
            obstacle(study, MIXTURE) or _generation(study)
        ),
        "MSDM knows which stems belong together": _likelihood_gain(premise),
    }
    rows = {claim: _cells(finding) for claim, finding in findings.items()}
    return Table("claims", "The paper's claims", _CAPTION, "claim", rows)


def obstacle(study: Study, model: str) -> str:
    """Returns why MSDM cannot be judged against this model, or nothing if it can."""
    if not {MSDM, model} <= study.engines.keys():
        return f"needs both MSDM and {'the mixture model' if model == MIXTURE else model}"
    if model in study.mismatched:
        return "needs models that belong together"
    return ""


def _cells(finding: Finding) -> Cells:
    if isinstance(finding, str):
        return {"verdict": finding}
    deciding = weakest(finding)
    return {
        "verdict": verdict(finding),
        "figure": deciding.figure,
        "bar": Estimate(deciding.bar),
        "from": deciding.description,
    }


def _bass_constrained(study: Study) -> Finding:
    others = [stem for stem in study.stems if stem != "bass"]
    if "bass" not in study.stems or not others:
        return "needs a bass"
    bass = study.active_scores(study.main, "paper", constrained="bass")
    evidence = []
    for stem in others:
        other = study.active_scores(study.main, "paper", constrained=stem)
        description = f"{study.main} Dirac with the bass pinned, minus with the {stem}"
        evidence.append(lead(description, bass, other))
    return evidence


def _narrow_gamma(study: Study) -> Finding:
    scores = study.active_scores(study.main, "gaussian", gamma=_NARROW_GAMMA)
    diverged = np.where(scores > _DIVERGED_DB, 0.0, 1.0)  # NaN counts as diverged too.
    description = f"share of clips that diverge at gamma {_NARROW_GAMMA}"
    return [Evidence(description, intervals.mean(diverged), bar=0.5)]


def _isdm(study: Study, msdm_scores: np.ndarray) -> Finding:
    isdm_scores = study.active_scores(ISDM, "paper")
    return [lead("Dirac, ISDM minus MSDM", isdm_scores, msdm_scores, bar=-_AS_GOOD_DB)]


def _generation(study: Study) -> Finding:
    real = study.references["generate"].real
    measure = "fad" if study.vggish else "log_mel_distance"
    (msdm_songs,) = study.generated(MSDM, "generate").values()
    (mixture_songs,) = study.generated(MIXTURE, "generate").values()
    msdm_distance = distance(real, msdm_songs, measure)
    mixture_distance = distance(real, mixture_songs, measure)

    def advantage(clips: np.ndarray) -> float:
        return 1 - msdm_distance(clips) / (mixture_distance(clips) or math.nan)

    figure = intervals.jackknife(advantage, len(real))
    return [Evidence("share by which MSDM's distance is smaller", figure, bar=-_AS_GOOD_SHARE)]


def _likelihood_gain(premise: Table) -> Finding:
    gain = premise.rows[MSDM][GAIN]
    if isinstance(gain, str):
        return gain
    return [Evidence(f"nats a second, {GAIN}", gain)]
