"""`--mode=separate` splits audio files into stems, or with no --input, the example song."""

import dataclasses
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float

from msdm_jax import bundled
from msdm_jax.audio import arrays, decode, encode, stream
from msdm_jax.cli import common, naming, report
from msdm_jax.datasets.folders import open_stems
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError, one_line, warn
from msdm_jax.inference.draws import check_draws, coverage, fair_coverage, fair_preset, with_mean
from msdm_jax.inference.engine import ALL, BAND, Engine
from msdm_jax.inference.jobs import Job, job_for, separate_all, separate_whole
from msdm_jax.inference.separation import Separation, StemBlock, check_shifts
from msdm_jax.progress import progress_bar
from msdm_jax.reports.result_page import Extras
from msdm_jax.storage import files


def run(args: Namespace) -> int:
    output = common.output_folder(args)
    check_shifts(args.shifts)
    if args.two_stems and args.stems not in (None, ALL, BAND):
        raise MsdmError("--two_stems: it names the stems already, so leave out --stems")
    default_preset = fair_preset if _wants_fair_preset(args) else None
    engine, sampler, _ = common.choose_model(args, "separate", default_preset)
    check_draws(args.draws or 1, sampler, args.shifts)
    if args.two_stems:
        stem = args.two_stems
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
    return 0 if written == len(plan) else 1


def _wants_fair_preset(args: Namespace) -> bool:
    """Returns whether draws are asked for, and no flag chooses or changes the sampler."""
    changed = any(key.startswith("separate.") for key in args.overrides)
    return bool(args.draws) and not (args.preset or changed)


def _separate_files(
    args: Namespace, engine: Engine, sampler: Sampler, plan: dict[Path, Path]
) -> int:
    """Separates each file into its folder, and returns how many succeeded.

    Batches are filled across files, but each file fails alone.
    """
    opened: dict[Job, decode.AudioFile] = {}

    def jobs(progress: Callable[[float], object]) -> Iterator[Job]:
        for path, folder in plan.items():
            try:
                file = _open_input(path, args.format)
                separation = _plan_separation(args, engine, sampler, file, folder)
            except Exception as error:  # Whatever one file does, the others are separated.
                _report_failure(path, error)
                progress(1 / len(plan))
                continue
            job = Job(separation, file.blocks(), lambda done: progress(done / len(plan)))
            opened[job] = file
            yield job

    written = 0
    names = list(engine.outputs)
    extras = Extras(args.draws or 0)
    with progress_bar("separating") as progress:
        for job, blocks in separate_all(jobs(progress)):
            file = opened.pop(job)
            shape = encode.Shape(file.rate, file.channels, job.separation.measure.frames)
            label = naming.label(file.path)
            if args.draws:
                blocks = (with_mean(block, args.draws) for block in blocks)
            try:
                folder = plan[file.path]
                common.deliver(
                    args, folder, names, blocks, shape, label, tags=file.tags, extras=extras
                )
                written += 1
            except (MsdmError, OSError) as error:
                _report_failure(file.path, error)
    return written


def _report_failure(path: Path, error: Exception) -> None:
    """Prints one line that names the file, and says why it was not separated."""
    cause = str(error)
    if not isinstance(error, MsdmError):
        cause = f"cannot be separated ({type(error).__name__}: {one_line(error)})"
    report(MsdmError(f"{path}: {cause.removeprefix(f'{path}: ')}"))


def _open_input(path: Path, output_format: str) -> decode.AudioFile:
    """Opens a file, and checks that the output format can hold its rate and channels."""
    if path.is_dir():
        next(files.walk(path))  # This refuses a folder that cannot be read.
        raise MsdmError(f"{path}: holds no audio files")
    file = decode.probe(path)
    encode.check_format(path, output_format, encode.Shape(file.rate, file.channels, 0))
    return file


def _plan_separation(
    args: Namespace, engine: Engine, sampler: Sampler, file: decode.AudioFile, folder: Path
) -> Separation:
    """Reads a file once, to find its loudness and any damage before anything is written."""
    measure = stream.measure(file.blocks(), file.rate, centred=True)
    shape = encode.Shape(file.rate, file.channels, measure.frames)
    known = _read_known(args, engine, folder, shape, file)
    seed = args.seed or 0
    draws = args.draws or 1
    return Separation(engine, sampler, seed, file.rate, measure, known, args.shifts, draws)


def _separate_example(args: Namespace, engine: Engine, sampler: Sampler, output: Path) -> None:
    """Separates the example song, and scores the result if the model has the song's stems."""
    name, truth, rate = bundled.example_for(engine.config.data.name)
    mixture = np.sum(list(truth.values()), axis=0)[None]
    shape = encode.Shape(rate, *mixture.shape)
    names = list(engine.outputs)
    known = _read_known(args, engine, output / name, shape)
    seed = args.seed or 0
    draws = args.draws or 1
    with progress_bar(name) as progress:
        job = job_for(engine, sampler, seed, mixture, rate, known, args.shifts, progress, draws)
        samples = separate_whole(job)
    stems = with_mean(samples, draws) if args.draws else samples

    count = sampler.evaluations()
    noun = "evaluation" if count == 1 else "evaluations"
    preset = fair_preset(engine) if _wants_fair_preset(args) else args.preset
    method = f"the {preset} preset" if preset else f"the {sampler.posterior} sampler"
    each = " of each draw" if args.draws else ""
    print(f"Separated with {method}: {count} network {noun} a chunk{each}")

    scores = {}
    has_truth = set(engine.stems) >= set(truth)
    if has_truth:
        silence = 0 * mixture[0]
        references = engine.merge(np.stack([truth.get(stem, silence) for stem in engine.stems]))
        scores = _report_scores(names, stems[: len(names)], references, rate)
        if args.draws:
            _report_coverage(names, samples, references, known)
        if args.page:
            stems = np.concatenate([stems, references[:, None]])
    extras = Extras(args.draws or 0, truth=has_truth and args.page)
    common.deliver(args, output / name, names, [stems], shape, scores=scores, extras=extras)
    print("Separate a song of your own with --input=FILE")


def _report_scores(
    names: list[str], stems: StemBlock, truth: Float[np.ndarray, "stem time"], rate: int
) -> dict[str, float]:
    """Prints and returns the SI-SDRi of the example's stems."""
    from msdm_jax.evaluation import sisdr  # It needs SciPy, which is slow to import.

    windows = sisdr.score_windows(stems[:, 0], truth, rate)
    scores = sisdr.summarise([windows], names)["active"]
    listed = [f"{stem} {score:.1f} dB" for stem, score in scores.items() if not np.isnan(score)]
    if listed:
        print("SI-SDRi on the example song:", ", ".join(listed))
    return scores


def _report_coverage(
    names: list[str],
    samples: StemBlock,
    truth: Float[np.ndarray, "stem time"],
    known: Collection[str],
) -> None:
    """Prints the coverage of each of the example's stems that sounds, and was not given."""
    draws = samples.reshape(-1, *truth.shape)
    listed = [
        f"{stem} {coverage(draws[:, row], truth[row]):.0%}"
        for row, stem in enumerate(names)
        if truth[row].any() and stem not in known
    ]
    if listed:
        print(
            f"Coverage of the truth by the mean ± 2 deviations: {', '.join(listed)}."
            f" For {len(draws)} exact draws of a Gaussian, it is {fair_coverage(len(draws)):.0%}."
        )


def _read_known(
    args: Namespace,
    engine: Engine,
    folder: Path,
    shape: encode.Shape,
    song: decode.AudioFile | None = None,
) -> dict[str, arrays.Block]:
    """Returns the stems of --known, in the song's shape."""
    if not args.known:
        return {}
    if args.known.resolve() == folder.resolve():
        raise MsdmError(f"{folder}: the results would replace --known; choose another --output")
    known = {}
    stems = open_stems(args.known, engine.denoiser.learnt, song, whole=False)
    for name, stem in stems.items():
        audio = stem.read(shape.rate, shape.channels)
        mismatch = arrays.misfit(audio.shape[1] / shape.rate, shape.frames / shape.rate)
        if mismatch:
            warn(f"{stem.paths[0]}: {mismatch}")
        known[name] = arrays.fit(audio, shape.frames)
    return known
