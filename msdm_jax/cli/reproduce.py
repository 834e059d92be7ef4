"""--mode=reproduce: runs the paper's experiments, and writes a report on them."""

import contextlib
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from msdm_jax import bundled, config
from msdm_jax.checkpoints import store
from msdm_jax.cli import common, scoring
from msdm_jax.devices import parallel
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import published
from msdm_jax.evaluation.journal import Journal, digest
from msdm_jax.evaluation.paper import claims, premise, tables
from msdm_jax.evaluation.paper.examples import examples
from msdm_jax.evaluation.paper.study import ISDM, MIXTURE, MSDM, Study
from msdm_jax.inference.engine import Engine
from msdm_jax.reports.reproduction import write_report
from msdm_jax.reports.tables import table, write_csv
from msdm_jax.storage import outputs

Checkpoints = dict[str, list[store.Checkpoint]]  # by model; an ISDM has one for each stem

_CLIPS = 100
_MINI_CLIPS = 8
_MINI_SAMPLES = 8_192  # in a clip of the mini band, for every model of it
_MOST_CORES = 8
_PASSES = 24  # The later tables cost about this many runs of the paper's sampler, for each model.
_SHIPPED = Path(bundled.__file__).parent


def run(args: Namespace) -> int:
    output = common.output_folder(args)
    study, summary, status = _study(args, Journal(output / "journal"))
    _say("\n".join(summary))

    # At full size the grid takes days, so it comes last, and the first table is written at once.
    separation = _show(tables.separation(study))
    minutes = _minutes_left(study)
    if np.isfinite(minutes):  # A sampler that diverged was not timed.
        _say(f"The rest takes about {minutes:.0f} min, and resumes if it is stopped.")
    origin = digest(separation.long(), summary, study.preset, study.vggish)
    if parallel.is_first_host():
        with outputs.result(output, origin, "report") as result:
            write_csv(result.draft / "separation.csv", separation.long())

    speed = _show(tables.speed(study))
    total = _show(tables.total(study))
    partial = _show(tables.partial(study))
    agreement = _show(tables.agreement(study))
    likelihoods = _show(premise.table(study))
    verdicts = _show(claims.table(study, likelihoods))
    grid = _show(tables.grid(study))
    report = [verdicts, separation, speed, total, partial, agreement, likelihoods, grid]
    songs = examples(study)
    if parallel.is_first_host():
        with outputs.result(output, origin, "report") as result:
            write_report(result.draft, summary, report, songs, study.rate)
        print(f"Wrote a CSV file a table. For plots and audio, open {result.folder / 'index.html'}")
    return status


def _say(text: str) -> None:
    if parallel.is_first_host():
        print(text, flush=True)


def _show(finished: tables.Table) -> tables.Table:
    """Prints a table, and returns it."""
    _say(f"\n{finished.title}. {finished.caption}\n\n{table(finished.wide())}\n")
    return finished


def _minutes_left(study: Study) -> float:
    """Estimates the time of the later tables from that of the paper's sampler."""
    bench = study.benches[study.main]
    seconds_per_clip = bench.row("paper", study.sampler(study.main, "paper"))["seconds"]
    _, host_count = parallel.host_and_count()
    runs_per_host = _PASSES * len(study.benches) / host_count
    seconds = seconds_per_clip * len(bench.cases) * runs_per_host
    return np.ceil(seconds / 60)


def _study(args: Namespace, journal: Journal) -> tuple[Study, list[str], int]:
    """Returns the study that the flags ask for, a few sentences on it, and the exit status."""
    if not (args.config or args.checkpoint):
        raise MsdmError("--mode=reproduce needs --config=cascade, --config=msdm or a --checkpoint")
    settings = config.override(config.load_config(args.config or "msdm"), args.overrides)
    models = _find_models(args, args.workdir or Path(settings.workdir))
    main = next(iter(models))
    main_checkpoint = models[main][0]

    overrides = {"inference.normalize": "False"}  # as the authors had it
    miniature = _is_miniature(args.config, main_checkpoint.path)
    if miniature:
        _use_every_core()
        overrides["inference.chunk"] = str(_MINI_SAMPLES)
    overrides |= args.overrides

    engines = {}
    mismatched = []
    for name, checkpoints in models.items():
        engines[name] = _load(args, [checkpoint.path for checkpoint in checkpoints], overrides)
        if any(_origin(checkpoint) != _origin(main_checkpoint) for checkpoint in checkpoints):
            mismatched.append(name)
    generator_path = _generator_path(models)
    generator = _load(args, [generator_path], overrides) if generator_path.is_dir() else None

    uses_shipped_songs = miniature and not (args.input or args.download)
    if uses_shipped_songs:
        args.input = [bundled.MINI_SONGS]
    tracks, status = scoring.tracks(args, engines[main].stems, engines[main])
    study = Study(
        engines,
        tracks,
        count=args.count or (_MINI_CLIPS if miniature else _CLIPS),
        seed=args.seed or 0,
        journal=journal,
        vggish=scoring.vggish_weights(args),
        changes=_sampler_changes(settings, args.overrides),
        generator=generator,
        mismatched=mismatched,
        preset=args.preset or "",
    )
    study.sampler(main, study.preset or "paper")  # A mistake in it should not wait for hours.
    source = args.download or str(args.input[0])
    if uses_shipped_songs:
        source = "one synthetic band, which is not Slakh"
    return study, _summary(study, models, source), status


def _is_miniature(config_name: str | None, checkpoint: Path) -> bool:
    """Returns whether the flags name a shipped model of the mini band, or the config of one."""
    if checkpoint.is_relative_to(_SHIPPED):
        return not checkpoint.is_relative_to(bundled.MODEL)
    workdir = config.load_config(config_name or "msdm").workdir
    return bundled.stand_in(Path(workdir)) is not None


def _load(args: Namespace, paths: list[Path], overrides: dict[str, str]) -> Engine:
    """Loads one model, as if its checkpoints and these overrides had been given as flags."""
    flags = dict(checkpoint=list(dict.fromkeys(paths)), overrides=overrides, preset=None)
    choice = common.choose_model(Namespace(**(vars(args) | flags)), "generate")
    return choice.engine.for_making()


def _generator_path(models: Checkpoints) -> Path:
    """Returns where the authors' MSDM for generation lies, if it was imported."""
    main_checkpoints = next(iter(models.values()))
    return main_checkpoints[0].path / "generation"


def _sampler_changes(settings: ConfigDict, overrides: dict[str, str]) -> dict[str, dict[str, Any]]:
    """Returns, by task, the sampler's settings that a --config.TASK.KEY flag has changed."""
    changes = {}
    for task in config.TASKS:
        section = settings[task]
        changes[task] = {key: section[key] for key in section if f"{task}.{key}" in overrides}
    return changes


def _summary(study: Study, models: Checkpoints, source: str) -> list[str]:
    seconds = study.engines[study.main].chunk / study.rate
    track_count = f"{len(study.tracks)} tracks here"
    if len(study.tracks) == published.REDUX_TRACKS:
        track_count += ", as many as its later Redux split has"
    summary = [
        f"Models: {', '.join(study.engines)}. Separating {len(study.clips)} clips of"
        f" {seconds:.1f} s at {study.rate} Hz, from {source}.",
        "Our figures have 95% intervals. Those in [brackets] were published by Mariani et al."
        f" (2024), for their own models on the {published.TRACKS} test tracks of Slakh2100. There"
        f" are {track_count}.",
    ]
    if study.generator:
        path = _generator_path(models)
        summary.append(f"MSDM generates with the authors' checkpoint for that, in {path}.")
    missing = [name for name in (MSDM, ISDM, MIXTURE) if name not in study.engines]
    if missing:
        summary.append(f"There is no {' or '.join(missing)} model, so those rows stay empty.")
    for name in study.mismatched:
        summary.append(
            f"{study.main} was {_origin(models[study.main][0])} and {name} was"
            f" {_origin(models[name][0])}, so no claim is judged between them."
        )
    changed = []
    for task, changes in study.changes.items():
        changed += [f"{task}.{key}={value}" for key, value in changes.items()]
    if changed:
        summary.append(f"These are not the paper's samplers: {', '.join(changed)}.")
    return summary


def _find_models(args: Namespace, workdir: Path) -> Checkpoints:
    """Returns the checkpoints of each model. The first model is an MSDM or an ISDM."""
    models = _by_model(args.checkpoint or _workdirs(args.config, workdir))
    if MSDM not in models and ISDM not in models:
        path = args.checkpoint[0] if args.checkpoint else workdir
        raise MsdmError(
            f"{path}: there is no MSDM and no whole ISDM to reproduce with; train one, or get the"
            " authors' with --mode=import"
        )
    return models


def _workdirs(config_name: str, workdir: Path) -> list[Path]:
    """Returns the config's workdir, and those of its ISDM and mixture model beside it."""
    prefix = "" if workdir.name == "msdm" else f"{workdir.name}-"
    candidates = [workdir, workdir.parent / f"{prefix}isdm", workdir.parent / f"{prefix}mixture"]
    found = []
    for candidate in candidates:
        with contextlib.suppress(MsdmError):  # The report says which models are missing.
            found.append(common.trained_by(config_name, candidate))
    return found


def _by_model(paths: list[Path]) -> Checkpoints:
    """Sorts the checkpoints under these paths by model. An ISDM that lacks a stem is left out."""
    found: Checkpoints = {MSDM: [], ISDM: [], MIXTURE: []}
    for path in paths:
        for checkpoint in store.find(path):
            model = _model_of(checkpoint)
            if found[model] and model != ISDM:
                raise MsdmError(f"{checkpoint.path}: a second {model} model; give one of each kind")
            found[model].append(checkpoint)
    if found[ISDM] and len(found[ISDM]) < len(found[ISDM][0].config.data.stems):
        del found[ISDM]
    return {model: checkpoints for model, checkpoints in found.items() if checkpoints}


def _model_of(checkpoint: store.Checkpoint) -> str:
    target = checkpoint.config.data.target
    if not target:
        return MSDM
    return MIXTURE if target == config.MIXTURE else ISDM


def _origin(checkpoint: store.Checkpoint) -> str:
    """Says where a checkpoint came from. Models are compared only if this is the same for them."""
    dataset = checkpoint.config.data.name
    if checkpoint.path.is_relative_to(_SHIPPED):
        return f"shipped as a model of {dataset}"
    return f"trained by you on {dataset}" if checkpoint.step else "imported"


def _use_every_core() -> None:
    """Makes each core a device with its own clip, since a small network cannot fill several."""
    if "JAX_NUM_CPU_DEVICES" not in os.environ:
        with contextlib.suppress(RuntimeError):  # It is too late once JAX has started.
            jax.config.update("jax_num_cpu_devices", min(parallel.cores(), _MOST_CORES))
