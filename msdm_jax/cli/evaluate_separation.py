"""--mode=evaluate --task=separate: SI-SDRi of our model, or of any separator's files."""

import functools
import math
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from msdm_jax import cli, files
from msdm_jax.audio import decode, encode
from msdm_jax.cli import common
from msdm_jax.datasets.layouts import stem_files
from msdm_jax.datasets.tracks import Recording
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import report, sisdr
from msdm_jax.evaluation.journal import Arrays, Journal, stamps
from msdm_jax.inference.runner import Runner
from msdm_jax.model import Model


def run(
    args: Namespace,
    runner: Runner | None,
    tracks: Sequence[Recording],
    stems: Sequence[str],
    rate: int,
    journal: Journal,
) -> int:
    """All of `stems` make the mixture. Those that the separator also has are scored."""
    output, tracks = common.output_folder(args), tracks[: args.count]
    found = {} if runner else _find_estimates(args.estimates, tracks, stems)
    offered = runner.stems if runner else {stem for paths in found.values() for stem in paths}
    if not (scored := [stem for stem in stems if stem in offered]):
        where = args.estimates or "the checkpoint"
        raise MsdmError(
            f"{where}: has none of {', '.join(stems)} for a track like {tracks[0].name}"
        )
    columns = [list(stems).index(stem) for stem in scored]

    def score(track: Recording) -> Arrays:
        truth = track.read(stems, rate)
        length = truth.shape[1]
        if args.whole_chunks:
            truth = truth[:, : length - length % sisdr.CHUNK]
            if not truth.size:
                none = np.zeros((0, len(stems)))
                return sisdr.Windows(np.zeros(0), none, none > 0)._asdict()
        if runner:
            estimates = Model(runner).separate(truth.sum(axis=0), rate, args.seed or 0)
        else:
            estimates = _read_estimates(found[track.name], rate, length, truth.shape[1])
        estimate = np.stack([estimates.get(stem, np.zeros_like(truth[0])) for stem in stems])
        windows = sisdr.score_windows(estimate, truth, rate)
        if args.page:
            shape = encode.Shape(rate, 1, truth.shape[1])
            scores = sisdr.summarise([windows], stems)["active"]
            blocks = [estimate[columns, None]]
            common.deliver(
                args, output / "tracks" / track.name, scored, blocks, shape, None, scores
            )
        return windows._asdict()

    results = {}
    for track in tqdm(tracks, "evaluating", unit="track", disable=None):
        try:
            paths = found.get(track.name, {})
            if not runner and (missing := [stem for stem in scored if stem not in paths]):
                raise MsdmError(f"{args.estimates / track.name}: no estimate of the {missing[0]}")
            inputs = stamps([*track.paths, *paths.values()]), args.page and args.format
            saved = journal.recall((*inputs, args.whole_chunks), functools.partial(score, track))
        except (MsdmError, OSError) as error:
            cli.report(error)
        else:
            improvement, sounding = saved["improvement"][:, columns], saved["sounding"][:, columns]
            results[track.name] = sisdr.Windows(saved["seconds"], improvement, sounding)
    if results:
        _publish(output, results, scored, args.whole_chunks)
    if unscored := [stem for stem in stems if stem not in scored]:
        print(f"Not scored, for want of estimates: {', '.join(unscored)}")
    return int(len(results) < len(tracks))


def _find_estimates(
    root: Path, tracks: Sequence[Recording], stems: Sequence[str]
) -> dict[str, dict[str, Path]]:
    """In a folder named after the track, at any depth, or in its subfolder `mixture`."""
    folders = {
        (folder.parent if folder.name.lower() in ("mix", "mixture") else folder): named
        for folder, paths in files.walk(root)
        if (named := stem_files(paths, stems))
    }
    found = {}
    for track in tracks:
        ends = (f"/{track.name}", f"/{track.name}.stem")
        hits = [folder for folder in folders if f"/{folder.as_posix()}".endswith(ends)]
        if len(hits) > 1:
            raise MsdmError(f"{root}: both {hits[0]} and {hits[1]} hold estimates of {track.name}")
        found[track.name] = folders[hits[0]] if hits else {}
    return found


def _read_estimates(
    paths: Mapping[str, Path], rate: int, length: int, scored: int
) -> dict[str, np.ndarray]:
    """Each must be as long as the track, or as the part of it that is scored."""
    estimates = {stem: decode.read_mono(path, rate) for stem, path in paths.items()}
    for stem, audio in estimates.items():
        if (
            min(abs(len(audio) - length), abs(len(audio) - scored)) > rate // 4
        ):  # Codecs pad a little.
            lengths = f"{len(audio) / rate:.1f} s, but the track lasts {length / rate:.1f} s"
            raise MsdmError(f"{paths[stem]}: lasts {lengths}")
    return {stem: decode.fit(audio, scored) for stem, audio in estimates.items()}


def _publish(
    output: Path, results: Mapping[str, sisdr.Windows], stems: Sequence[str], whole_chunks: bool
) -> None:
    tracks = [windows for windows in results.values() if len(windows.seconds)]
    if not tracks:
        where = f"a whole chunk of {sisdr.CHUNK} samples" if whole_chunks else "any track"
        raise MsdmError(f"{next(iter(results))}: no window of {where} has two stems sounding")
    summary, intervals = sisdr.summarise(tracks, stems), sisdr.intervals(tracks, stems)
    counts = {"tracks": len(tracks), "windows": sum(len(track.seconds) for track in tracks)}
    metrics = {**summary, "intervals": intervals, **counts}
    files.write_json(output / "metrics.json", report.without_nan(metrics))
    rows = [
        {"track": name, "start_seconds": start, "stem": stem, "si_sdri": value, "sounding": int(on)}
        for name, windows in results.items()
        for start, values, sounding in zip(*windows, strict=True)
        for stem, value, on in zip(stems, values, sounding, strict=True)
    ]
    report.write_csv(output / "metrics.csv", rows)

    def cell(kind: str, stem: str) -> str:
        value, (low, high) = summary[kind][stem], intervals[kind][stem]
        return "-" if math.isnan(value) else f"{value:.2f} ({low:.1f} to {high:.1f})"

    print(report.table([{"stem": s, **{k: cell(k, s) for k in summary}} for s in (*stems, "all")]))
    print(
        "SI-SDRi in dB, with 95% intervals, over {windows} windows of {tracks} tracks.".format(
            **counts
        )
    )
    print(f"Wrote metrics.json and metrics.csv in {output}")
