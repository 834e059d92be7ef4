"""--mode=evaluate"""

import functools
import math
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from msdm_jax import cli, download, files, parallel
from msdm_jax.audio import encode
from msdm_jax.checkpoints.store import MANIFEST
from msdm_jax.cli import common
from msdm_jax.cli.flags import one_input
from msdm_jax.datasets.tracks import Recording
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import data, estimates, generation, sisdr
from msdm_jax.evaluation.journal import Journal, stamps
from msdm_jax.evaluation.separation import Scoring, Separator, Signal
from msdm_jax.inference.composition import Composition
from msdm_jax.inference.separation import check_shifts
from msdm_jax.model import Model
from msdm_jax.reports import listening, tables


def run(args: Namespace) -> int:
    root, output = one_input(args, "a folder of tracks with true stems"), common.output_folder(args)
    check_shifts(args.shifts)
    seed, chosen = args.seed or 0, None
    settings = [args.task, seed, args.page and args.format]
    if not args.estimates:
        chosen = common.choose_model(args, args.task)
        settings += [stamps(folder / MANIFEST for folder in chosen.folders), chosen.sampler]
        settings += [chosen.engine.config.inference.to_dict(), chosen.engine.stems, args.shifts]
    elif not args.estimates.is_dir():
        raise MsdmError(f"{args.estimates}: no such folder of estimates")
    stems, rate, split = common.data_settings(args, chosen and chosen.engine)
    tracks = data.tracks_to_score(root, stems, split)
    journal = Journal(output / "journal", [*settings, stems, rate])

    if args.task != "separate":
        if chosen and args.task == "accompany" and stems != chosen.engine.stems:
            own = chosen.engine.stems
            raise MsdmError(f"data.stems: to accompany, they must be the model's {own}")
        length, count = chosen.engine.chunk if chosen else sisdr.CHUNK, args.count
        clips = data.random_clips(tracks, stems, rate, length, count or generation.CLIPS, seed)
        if args.vggish:
            parallel.announce()
        reference = generation.Reference(clips, rate, _vggish(args.vggish))
        if chosen:
            composition = Composition(chosen.engine, chosen.sampler, seed)
            distances = reference.of_model(composition, args.task, journal)
        else:
            results = listening.find_results(args.estimates)
            mixtures = [listening.read_mixture(paths, rate) for paths in results]
            distances = reference.of_mixtures(str(args.estimates), mixtures)
        _publish_distances(output, distances, len(clips))
        return 0

    tracks = tracks[: args.count]
    if chosen:
        model, sampler = Model(chosen.engine), chosen.sampler
        separator = Separator(
            "the checkpoint",
            chosen.engine.outputs,
            lambda _, y, __: model.separate(y, rate, seed, sampler=sampler, shifts=args.shifts),
        )
    else:
        separator = estimates.from_files(args.estimates, tracks, stems, rate)
    listener = functools.partial(_write_page, args, rate) if args.page else None
    scoring = Scoring(separator, stems, rate, journal, args.whole_chunks, listener)
    return _score(scoring, tracks, output)


def _score(scoring: Scoring, tracks: Sequence[Recording], output: Path) -> int:
    results = {}
    for track in tqdm(tracks, "evaluating", unit="track", disable=None):
        try:
            results[track.name] = scoring.score(track)
        except (MsdmError, OSError) as error:
            cli.report(error)
    if results:
        _publish_scores(output, scoring, results)
    if unscored := [stem for stem in scoring.groups if stem not in scoring.scored]:
        print(f"Not scored, for want of estimates: {', '.join(unscored)}")
    return int(len(results) < len(tracks))


def _write_page(
    args: Namespace,
    rate: int,
    track: Recording,
    stems: Mapping[str, Signal],
    scores: Mapping[str, float],
) -> None:
    folder, block = common.output_folder(args) / "tracks" / track.name, np.stack([*stems.values()])
    shape = encode.Shape(rate, 1, block.shape[1])
    common.deliver(args, folder, list(stems), [block[:, None]], shape, None, scores)


def _publish_scores(output: Path, scoring: Scoring, results: Mapping[str, sisdr.Windows]) -> None:
    metrics, stems = scoring.metrics(results), scoring.scored
    files.write_json(output / "metrics.json", tables.without_nan(metrics))
    rows = [
        {"track": name, "start_seconds": start, "stem": stem, "si_sdri": value, "sounding": int(on)}
        for name, windows in results.items()
        for start, values, sounding in zip(*windows, strict=True)
        for stem, value, on in zip(stems, values, sounding, strict=True)
    ]
    tables.write_csv(output / "metrics.csv", rows)

    def cell(kind: str, stem: str) -> str:
        value, (low, high) = metrics[kind][stem], metrics["intervals"][kind][stem]
        return "-" if math.isnan(value) else f"{value:.2f} ({low:.1f} to {high:.1f})"

    kinds = metrics["intervals"]
    print(tables.table([{"stem": s, **{k: cell(k, s) for k in kinds}} for s in (*stems, "all")]))
    counts = "{windows} windows of {tracks} tracks".format(**metrics)
    print(f"SI-SDRi in dB, with 95% intervals, over {counts}.")
    print(f"Wrote metrics.json and metrics.csv in {output}")


def _vggish(flag: str | None) -> Path | None:
    if flag == "download":
        return download.fetch("vggish", files.cache_folder())
    return Path(flag) if flag else None


def _publish_distances(output: Path, distances: generation.Distances, clips: int) -> None:
    rows = [{"generated": name, **values} for name, values in distances.items()]
    files.write_json(output / "distances.json", {"clips": clips, "generated": distances})
    tables.write_csv(output / "distances.csv", rows)
    print(tables.table(rows))
    print(f"Against {clips} real clips. The log-mel distance is not FAD, which needs --vggish.")
    print(f"Wrote distances.json and distances.csv in {output}")
