"""--mode=evaluate"""

import json
from argparse import Namespace
from pathlib import Path

import numpy as np

from msdm_jax import cli
from msdm_jax.audio import encode
from msdm_jax.cli import common, scoring
from msdm_jax.devices import parallel
from msdm_jax.errors import MsdmError, warn
from msdm_jax.evaluation import data, generation, intervals, sisdr
from msdm_jax.evaluation.estimates import Estimates
from msdm_jax.evaluation.journal import Journal
from msdm_jax.evaluation.separation import Scores, Scoring
from msdm_jax.inference.engine import ALL, BAND, REST
from msdm_jax.inference.separation import check_shifts
from msdm_jax.reports import listening, tables
from msdm_jax.reports.result_page import write_result_page
from msdm_jax.storage import files, outputs


def run(args: Namespace) -> int:
    output, seed = common.output_folder(args), args.seed or 0
    check_shifts(args.shifts)
    if args.estimates and not args.estimates.is_dir():
        raise MsdmError(f"{args.estimates}: no such folder of estimates")
    engine, sampler = (None, None) if args.estimates else common.choose_model(args, args.task)[:2]
    settings, journal = scoring.data_settings(args, engine), Journal(output / "journal")
    stems, rate = tuple(settings.stems), engine.sample_rate if engine else settings.sample_rate
    listed = [name.strip().lower() for name in (args.stems or "").split(",")]
    named = [name for name in listed if name not in ("", ALL, BAND)]
    if engine is None:  # Files may hold any stem that the bundled model has.
        fixed = listed == [BAND] or "data.stems" in args.overrides
        stems = tuple(dict.fromkeys([*stems, *([] if fixed else ["vocals", REST]), *named]))
    elif stems == engine.denoiser.learnt:  # Then only its chosen stems make a mixture.
        engine = engine if args.task == "separate" else engine.for_making()
        stems = engine.stems
    elif args.task == "accompany":
        raise MsdmError(f"data.stems: to accompany, they must be the model's {engine.stems}")
    tracks = scoring.tracks(args, stems, engine)

    if args.task != "separate":
        stems = stems if engine or args.stems else tuple(settings.stems)
        length, count = engine.chunk if engine else sisdr.CHUNK, args.count or generation.CLIPS
        clips = data.random_clips(tracks, stems, rate, length, count, seed)
        reference = generation.Reference(clips, rate, scoring.vggish_weights(args))
        if engine and sampler:
            sets = reference.made_by(engine, sampler, args.task, seed, journal)
        else:
            songs = (listening.read_clip(c, rate) for c in listening.find_clips(args.estimates))
            sets = {str(args.estimates): list(map(reference.features, songs))}
        _publish_distances(output, reference.figures(sets, warn, stems if engine else ()))
        return 0

    options = rate, args.count, args.whole_chunks, journal, args.page, cli.report
    if engine and sampler:
        scores = Scoring(tracks, stems, *options).of_model(engine, sampler, seed, args.shifts)
    else:
        found = Estimates.find(args.estimates, tracks[: args.count], stems)
        if not args.stems and set(found.stems) <= set(settings.stems):
            stems = tuple(settings.stems)  # A separator of these alone was given only their sum.
        scores = Scoring(tracks, stems, *options).of_estimates(found, named)
    if scores.figures and parallel.is_first_host():
        print(*scores.notes, sep="\n", end="\n" * bool(scores.notes))
        if args.page:
            _publish_tracks(output / "tracks", scores, journal, rate, args.format)
        _publish_scores(output, scores, rate)
    return int(scores.failures > 0)


def _publish_tracks(folder: Path, scores: Scores, journal: Journal, rate: int, form: str) -> None:
    """They are one result, so that another system's audio is never left among them."""
    with outputs.result(folder) as made:
        for name, (key, own) in scores.audio.items():
            if not (stems := journal.read(key)):
                warn(f"{name}: has no page, since its audio is on another host's disk")
                continue
            block = np.stack(list(stems.values()))[:, None]
            shape = encode.Shape(rate, *block.shape[1:])
            paths, _ = encode.write_stems(made.draft / name, list(stems), [block], shape, form)
            write_result_page(made.draft / name, paths, own)
    print(f"Wrote each track's stems, and an index.html to listen on, in {made.folder}")


def _publish_scores(output: Path, scores: Scores, rate: int) -> None:
    metrics = scores.figures
    rows: list[dict] = [{"stem": stem} for stem in metrics["active"]]
    for kind, bounds in metrics["intervals"].items():
        for row, (stem, ends) in zip(rows, bounds.items(), strict=True):
            row |= intervals.Estimate(metrics[kind][stem], *ends).fields(kind)
    print(tables.table(rows))
    tracks = "one track"
    if metrics["tracks"] > 1:
        tracks = f"{metrics['tracks']} tracks, with 95% intervals"
    print(f"In dB, over {metrics['windows']} windows of {tracks}. Active and paper are SI-SDRi.")
    print(f"SDR is the Music Demixing Challenge's, of whole tracks in mono at {rate} Hz.")
    _write(output, "metrics", metrics, scores.rows)


def _publish_distances(output: Path, figures: dict) -> None:
    if parallel.is_first_host():
        rows = [{"generated": name, **values} for name, values in figures["generated"].items()]
        print(tables.table(rows))
        counts = "{generated_clips} clips against {clips} real clips".format(**figures)
        print(f"{counts}. The log-mel distances are not FAD and KAD, which need --vggish.")
        if coherence := figures.get("coherence"):
            agreements = [{"generated": name, **values} for name, values in coherence.items()]
            print(f"\n{tables.table(agreements)}")
            print(
                "Onsets and chroma say how much better stems agree within a clip than across"
                " clips. Levels are in dB against the real stems. Intervals are 95%."
            )
            rows = [row | more for row, more in zip(rows, agreements, strict=True)]
        _write(output, "distances", figures, rows)


def _write(output: Path, name: str, figures: dict, rows: list[dict]) -> None:
    with outputs.result(output, shared=name) as made:
        without_nan = json.loads(json.dumps(figures), parse_constant=lambda _: None)
        files.write_json(made.draft / f"{name}.json", without_nan)
        tables.write_csv(made.draft / f"{name}.csv", rows)
    print(f"Wrote {name}.json and {name}.csv in {made.folder}")
