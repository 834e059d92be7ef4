"""Separators compared on the same clips, as they are: quality, network evaluations and time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.diffusion.steps import STEPS
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import data, intervals, sisdr
from msdm_jax.evaluation.comparison import Row, by_name
from msdm_jax.evaluation.journal import Folder, Journal
from msdm_jax.evaluation.problems import Problem, Trained
from msdm_jax.evaluation.published import GAMMAS
from msdm_jax.inference.batches import Chunk
from msdm_jax.inference.engine import Engine


class Entry(NamedTuple):
    name: str
    preset: str
    settings: dict[str, Any]


def benchmark(
    model: Trained,
    songs: data.Songs,
    samplers: Mapping[str, Sampler | str] | Sequence[Sampler | str],
    seed: int = 0,
    *,
    journal: Folder | None = None,
) -> list[Row]:
    """Returns a row for each sampler or preset. `songs` are true mono stems at the model's rate.

    With a `journal` folder, the work goes on where it stopped.
    """
    engine = data.for_songs(model._engine, songs)
    chosen = {name: engine.sampler("separate", own) for name, own in by_name(samplers).items()}
    clips = data.clips_of(songs, engine.stems, engine.chunk)
    bench = Bench(engine, clips, seed, Journal.at(journal))
    return intervals.paired([bench.row(name, sampler) for name, sampler in chosen.items()])


class Bench:
    """Every sampler gets the same clips and the same noise, so their scores can be paired."""

    def __init__(self, engine: Engine, clips: Sequence[Chunk], seed: int, journal: Journal) -> None:
        self.problem = Problem.of_model(engine, engine.chunk, seed=seed, journal=journal)
        self.cases = [
            self.problem.case(number, clip)
            for number, clip in enumerate(clips)
            if len(sisdr.score_windows(clip, clip, engine.sample_rate).starts)
        ]
        if not self.cases:
            raise MsdmError("nothing to score: no clip has two stems sounding at once")

    def row(self, name: str, sampler: Sampler) -> Row:
        """Scores the sampler's own output, before anything makes the stems sum to the mixture."""
        prior, results = self.problem.prior, self.problem.results(self.cases, sampler, name)
        diverged = any(result["diverged"] for result in results)
        tracks = [] if diverged else list(map(sisdr.Windows.of, results))
        active, paper = (sisdr.estimates(tracks, prior.stems, kind) for kind in sisdr.KINDS)
        return {
            "sampler": name,
            "evaluations": sampler.evaluations(prior, self.cases[0].observation),
            "churn": sampler.churn,
            **active["all"].fields("active"),
            "paper": paper["all"].value,
            **{stem: active[stem].value for stem in prior.stems},
            "seconds": float(np.mean([result["seconds"] for result in results])),
            "compile_seconds": float(sum(result.get("compile_seconds", 0) for result in results)),
            "note": "diverged" if diverged else "",
            "goal": "active",
            "clips": {"active": [math.nan if diverged else float(r["si_sdri"]) for r in results]},
        }


def table(model: str) -> Iterator[Entry]:
    """Yields the rows of the paper's separation table, for "MSDM" or "ISDM"."""
    for kind, preset in ("Dirac", "paper"), ("Gaussian", "gaussian"):
        yield Entry(f"{model} {kind}", preset, {"corrections": 0})
        yield Entry(f"{model} {kind} (correction)", preset, {"corrections": 1})


def grid(model: str, stems: Sequence[str]) -> Iterator[Entry]:
    """Yields the cells of the paper's grid: for each churn, each pinned stem and each gamma."""
    for churn in (0.0, 1.0, 20.0, 40.0, 60.0)[: 5 if model == "ISDM" else 4]:
        for stem in stems:
            yield Entry(f"Dirac, {stem}", "paper", dict(churn=churn, constrained=stem))
        for gamma in GAMMAS:
            yield Entry(f"Gaussian, {gamma:g}", "gaussian", dict(churn=churn, gamma=gamma))


def suite(name: str, engine: Engine) -> list[Entry]:
    """Returns the samplers of "speed", or of the paper's "table" or "grid"."""
    model = "ISDM" if engine.denoiser.independent else "MSDM"
    if name != "speed":
        return list(table(model) if name == "table" else grid(model, engine.stems))
    entries = [Entry("paper Dirac", "paper", {"steps": steps}) for steps in (5, 15, 150)]
    for step, steps in ((step, steps) for step in STEPS for steps in (5, 15, 30)):
        entries.append(Entry(f"projected {step}", "momentum", dict(step=step, steps=steps)))
    if engine.denoiser.aware:
        entries += [Entry("learned", "learned", {"steps": steps}) for steps in (1, 5, 15, 30)]
    return entries
