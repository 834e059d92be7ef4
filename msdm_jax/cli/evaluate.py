"""--mode=evaluate: scores a model, or another system's files, against true stems."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from msdm_jax import cli
from msdm_jax.audio import encode
from msdm_jax.cli import common, scoring
from msdm_jax.devices import parallel
from msdm_jax.errors import MsdmError, warn
from msdm_jax.evaluation import intervals, protocol, sisdr
from msdm_jax.evaluation.estimates import Estimates
from msdm_jax.evaluation.journal import Journal
from msdm_jax.evaluation.separation import Scores
from msdm_jax.inference.engine import ALL, BAND, REST
from msdm_jax.inference.separation import check_shifts
from msdm_jax.reports import listening, tables
from msdm_jax.reports.result_page import Extras, write_result_page
from msdm_jax.storage import files, outputs


def run(args: Namespace) -> int:
    """Returns the exit status, which is 1 if the true stems of any track could not be read."""
    output = common.output_folder(args)
    check_shifts(args.shifts)
    evaluate = _evaluate_files if args.estimates else _evaluate_model
    return evaluate(args, output)


def _evaluate_model(args: Namespace, output: Path) -> int:
    engine, sampler, _ = common.choose_model(args, args.task)
    stems = tuple(scoring.data_settings(args, engine).stems)
    asked_for = "data.stems" in args.overrides or stems != tuple(engine.config.data.stems)
    evaluation = protocol.ModelEvaluation.of(engine, sampler, args.task, stems if asked_for else ())
    tracks, status = scoring.tracks(args, evaluation.stems, engine)
    options = _options(args, output)
    if args.task == "separate":
        scores = evaluation.separation_scores(tracks, options)
        rate = engine.sample_rate
        return _report_separation(args, output, scores, options.journal, rate) or status
    _report_generation(output, evaluation.generation_figures(tracks, options))
    return status


def _evaluate_files(args: Namespace, output: Path) -> int:
    """Scores the audio that another system left in the folder --estimates."""
    if not args.estimates.is_dir():
        raise MsdmError(f"{args.estimates}: no such folder of estimates")
    settings = scoring.data_settings(args)
    dataset_stems = tuple(settings.stems)
    rate = settings.sample_rate

    listed = [name.strip().lower() for name in (args.stems or "").split(",")]
    named = [name for name in listed if name not in ("", ALL, BAND)]
    # Unless the user has fixed the stems, files may hold any stem that the bundled model has.
    fixed = listed == [BAND] or "data.stems" in args.overrides
    extra = [] if fixed else ["vocals", REST]
    stems = tuple(dict.fromkeys([*dataset_stems, *extra, *named]))
    tracks, status = scoring.tracks(args, stems, None)
    options = _options(args, output)

    if args.task == "separate":
        estimates = Estimates.find(args.estimates, tracks[: args.count], stems)
        if not args.stems and set(estimates.stems) <= set(dataset_stems):
            stems = dataset_stems  # A separator of these alone was given only their sum.
        scores = options.scoring(tracks, stems, rate).of_estimates(estimates, named)
        return _report_separation(args, output, scores, options.journal, rate) or status

    if not args.stems:
        stems = dataset_stems
    reference = options.reference(tracks, stems, rate, sisdr.CHUNK)
    clips = listening.find_clips(args.estimates)
    features = [reference.features(listening.read_clip(clip, rate)) for clip in clips]
    _report_generation(output, reference.figures({str(args.estimates): features}, warn))
    return status


def _options(args: Namespace, output: Path) -> protocol.Options:
    return protocol.Options(
        seed=args.seed or 0,
        count=args.count,
        journal=Journal(output / "journal"),
        warn=warn,
        shifts=args.shifts,
        whole_chunks=args.whole_chunks,
        keeps_audio=args.page,
        on_error=cli.report,
        vggish=None if args.task == "separate" else scoring.vggish_weights(args),
    )


def _report_separation(
    args: Namespace, output: Path, scores: Scores, journal: Journal, rate: int
) -> int:
    """Prints and writes the scores, and returns the exit status."""
    if scores.figures and parallel.is_first_host():
        for note in scores.notes:
            print(note)
        if args.page:
            _write_track_pages(output / "tracks", scores, journal, rate, args.format)
        _print_metrics(scores.figures, rate)
        _write_figures(output, "metrics", scores.figures, scores.rows)
    return 1 if scores.failures else 0


def _write_track_pages(
    folder: Path, scores: Scores, journal: Journal, rate: int, audio_format: str
) -> None:
    """Writes all tracks as one result, so that another system's audio is never left among them."""
    extras = Extras(truth=True)
    with outputs.result(folder) as result:
        for name, audio in scores.audio.items():
            stems = journal.read(audio.key)
            truth = journal.read(audio.truth_key)
            if not (stems and truth):
                warn(f"{name}: has no page, since its audio is on another host's disk")
                continue
            track_folder = result.draft / name
            block = np.stack([*stems.values(), *truth.values()])
            shape = encode.Shape(rate, *block.shape[1:])
            paths, _ = encode.write_stems(
                track_folder, list(stems), [block], shape, audio_format, extras=extras.folders
            )
            write_result_page(track_folder, paths, audio.si_sdri, extras)
    print(f"Wrote each track's stems, and an index.html to listen on, in {result.folder}")


def _print_metrics(metrics: dict[str, Any], rate: int) -> None:
    rows = []
    for stem in metrics["active"]:
        row: dict[str, Any] = {"stem": stem}
        for kind, bounds in metrics["intervals"].items():
            low, high = bounds[stem]
            row |= intervals.Estimate(metrics[kind][stem], low, high).fields(kind)
        rows.append(row)
    print(tables.table(rows))
    tracks = "one track"
    if metrics["tracks"] > 1:
        tracks = f"{metrics['tracks']} tracks, with 95% intervals"
    print(f"In dB, over {metrics['windows']} windows of {tracks}. Active and paper are SI-SDRi.")
    print(f"SDR is the Music Demixing Challenge's, of whole tracks in mono at {rate} Hz.")


def _report_generation(output: Path, figures: dict[str, Any]) -> None:
    """Prints and writes the distances, and the coherence if there is any."""
    if not parallel.is_first_host():
        return
    rows = _rows(figures["generated"])
    print(tables.table(rows))
    print(
        f"{figures['generated_clips']} clips against {figures['clips']} real clips."
        " The log-mel distances are not FAD and KAD, which need --vggish."
    )
    if figures.get("coherence"):
        coherence_rows = _rows(figures["coherence"])
        print(f"\n{tables.table(coherence_rows)}")
        print(
            "Onsets and chroma say how much better stems agree within a clip than across"
            " clips. Levels are in dB against the real stems. Intervals are 95%."
        )
    _write_figures(output, "distances", figures, rows)


def _rows(figures_by_set: dict[str, dict[str, float]]) -> list[dict[str, Any]]:
    return [{"generated": name, **figures} for name, figures in figures_by_set.items()]


def _write_figures(output: Path, name: str, figures: dict, rows: list[dict]) -> None:
    with outputs.result(output, shared=name) as result:
        without_nan = json.loads(json.dumps(figures), parse_constant=lambda _: None)
        files.write_json(result.draft / f"{name}.json", without_nan)
        tables.write_csv(result.draft / f"{name}.csv", rows)
    print(f"Wrote {name}.json and {name}.csv in {result.folder}")
