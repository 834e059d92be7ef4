"""--mode=benchmark: compares samplers on the same clips."""

import math
import re
from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from msdm_jax.audio import stream
from msdm_jax.cli import common, scoring
from msdm_jax.datasets.tracks import Recording
from msdm_jax.devices import parallel
from msdm_jax.diffusion import presets
from msdm_jax.diffusion.exact import GaussianMixture
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import benchmark, comparison, data, ranking
from msdm_jax.evaluation.clips import Clip, from_all_songs
from msdm_jax.evaluation.journal import Journal
from msdm_jax.evaluation.problems import MEASURES
from msdm_jax.evaluation.tasks import TASKS
from msdm_jax.inference.batches import Chunk
from msdm_jax.inference.engine import Engine
from msdm_jax.model import Model
from msdm_jax.progress import progress_bar
from msdm_jax.reports import figures, tables
from msdm_jax.storage import outputs

_CLIPS = {"speed": 4, "table": 100, "grid": 100, "methods": comparison.CLIPS}
# The flags that `compare` takes as they are.
_COMPARE_FLAGS = ("task", "budget", "trials", "goal", "draws", "count", "seed")
# Any of these flags names a model or its clips.
_MODEL_FLAGS = (
    "input",
    "download",
    "checkpoint",
    "config",
    "workdir",
    "overrides",
    "stems",
    "network",
)
# Presets are parted by spaces, or by a "+" that is not in a number such as 1e+3.
_PRESET_SEPARATOR = re.compile(r"\s+|\+(?!\d+\b)")


class _Results(NamedTuple):
    rows: list[comparison.Row]
    notes: list[str]  # to print below the table
    status: int  # to exit with


def run(args: Namespace) -> int:
    if args.task not in TASKS:
        raise MsdmError(f"--task: samplers are compared on {', '.join(TASKS)}; not on {args.task}")
    output = common.output_folder(args)
    journal = Journal(output / "journal")
    tuned = args.suite == "methods"
    rows, notes, status = _compare_methods(args, journal) if tuned else _run_suite(args, journal)
    if not parallel.is_first_host():
        return status
    print(tables.table(rows), *notes, *_ranking_notes(rows), sep="\n")
    with outputs.result(output, shared="benchmark") as result:
        tables.write_csv(result.draft / "benchmark.csv", rows)
        if tuned:
            tables.write_csv(result.draft / "clips.csv", _by_clip(rows))
            figure = figures.plot_comparison(rows)
        else:
            axes = ["churn"] if args.suite == "grid" else ["evaluations", "seconds"]
            figure = figures.plot_benchmark(rows, axes)
        figure.savefig(result.draft / "benchmark.png", dpi=110)
    csv_files = "benchmark.csv, clips.csv" if tuned else "benchmark.csv"
    print(f"Wrote {csv_files} and benchmark.png in {result.folder}")
    return status


def _run_suite(args: Namespace, journal: Journal) -> _Results:
    """Scores the separators of --suite, with the settings that they have."""
    model = _choose_model(args)
    tracks, status = scoring.tracks(args, model.engine.stems, model.engine)
    drawn = _draw_clips(args, model.engine, tracks)
    engine = data.for_songs(model.engine, _as_songs(drawn, model.engine))
    stem_rows = [model.engine.stems.index(stem) for stem in engine.stems]
    clips = [clip._replace(stems=clip.stems[stem_rows]) for clip in drawn]
    bench = benchmark.Bench.of_clips(engine, clips, args.seed or 0, journal)
    named_samplers = []
    for entry in benchmark.suite(args.suite, engine):
        # A --config.separate.KEY flag holds for every sampler, as for a quick look in fewer steps.
        sampler = engine.sampler("separate", entry.preset, **(entry.settings | model.changes))
        named_samplers.append((entry.name, sampler))
    # Such a flag can make entries equal, and each is then run once.
    rows = [bench.row(name, sampler) for name, sampler in dict.fromkeys(named_samplers)]
    return _Results(rows, ["SI-SDRi is in dB, and seconds are for one clip."], status)


def _compare_methods(args: Namespace, journal: Journal) -> _Results:
    """Tunes and scores samplers on a model, or if no flag names one, on an exact prior."""
    flags = vars(args)
    options: dict[str, Any] = {name: flags[name] for name in _COMPARE_FLAGS if flags[name]}
    prior: Any = GaussianMixture.random()
    status = 0
    if any(flags[name] for name in _MODEL_FLAGS):
        model = _choose_model(args)
        tracks, status = scoring.tracks(args, model.engine.stems, model.engine)
        clips = _draw_clips(args, model.engine, tracks)
        length = max(clip.stems.shape[1] for clip in clips)
        prior = Model(model.engine)
        options["settings"] = model.changes
        whole = [clip for clip in clips if clip.stems.shape[1] == length]
        options["songs"] = _as_songs(whole, model.engine)
        options["length"] = length
    if args.preset:
        options["samplers"] = _parse_presets(args.preset, options.get("settings", {}))
    causes: dict[str, str] = {}
    rows = comparison.compare(prior, journal=journal.folder, left_out=causes.setdefault, **options)
    notes = [f"Left out {name}: {cause.partition(';')[0]}" for name, cause in causes.items()]
    notes.append("Forward and backward passes, and seconds, are for one draw.")
    return _Results(ranking.ranked(ranking.best_first(rows)), notes, status)


def _ranking_notes(rows: list[comparison.Row]) -> list[str]:
    """Returns the lines that say what the table's intervals, differences and ranks mean."""
    songs = rows[0]["clips"]["song"]
    song_count = len(set(songs))
    source = f"{song_count} songs" if song_count > 1 else "one song, and speak only for that song"
    return [
        f"Figures are over {len(songs)} clips of {source}. Intervals are 95%.",
        f"Differences are in {rows[0]['goal']}, from the first row that has one, clip by clip.",
        "They and the ranks allow for every comparison. Best marks those that no other beats.",
    ]


def _parse_presets(flag: str, changes: dict[str, Any]) -> dict[str, str]:
    """Returns each preset of --preset with the user's changes, by the text that names it."""
    samplers = {}
    for text in _PRESET_SEPARATOR.split(flag.strip()):
        name, settings = presets.split(text)
        samplers[text] = presets.join(name, settings | changes)
    return samplers


def _choose_model(args: Namespace) -> common.Choice:
    # Here --preset names the samplers to compare, and not the model's sampler.
    without_preset = Namespace(**(vars(args) | {"preset": None}))
    return common.choose_model(without_preset, TASKS[args.task].presets)


def _draw_clips(args: Namespace, engine: Engine, tracks: Sequence[Recording]) -> list[Clip]:
    """Returns random clips, from all of the tracks. A track shorter than a chunk is one clip."""
    count = args.count or _CLIPS[args.suite]

    def clips_of_track(index: int) -> list[Chunk]:
        audio = tracks[index].read(engine.stems, engine.sample_rate)
        progress(1 / min(count, len(tracks)))
        clips = list(stream.windows([audio], engine.chunk))
        whole = [clip for clip in clips if clip.shape == clips[0].shape]
        return [clip for clip in whole if comparison.is_usable(clip)]

    with progress_bar("reading") as progress:
        clips = from_all_songs(clips_of_track, len(tracks), count, args.seed or 0)
    if not clips:
        raise MsdmError("nothing to score: no clip has two stems sounding at once")
    return clips


def _as_songs(clips: list[Clip], engine: Engine) -> list[dict[str, np.ndarray]]:
    """Returns a song for each track that gave clips, which holds them end to end."""
    songs = []
    for song in sorted({clip.song for clip in clips}):
        audio = np.concatenate([clip.stems for clip in clips if clip.song == song], axis=1)
        songs.append(dict(zip(engine.stems, audio, strict=True)))
    return songs


def _by_clip(rows: list[comparison.Row]) -> list[comparison.Row]:
    """Returns a row for each sampler and clip. A measure that a sampler lacks is NaN."""
    measures = [name for name in MEASURES if any(name in row["clips"] for row in rows)]
    clip_rows = []
    for row in rows:
        for clip, song in enumerate(row["clips"]["song"]):
            clip_row = {"sampler": row["sampler"], "clip": clip}
            for name in measures:
                clip_row[name] = row["clips"][name][clip] if name in row["clips"] else math.nan
            clip_rows.append(clip_row | {"song": song})
    return clip_rows
