"""Methods tuned alike on some clips, and scored on others."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from msdm_jax.diffusion.exact import GaussianMixture
from msdm_jax.diffusion.observation import Denoiser
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import data, intervals, tasks
from msdm_jax.evaluation.journal import Folder, Journal
from msdm_jax.evaluation.problems import MEASURES, Case, Problem, Trained
from msdm_jax.evaluation.tuning import Entry, Tuner
from msdm_jax.progress import progress_bar

Row = dict[str, Any]
Options = Mapping[str, Sampler | None]

GOALS = {"score": 1, "si_sdri": -1}  # the sign that makes less better
CLIPS = 12

_SHORTEST = 64  # samples in a clip
_LIMITS = dict(draws=(2, 10_000), count=(2, 10_000), trials=(1, 10_000), budget=(1, 100_000))


def compare(
    prior: Trained | GaussianMixture | Denoiser,
    samplers: Mapping[str, Entry] | Sequence[Entry] | None = None,
    songs: data.Songs = (),
    *,
    task: str | tasks.Forward = "separate",
    noise: float = 0.0,
    budget: int = 30,
    trials: int = 6,
    goal: str = "score",
    draws: int = 0,
    count: int = CLIPS,
    length: int = 0,
    batch: int = 0,
    seed: int = 0,
    journal: Folder | None = None,
    sample_rate: int = 22_050,
    settings: Mapping[str, object] | None = None,
    left_out: Callable[[str, str], object] = lambda name, cause: None,
) -> list[Row]:
    """Returns a row for each sampler. `docs/comparing.md` has the rules and the columns.

    By default the samplers are all the presets that can run this task on this prior, each with any
    `settings`. `left_out` is told of the others, and why. `task` is a name, or any differentiable
    function of the stems, which is then observed with white `noise` of that deviation.

    `prior` is a model, an exact prior, or any function `(x, sigma)` of audio at `sample_rate`. All
    but an exact one need `songs`: true mono stems, which are cut into clips of `length` samples.
    The first third of `count` clips choose each sampler's settings, and the rest score it. With a
    `journal` folder, the work goes on where it stopped.
    """
    asked = _checked(task, noise, goal, draws=draws or 2, count=count, trials=trials, budget=budget)
    shared: dict[str, Any] = dict(task=asked, seed=seed, batch=batch, journal=Journal.at(journal))
    if isinstance(prior, GaussianMixture):
        problem = Problem(prior, draws=draws or 128, **shared)
        clips = problem.exact_clips(count)
    else:
        if not songs:
            raise MsdmError("songs: this prior needs true stems to be compared on")
        if callable(prior):
            length = length or min(np.size(x) for song in songs for x in song.values())
            problem = Problem(prior, draws=draws or 4, rate=sample_rate, **shared)
        else:
            engine, length = data.for_songs(prior._engine, songs), length or prior._engine.chunk
            problem = Problem.of_model(engine, length, draws=draws or 4, **shared)
        if length < _SHORTEST:
            raise MsdmError(f"length: clips must have at least {_SHORTEST} samples, not {length}")
        named = list(dict.fromkeys(stem for song in songs for stem in song))
        clips = data.clips_of(songs, getattr(problem.prior, "stems", named), length)
        clips = [clip for clip in clips if clip.shape[1] == length]
    clips = [clip for clip in clips if len(tasks.sounding(clip)) >= 2][:count]
    if len(clips) < 2:
        wanted = f"two clips of {length} samples in which two stems sound"
        raise MsdmError(f"comparing needs {wanted}, and there are {len(clips)}")
    cases = [problem.case(number, clip) for number, clip in enumerate(clips)]

    # All are made first, so that a mistake in the last does not wait for the others to run.
    tuner = Tuner(problem.prior, asked.presets, cases[0].observation, budget, trials)
    tried: dict[str, Options] = {}
    if samplers is None:
        if problem.exact_draws(cases[0].observation, 0) is not None:
            tried["exact samples"] = {"": None}
        tried |= tuner.every_preset(settings or {}, left_out)
    else:
        tried |= {name: tuner.candidates(entry) for name, entry in by_name(samplers).items()}

    rows, held = [], max(1, len(cases) // 3)
    with progress_bar("comparing") as progress:
        for name, options in tried.items():
            best = _best(problem, cases[:held], options, goal)
            scores = _row(problem, cases[held:], options[best])
            rows.append({"sampler": name, "settings": best, **scores, "goal": goal})
            progress(1 / len(tried))
    return intervals.paired(rows)


def by_name(samplers: Any) -> Mapping[str, Any]:
    """In a list, a preset goes by its own name, and anything else by its place."""
    if isinstance(samplers, Mapping):
        return samplers
    listed = enumerate([samplers] if isinstance(samplers, str | Sampler) else samplers, 1)
    return {own if isinstance(own, str) else f"sampler {n}": own for n, own in listed}


def _best(problem: Problem, cases: Sequence[Case], options: Options, goal: str) -> str:
    def badness(option: str) -> float:
        values = [result[goal] for result in problem.results(cases, options[option])]
        return np.nan_to_num(GOALS[goal] * np.mean(values), nan=np.inf)

    return min(options, key=badness) if len(options) > 1 else next(iter(options))


def _row(problem: Problem, cases: Sequence[Case], sampler: Sampler | None) -> Row:
    """A sampler that diverges on any clip has no figures, since the rest would flatter it."""
    results, seen = problem.results(cases, sampler), cases[0].observation
    passes = sampler.passes(sampler.pass_counter(problem.prior, seen)) if sampler else (0, 0)
    row: Row = {"forward": int(passes[0]), "backward": int(passes[1])}
    diverged = any(result["diverged"] for result in results)
    clips = {measure: [float(result[measure]) for result in results] for measure in MEASURES}
    for measure, values in clips.items():
        row |= intervals.mean([] if diverged else values).fields(measure)
    clips = {measure: values for measure, values in clips.items() if not np.isnan(values).all()}
    return row | {"note": "diverged" if diverged else "", "clips": clips}


def _checked(name: str | tasks.Forward, noise: float, goal: str, **counts: int) -> tasks.Task:
    if not 0 <= noise < math.inf or (noise and not callable(name)):
        raise MsdmError(f"noise: must be 0 or more, with a function as the task; not {noise}")
    if (task := tasks.measuring(name, noise) if callable(name) else tasks.TASKS.get(name)) is None:
        raise MsdmError(f"task: samplers are compared on {', '.join(tasks.TASKS)}; not on {name}")
    if goal not in GOALS or (task.presets, goal) == ("accompany", "si_sdri"):
        raise MsdmError(f"goal: must be score, or where a mixture is heard, si_sdri; not {goal!r}")
    for key, (least, most) in _LIMITS.items():
        if not least <= counts[key] <= most:
            raise MsdmError(f"{key}: must be from {least} to {most}, not {counts[key]}")
    return task
