"""--mode=separate"""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from msdm_jax import bundled
from msdm_jax.audio import decode, encode, stream
from msdm_jax.cli import common, naming, report
from msdm_jax.datasets.folders import open_stems
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError, warn
from msdm_jax.evaluation import sisdr
from msdm_jax.inference.engine import ALL, BAND, Engine
from msdm_jax.inference.jobs import Job, job_for, separate_all, separate_whole
from msdm_jax.inference.separation import Separation, check_shifts
from msdm_jax.progress import progress_bar


def run(args: Namespace) -> int:
    output = common.output_folder(args)
    check_shifts(args.shifts)
    if args.two_stems and args.stems not in (None, ALL, BAND):
        raise MsdmError("--two_stems: it names the stems already, so leave out --stems")
    engine, sampler, _ = common.choose_model(args, "separate")
    if stem := args.two_stems:
        engine.check_stems([stem])
        rest = [other for other in engine.stems if other != stem]
        engine = dataclasses.replace(engine, chosen={stem: [stem], f"no_{stem}": rest})
    if not args.input:
        _separate_example(args, engine, sampler, output)
        return 0
    plan = naming.plan_outputs(args.input, output)
    if args.known and len(plan) > 1:
        raise MsdmError("--known: its stems belong to one song, so give one --input file")
    written = _separate_files(args, engine, sampler, plan)
    if len(plan) > 1:
        print(f"Separated {written} of {len(plan)} files")
    return int(written < len(plan))


def _separate_files(
    args: Namespace, engine: Engine, sampler: Sampler, plan: dict[Path, Path]
) -> int:
    """Returns how many succeeded. Batches are filled across files, but each file fails alone."""
    opened: dict[Job, decode.AudioFile] = {}

    def jobs() -> Iterator[Job]:
        for path, folder in plan.items():
            try:
                if path.is_dir():
                    raise MsdmError(f"{path}: holds no audio files")
                file = decode.probe(path)
                encode.check_format(path, args.format, encode.Shape(file.rate, file.channels, 0))
                # A first pass finds the level, and any damage, before anything is written.
                measure = stream.measure(file.blocks(), file.rate, centred=True)
                shape = encode.Shape(file.rate, file.channels, measure.frames)
                known, seed = _known(args, engine, folder, shape, file), args.seed or 0
                task = Separation(engine, sampler, seed, file.rate, measure, known, args.shifts)
            except (MsdmError, OSError) as error:
                report(error)
                continue
            job = Job(task, file.blocks(), lambda done: progress(done / len(plan)))
            opened[job] = file
            yield job

    written, names = 0, list(engine.outputs)
    with progress_bar("separating") as progress:
        for job, blocks in separate_all(jobs()):
            file = opened.pop(job)
            shape = encode.Shape(file.rate, file.channels, job.separation.measure.frames)
            try:
                origin = naming.origin(file)
                common.deliver(args, plan[file.path], names, blocks, shape, origin, tags=file.tags)
                written += 1
            except (MsdmError, OSError) as error:
                report(error)
    return written


def _separate_example(args: Namespace, engine: Engine, sampler: Sampler, output: Path) -> None:
    name, truth, rate = bundled.example_for(engine.config.data.name)
    mixture = np.sum(list(truth.values()), axis=0)[None]
    shape, names = encode.Shape(rate, *mixture.shape), list(engine.outputs)
    known, seed = _known(args, engine, output / name, shape), args.seed or 0
    with progress_bar(name) as progress:
        job = job_for(engine, sampler, seed, mixture, rate, known, args.shifts, progress)
        stems = separate_whole(job)
    count, scores = sampler.evaluations(), {}
    method = f"the {args.preset} preset" if args.preset else f"the {sampler.posterior} sampler"
    print(f"Separated with {method}: {count} network evaluation{'s' * (count != 1)} a chunk")
    if set(engine.stems) >= set(truth):
        true = engine.merge(np.stack([truth.get(stem, 0 * mixture[0]) for stem in engine.stems]))
        scores = sisdr.summarise([sisdr.score_windows(stems[:, 0], true, rate)], names)["active"]
        if heard := [f"{s} {v:.1f} dB" for s, v in scores.items() if not np.isnan(v)]:
            print("SI-SDRi on the example song:", ", ".join(heard))
    common.deliver(args, output / name, names, [stems], shape, name, scores)
    print("Separate a song of your own with --input=FILE")


def _known(
    args: Namespace,
    engine: Engine,
    folder: Path,
    shape: encode.Shape,
    song: decode.AudioFile | None = None,
) -> dict[str, decode.Block]:
    """Returns the stems of --known, in the song's shape."""
    if not args.known:
        return {}
    if args.known.resolve() == folder.resolve():
        raise MsdmError(f"{folder}: the results would replace --known; choose another --output")
    known = {}
    for name, stem in open_stems(args.known, engine.denoiser.learnt, song, whole=False).items():
        audio = stem.read(shape.rate, shape.channels)
        if misfit := decode.misfit(audio.shape[1] / shape.rate, shape.frames / shape.rate):
            warn(f"{stem.paths[0]}: {misfit}")
        known[name] = decode.fit(audio, shape.frames)
    return known
