"""Compares samplers fairly: each is tuned under one budget on some clips, and scored on others."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from msdm_jax.devices import parallel
from msdm_jax.diffusion.exact import GaussianMixture
from msdm_jax.diffusion.observation import Denoiser
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError, whole_number
from msdm_jax.evaluation import data, intervals, ranking, tasks
from msdm_jax.evaluation.clips import Clip, from_all_songs
from msdm_jax.evaluation.journal import Arrays, Folder, Journal
from msdm_jax.evaluation.problems import MEASURES, Case, Problem, Trained
from msdm_jax.evaluation.tuning import Entry, Tuner
from msdm_jax.inference.ahead import work_ahead
from msdm_jax.inference.batches import Chunk
from msdm_jax.progress import progress_bar

Row = dict[str, Any]
Candidates = Mapping[str, Sampler | None]  # by their settings; None draws exact samples

CLIPS = 48

_GOALS = ("score", "si_sdri")
_DRAWS = 2  # for each clip, by default. More clips tell methods apart better than more draws do.
_EXACT_PRIOR_DRAWS = 32
_MOST_THREADS = 8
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
    """Tunes each sampler under one budget, scores it on other clips, and ranks them all.

    The clips are drawn evenly from all the songs. A third of them choose each sampler's settings,
    by successive halving, and the rest score it. `docs/comparing.md` has the rules and the columns.

    Args:
        prior: A model, an exact prior, or any function `(x, sigma)` of [stem, time].
        samplers: A list, or a dict by name. Each is a preset's name, a `Sampler`, or a dict of
            `Sampler`s to choose among. By default, all the presets that can run this task on this
            prior.
        songs: True mono stems by name, each of [time], at the prior's rate. Every prior but an
            exact one needs them.
        task: A name such as "separate", or any differentiable function of the stems.
        noise: The standard deviation of the white noise that is added to such a function.
        budget: The most network passes, forward and backward, that one draw may take.
        trials: The most settings that are tried for each sampler.
        goal: What samplers are tuned for and ranked by: the energy "score", or "si_sdri".
        draws: The samples drawn for each clip. By default 2, or 32 on an exact prior.
        count: The most clips that are used.
        length: The samples in a clip. By default a model's chunk, or else the shortest song.
        batch: How many draws are sampled at once. With 0, that is chosen for you.
        seed: Sets the clips and the noise, which are the same for every sampler.
        journal: A folder for results, so that the work goes on where it stopped.
        sample_rate: The rate in Hz of the songs, if the prior is a function.
        settings: Settings for every one of the default samplers.
        left_out: Is called with the name of each default sampler that cannot run, and the cause.

    Returns:
        A row for each sampler, in their order, which `table` and `plot_comparison` take. A row's
        "best" is true if it cannot be told from the best, and "rank" has its possible ranks.

    Example:
        rows = compare(GaussianMixture.random(), ["paper", "fast"], trials=1, count=3)
        print(table(rows))
    """
    chosen_task = _find_task(task, noise)
    _check_goal(goal, chosen_task)
    _check_limits(draws=draws or 2, count=count, trials=trials, budget=budget)

    shared: dict[str, Any] = dict(
        task=chosen_task, seed=seed, batch=batch, journal=Journal.at(journal)
    )
    if isinstance(prior, GaussianMixture):
        problem = Problem(prior, draws=draws or _EXACT_PRIOR_DRAWS, **shared)
        independent = enumerate(problem.exact_clips(count))
        clips = [Clip(stems, song) for song, stems in independent if is_usable(stems)]
    elif not songs:
        raise MsdmError("songs: this prior needs true stems to be compared on")
    elif callable(prior):
        length = length or min(np.size(stem) for song in songs for stem in song.values())
        problem = Problem(prior, draws=draws or _DRAWS, rate=sample_rate, **shared)
        clips = _choose_clips(songs, problem.prior, length, count, seed)
    else:
        engine = data.for_songs(prior._engine, songs)
        length = length or engine.chunk
        problem = Problem.of_model(engine, length, draws=draws or _DRAWS, **shared)
        clips = _choose_clips(songs, problem.prior, length, count, seed)

    if len(clips) < 2:
        wanted = f"two clips of {length} samples in which two stems sound"
        raise MsdmError(f"comparing needs {wanted}, and there are {len(clips)}")
    cases = [problem.case(number, clip.stems) for number, clip in enumerate(clips)]

    # All are made first, so that a mistake in the last does not wait for the others to run.
    tuner = Tuner(problem.prior, chosen_task.presets, cases[0].observation, budget, trials)
    candidates: dict[str, Candidates] = {}
    if samplers is None:
        if problem.exact_draws(cases[0].observation, 0) is not None:
            candidates[ranking.EXACT] = {"": None}
        candidates |= tuner.every_preset(settings or {}, left_out)
    else:
        for name, entry in by_name(samplers).items():
            candidates[name] = tuner.candidates(entry)

    split = max(1, len(cases) // 3)
    tuning_cases = cases[:split]
    test_cases = cases[split:]
    test_songs = [clip.song for clip in clips[split:]]
    rows = []
    winners = _tune_all(problem, tuning_cases, list(candidates.values()), goal)
    with progress_bar("comparing") as progress:
        for name, (settings_name, diverged) in zip(candidates, winners, strict=True):
            sampler = candidates[name][settings_name]
            results = [] if diverged else problem.results(test_cases, sampler)
            row = {"sampler": name, "settings": settings_name}
            row |= _cost(sampler, problem.prior, cases[0])
            row |= _figures(results, test_songs)
            rows.append(row | {"goal": goal})
            progress(1 / len(candidates))
    return ranking.ranked(rows)


def is_usable(clip: Chunk) -> bool:
    """Returns whether samplers can be compared on a clip, for which two stems must sound."""
    return len(tasks.sounding(clip)) >= 2


def by_name(samplers: Any) -> Mapping[str, Any]:
    """Names each sampler. In a list, a preset keeps its name, and anything else gets a number."""
    if isinstance(samplers, Mapping):
        return samplers
    if isinstance(samplers, str | Sampler):
        samplers = [samplers]
    named = {}
    for number, sampler in enumerate(samplers, 1):
        name = sampler if isinstance(sampler, str) else f"sampler {number}"
        named[name] = sampler
    return named


def _choose_clips(songs: data.Songs, prior: Any, length: int, count: int, seed: int) -> list[Clip]:
    """Returns whole, usable clips of the prior's stems, from all the songs."""
    if length < _SHORTEST:
        raise MsdmError(f"length: clips must have at least {_SHORTEST} samples, not {length}")
    stems_of_songs = list(dict.fromkeys(stem for song in songs for stem in song))
    stems = getattr(prior, "stems", stems_of_songs)

    def clips_of_song(index: int) -> list[Chunk]:
        clips = data.clips_of([songs[index]], stems, length)
        return [clip for clip in clips if clip.shape[1] == length and is_usable(clip)]

    return from_all_songs(clips_of_song, len(songs), count, seed)


def _tune_all(
    problem: Problem, cases: Sequence[Case], methods: Sequence[Candidates], goal: str
) -> list[tuple[str, bool]]:
    """Returns what `_tune` does, for each method.

    On an exact prior most of the work is compiling, so the cores take a method each. That spoils
    no timing, since only the winners are timed, afterwards. Several devices need one order.
    """

    def tune(candidates: Candidates, check_cancelled: Callable[[], None]) -> tuple[str, bool]:
        winner = _tune(problem, cases, candidates, goal, check_cancelled)
        progress(1 / len(methods))
        return winner

    with progress_bar("tuning") as progress:
        if isinstance(problem.prior, GaussianMixture) and parallel.device_count() == 1:
            threads = min(parallel.cores() + 1, _MOST_THREADS)
            return list(work_ahead(tune, methods, threads, ahead=len(methods)))
        return [tune(candidates, lambda: None) for candidates in methods]


def _tune(
    problem: Problem,
    cases: Sequence[Case],
    candidates: Candidates,
    goal: str,
    check_cancelled: Callable[[], None],
) -> tuple[str, bool]:
    """Returns the name of the best candidate, and whether even that one diverged on a case.

    This is successive halving. Each round drops the worse half of the candidates, and the others go
    on to twice as many cases, until the last two are compared on all of them. A candidate that
    diverges is out, and the best of those that were dropped takes its place.
    """
    results: dict[str, list[Arrays]] = {name: [] for name in candidates}

    def loss(name: str) -> float:
        return (
            ranking.SIGNS[goal] * intervals.mean([result[goal] for result in results[name]]).value
        )

    order = list(candidates)
    rounds = math.ceil(math.log2(len(order)))
    for done in range(rounds):
        places = math.ceil(len(order) / 2**done)
        case_count = math.ceil(len(cases) / 2 ** (rounds - 1 - done))
        finishers: list[str] = []
        for name in order:
            if len(finishers) == places:
                break
            new_cases = cases[len(results[name]) : case_count]
            if new_cases and not _diverged(results[name]):
                results[name] += problem.results(new_cases, candidates[name], only=goal)
                check_cancelled()
            if not _diverged(results[name]):
                finishers.append(name)
        order = sorted(finishers, key=loss) + [name for name in order if name not in finishers]
    return order[0], _diverged(results[order[0]])


def _diverged(results: Sequence[Arrays]) -> bool:
    return any(result["diverged"] for result in results)


def _cost(sampler: Sampler | None, prior: Any, case: Case) -> Row:
    """Returns the network passes that one draw takes."""
    if sampler is None:
        return {"forward": 0, "backward": 0}
    forward, backward = sampler.passes(sampler.pass_counter(prior, case.observation))
    return {"forward": int(forward), "backward": int(backward)}


def _figures(results: Sequence[Arrays], songs: list[int]) -> Row:
    """Returns each measure's mean, and under "clips", its value for each clip.

    A sampler that diverged on any clip has no figures, since the other clips would flatter it.
    """
    finished = bool(results) and not _diverged(results)
    row: Row = {}
    by_clip: dict[str, Sequence[float]] = {"song": songs}
    for measure in MEASURES:
        values = [float(result[measure]) for result in results] if finished else []
        estimate = intervals.Estimate()
        if not np.isnan(values).all():
            by_clip[measure] = values
            estimate = intervals.mean(values, songs)
        row |= estimate.fields(measure)
    return row | {"note": "" if finished else "diverged", "clips": by_clip}


def _find_task(task: str | tasks.Forward, noise: float) -> tasks.Task:
    if not 0 <= noise < math.inf or (noise and not callable(task)):
        raise MsdmError(f"noise: must be 0 or more, with a function as the task; not {noise}")
    if callable(task):
        return tasks.measuring(task, noise)
    if task not in tasks.TASKS:
        raise MsdmError(f"task: samplers are compared on {', '.join(tasks.TASKS)}; not on {task}")
    return tasks.TASKS[task]


def _check_goal(goal: str, task: tasks.Task) -> None:
    if goal not in _GOALS or (goal == "si_sdri" and task.presets == "accompany"):
        raise MsdmError(f"goal: must be score, or where a mixture is heard, si_sdri; not {goal!r}")


def _check_limits(**counts: int) -> None:
    for name, (least, most) in _LIMITS.items():
        whole_number(name, counts[name], least, most)
