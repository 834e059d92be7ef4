"""--mode=reproduce"""

import contextlib
import os
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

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

_CLIPS, _MINI_CLIPS = 100, 8
_MINI_SAMPLES = 8_192  # in a clip of the mini band, for every model of it
_MOST_CORES = 8
_PASSES = 24  # The later tables cost about this many runs of the paper's sampler, for each model.
_SHIPPED = Path(bundled.__file__).parent


def run(args: Namespace) -> None:
    output = common.output_folder(args)
    study, summary = _study(args, Journal(output / "journal"))
    say = print if parallel.is_first_host() else lambda *_, **__: None

    def shown(sheet: tables.Table) -> tables.Table:
        say(f"\n{sheet.title}. {sheet.caption}\n\n{table(sheet.wide())}\n", flush=True)
        return sheet

    # At full size the grid takes days, so it comes last, and the first table is written at once.
    say(*summary, sep="\n", flush=True)
    first, bench = shown(tables.separation(study)), study.benches[study.main]
    seconds = bench.row("paper", study.sampler(study.main, "paper"))["seconds"] * len(bench.cases)
    seconds *= _PASSES * len(study.benches) / parallel.host_and_count()[1]
    say(f"The rest takes about {np.ceil(seconds / 60):.0f} min, and resumes if it is stopped.")
    origin = digest(first.long(), summary, study.preset, study.vggish)
    if parallel.is_first_host():
        with outputs.result(output, origin, "report") as made:
            write_csv(made.draft / "separation.csv", first.long())
    makers = tables.speed, tables.total, tables.partial, tables.agreement, premise.table
    rest = [shown(make(study)) for make in makers]
    sheets = [shown(claims.table(study, rest[-1])), first, *rest, shown(tables.grid(study))]
    songs = examples(study)
    if parallel.is_first_host():
        with outputs.result(output, origin, "report") as made:
            write_report(made.draft, summary, sheets, songs, study.rate)
        print(f"Wrote a CSV file a table. For plots and audio, open {made.folder / 'index.html'}")


def _study(args: Namespace, journal: Journal) -> tuple[Study, list[str]]:
    """Also returns a few sentences on what is run, and on what."""
    if not (args.config or args.checkpoint):
        raise MsdmError("--mode=reproduce needs --config=cascade, --config=msdm or a --checkpoint")
    settings = config.override(config.load_config(args.config or "msdm"), args.overrides)
    workdir = args.workdir or Path(settings.workdir)
    models = _by_model(args.checkpoint or _workdirs(args.config, workdir))
    if not models.keys() & {MSDM, ISDM}:
        raise MsdmError(
            f"{(args.checkpoint or [workdir])[0]}: there is no MSDM and no whole ISDM to reproduce"
            " with; train one, or get the authors' with --mode=import"
        )
    main, (first, *_) = next(iter(models.items()))
    overrides = {"inference.normalize": "False"}  # as the authors had it
    miniature = first.config.data.name in bundled.MINI_DATASETS
    if miniature:
        _use_every_core()
        overrides["inference.chunk"] = str(_MINI_SAMPLES)
    overrides |= args.overrides

    def load(paths: list[Path]) -> Engine:
        flags = dict(checkpoint=list(dict.fromkeys(paths)), overrides=overrides, preset=None)
        engine = common.choose_model(Namespace(**vars(args) | flags), "generate").engine
        return engine.for_making()

    engines = {name: load([checkpoint.path for checkpoint in own]) for name, own in models.items()}
    generator = load([maker]) if (maker := first.path / "generation").is_dir() else None
    mismatched = [
        name for name, own in models.items() if set(map(_origin, own)) != {_origin(first)}
    ]
    changes = {
        task: {k: v for k, v in settings[task].items() if f"{task}.{k}" in args.overrides}
        for task in config.TASKS
    }
    if shipped := miniature and not (args.input or args.download):
        args.input = [bundled.MINI_SONGS]
    tracks = scoring.tracks(args, engines[main].stems, engines[main])
    count, seed = args.count or (_MINI_CLIPS if miniature else _CLIPS), args.seed or 0
    rest = scoring.vggish_weights(args), changes, generator, mismatched, args.preset or ""
    study = Study(engines, tracks, count, seed, journal, *rest)
    study.sampler(main, study.preset or "paper")  # A mistake in it should not wait for hours.

    source = "one synthetic band, which is not Slakh" if shipped else args.download or args.input[0]
    clips = f"{len(study.clips)} clips of {engines[main].chunk / study.rate:.1f} s"
    redux = ", as many as its later Redux split has" * (len(tracks) == published.REDUX_TRACKS)
    summary = [
        f"Models: {', '.join(engines)}. Separating {clips} at {study.rate} Hz, from {source}.",
        "Our figures have 95% intervals. Those in [brackets] were published by Mariani et al."
        f" (2024), for their own models on the {published.TRACKS} test tracks of Slakh2100. There"
        f" are {len(tracks)} tracks here{redux}.",
    ]
    if generator:
        summary.append(f"MSDM generates with the authors' checkpoint for that, in {maker}.")
    if lacking := [name for name in (MSDM, ISDM, MIXTURE) if name not in engines]:
        summary.append(f"There is no {' or '.join(lacking)} model, so those rows stay empty.")
    for name in mismatched:
        pair = " and ".join(f"{n} was {_origin(models[n][0])}" for n in (main, name))
        summary.append(f"{pair}, so no claim is judged between them.")
    if changed := [f"{task}.{k}={v}" for task, own in changes.items() for k, v in own.items()]:
        summary.append(f"These are not the paper's samplers: {', '.join(changed)}.")
    return study, summary


def _workdirs(name: str, own: Path) -> list[Path]:
    """Returns the config's own, and those of its ISDM and mixture model, which lie beside it."""
    prefix, found = "" if own.name == "msdm" else f"{own.name}-", []
    for workdir in (own, own.parent / f"{prefix}isdm", own.parent / f"{prefix}mixture"):
        with contextlib.suppress(MsdmError):  # The report says which models are lacking.
            found.append(common.trained_by(name, workdir))
    return found


def _by_model(paths: list[Path]) -> dict[str, list[store.Checkpoint]]:
    """An ISDM that lacks a stem is left out."""
    found: dict[str, list[store.Checkpoint]] = {MSDM: [], ISDM: [], MIXTURE: []}
    for checkpoint in (checkpoint for path in paths for checkpoint in store.find(path)):
        model = {"": MSDM, config.MIXTURE: MIXTURE}.get(checkpoint.config.data.target, ISDM)
        if found[model] and model != ISDM:
            raise MsdmError(f"{checkpoint.path}: a second {model} model; give one of each kind")
        found[model].append(checkpoint)
    if found[ISDM] and len(found[ISDM]) < len(found[ISDM][0].config.data.stems):
        del found[ISDM]
    return {model: own for model, own in found.items() if own}


def _origin(checkpoint: store.Checkpoint) -> str:
    """Models belong together if this is the same for them."""
    if checkpoint.path.is_relative_to(_SHIPPED):
        return f"shipped as a model of {checkpoint.config.data.name}"
    return f"trained by you on {checkpoint.config.data.name}" if checkpoint.step else "imported"


def _use_every_core() -> None:
    """A small network cannot keep several cores busy, but each core can take a clip of its own."""
    if "JAX_NUM_CPU_DEVICES" not in os.environ:
        with contextlib.suppress(RuntimeError):  # It is too late once JAX has started.
            jax.config.update("jax_num_cpu_devices", min(parallel.cores(), _MOST_CORES))
