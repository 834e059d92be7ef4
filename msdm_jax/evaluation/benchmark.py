"""Compares separators on the same clips, untuned: their quality, network evaluations and time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.diffusion.steps import STEPS
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import data, intervals, ranking, sisdr
from msdm_jax.evaluation.clips import Clip
from msdm_jax.evaluation.comparison import Row, by_name
from msdm_jax.evaluation.journal import Folder, Journal
from msdm_jax.evaluation.problems import Problem, Trained
from msdm_jax.evaluation.published import CHURNS, GAMMAS
from msdm_jax.inference.batches import Chunk
from msdm_jax.inference.engine import Engine


class Entry(NamedTuple):
    """One sampler of a suite."""

    name: str
    preset: str
    settings: dict[str, Any]  # that differ from the preset's


def benchmark(
    model: Trained,
    songs: data.Songs,
    samplers: Mapping[str, Sampler | str] | Sequence[Sampler | str],
    seed: int = 0,
    *,
    journal: Folder | None = None,
) -> list[Row]:
    """Scores and times separators with the settings that they have. `compare` tunes them first.

    Args:
        model: The model that they all sample from.
        songs: True mono stems by name, each of [time], at the model's rate. They are cut into
            clips of the model's chunk.
        samplers: A list, or a dict by name. Each is a `Sampler` or a preset's name.
        seed: Sets the noise, which is the same for every sampler.
        journal: A folder for results, so that the work goes on where it stopped.

    Returns:
        A row for each sampler, which `table` takes. It has SI-SDRi in dB, the network evaluations
        and the seconds for one clip, the paired difference from the first row, and its rank.

    Example:
        stems, _ = example()
        print(table(benchmark(load(), [stems], ["learned", "fast"])))
    """
    engine = data.for_songs(model._engine, songs)
    chosen = {
        name: engine.sampler("separate", choice) for name, choice in by_name(samplers).items()
    }
    clips = []
    for index, song in enumerate(songs):
        clips += [Clip(stems, index) for stems in data.clips_of([song], engine.stems, engine.chunk)]
    bench = Bench.of_clips(engine, clips, seed, Journal.at(journal))
    return ranking.ranked([bench.row(name, sampler) for name, sampler in chosen.items()])


class Bench:
    """Clips to separate. Every sampler gets the same noise too, so their scores can be paired."""

    def __init__(self, engine: Engine, clips: Sequence[Chunk], seed: int, journal: Journal) -> None:
        self.problem = Problem.of_model(engine, engine.chunk, seed=seed, journal=journal)
        self.cases = [
            self.problem.case(number, clip)
            for number, clip in enumerate(clips)
            if _has_window_to_score(clip, engine.sample_rate)
        ]
        if not self.cases:
            raise MsdmError("nothing to score: no clip has two stems sounding at once")
        self.songs = [case.number for case in self.cases]  # of each case; at first, all differ

    @classmethod
    def of_clips(
        cls, engine: Engine, clips: Sequence[Clip], seed: int, journal: Journal
    ) -> "Bench":
        """Returns a bench whose intervals allow for clips that come from the same song."""
        bench = cls(engine, [clip.stems for clip in clips], seed, journal)
        bench.songs = [clips[case.number].song for case in bench.cases]
        return bench

    def row(self, name: str, sampler: Sampler) -> Row:
        """Scores the sampler's raw output, before anything makes the stems sum to the mixture."""
        prior = self.problem.prior
        results = self.problem.results(self.cases, sampler, name)
        diverged = any(result["diverged"] for result in results)
        if diverged:
            windows = []
            by_clip = [math.nan] * len(results)
        else:
            windows = _join_by_song([sisdr.Windows.of(result) for result in results], self.songs)
            by_clip = [float(result["si_sdri"]) for result in results]
        active = sisdr.estimates(windows, prior.stems, "active")
        paper = sisdr.estimates(windows, prior.stems, "paper")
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
            "clips": {"song": self.songs, "active": by_clip},
        }


def _join_by_song(clips: Sequence[sisdr.Windows], songs: Sequence[int]) -> list[sisdr.Windows]:
    """Returns the windows of each group of clips that an interval takes to be independent."""
    groups = intervals.groups(songs)
    joined = []
    for group in np.unique(groups):
        members = [clips[index] for index in np.flatnonzero(groups == group).tolist()]
        joined.append(sisdr.Windows(*map(np.concatenate, zip(*members, strict=True))))
    return joined


def _has_window_to_score(clip: Chunk, rate: int) -> bool:
    return len(sisdr.score_windows(clip, clip, rate).starts) > 0


def table(model: str) -> Iterator[Entry]:
    """Yields the rows of the paper's separation table, for "MSDM" or "ISDM"."""
    for likelihood, preset in {"Dirac": "paper", "Gaussian": "gaussian"}.items():
        yield Entry(f"{model} {likelihood}", preset, {"corrections": 0})
        yield Entry(f"{model} {likelihood} (correction)", preset, {"corrections": 1})


def grid(model: str, stems: Sequence[str]) -> Iterator[Entry]:
    """Yields the cells of the paper's grid: for each churn, each constrained stem and gamma."""
    for churn in CHURNS[model]:
        for stem in stems:
            yield Entry(f"Dirac, {stem}", "paper", dict(churn=churn, constrained=stem))
        for gamma in GAMMAS:
            yield Entry(f"Gaussian, {gamma:g}", "gaussian", dict(churn=churn, gamma=gamma))


def speed(observation_aware: bool) -> Iterator[Entry]:
    """Yields each kind of step at several costs, to draw quality against network evaluations."""
    for steps in (5, 15, 150):
        yield Entry("paper Dirac", "paper", {"steps": steps})
    for step in STEPS:
        for steps in (5, 15, 30):
            yield Entry(f"projected {step}", "momentum", {"step": step, "steps": steps})
    if observation_aware:
        for steps in (1, 5, 15, 30):
            yield Entry("learned", "learned", {"steps": steps})


def suite(name: str, engine: Engine) -> list[Entry]:
    """Returns the samplers of "speed", or of the paper's "table" or "grid"."""
    if name == "speed":
        return list(speed(engine.denoiser.aware))
    model = "ISDM" if engine.denoiser.independent else "MSDM"
    if name == "table":
        return list(table(model))
    return list(grid(model, engine.stems))
