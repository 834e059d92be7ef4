"""--mode=separate"""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from msdm_jax import bundled
from msdm_jax.audio import decode, encode, stream
from msdm_jax.audio.tags import inherited
from msdm_jax.cli import common, report
from msdm_jax.cli.naming import origin, plan_outputs
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import sisdr
from msdm_jax.inference.runner import Runner, load_runner
from msdm_jax.inference.separation import Separation, StemBlock
from msdm_jax.progress import progress_bar


def run(args: Namespace) -> int:
    output = common.output_folder(args)
    runner = load_runner(common.choose_checkpoints(args, "separate"))
    runner.sampler("separate")
    runner.check_stems([args.two_stems] if args.two_stems else [])
    if not args.input:
        _separate_example(args, runner, output / "example")
        return 0
    jobs = plan_outputs(args.input, output)
    if args.known and len(jobs) > 1:
        raise MsdmError("--known: its stems belong to one song, so give one --input file")
    failures = 0
    for path, folder in jobs.items():
        try:
            _separate_file(args, runner, path, folder)
        except (MsdmError, OSError) as error:
            report(error)
            failures += 1
    if failures and len(jobs) > 1:
        print(f"Separated {len(jobs) - failures} of {len(jobs)} files")
    return 1 if failures else 0


def _separate_file(args: Namespace, runner: Runner, path: Path, folder: Path) -> None:
    if path.is_dir():
        raise MsdmError(f"{path}: holds no audio files")
    file = decode.probe(path)
    encode.check_format(path, args.format, encode.Shape(file.rate, file.channels, 0))
    # A first pass finds the level, and any damage, before anything is written.
    measure = stream.measure(file.blocks(), file.rate, centred=True)
    shape = encode.Shape(file.rate, file.channels, measure.frames)
    with progress_bar(path.name) as progress:
        blocks = _separation(args, runner, shape, measure, folder).run(file.blocks(), progress)
        names, blocks = _outputs(args, runner, blocks)
        tags = dict.fromkeys(names, origin(path))
        identity, song_tags = file.source.identity(), inherited(file.tags())
        common.deliver(args, folder, names, blocks, shape, tags, None, identity, song_tags)


def _separate_example(args: Namespace, runner: Runner, folder: Path) -> None:
    truth, rate = bundled.example()
    mixture = np.sum(list(truth.values()), axis=0)[None]
    shape, measure = encode.Shape(rate, *mixture.shape), stream.measure([mixture], rate)
    with progress_bar("example") as progress:
        blocks = list(_separation(args, runner, shape, measure, folder).run([mixture], progress))
    scores = {}
    if set(runner.stems) == set(truth):
        true = np.stack([truth[stem] for stem in runner.stems])
        windows = sisdr.score_windows(np.concatenate(blocks, axis=-1)[:, 0], true, rate)
        scores = sisdr.summarise([windows], runner.stems)["active"]
        print(
            "SI-SDRi on the example song:", ", ".join(f"{s} {v:.1f} dB" for s, v in scores.items())
        )
    names, stems = _outputs(args, runner, iter(blocks))
    common.deliver(args, folder, names, stems, shape, scores=scores, identity=b"example")
    print("Separate a song of your own with --input=FILE")


def _separation(
    args: Namespace, runner: Runner, shape: encode.Shape, measure: stream.Measure, folder: Path
) -> Separation:
    if args.known and args.known.resolve() == folder.resolve():
        raise MsdmError(f"{folder}: the results would replace --known; choose another --output")
    seconds = shape.frames / shape.rate
    known = common.read_stems(args.known, runner.stems, seconds) if args.known else {}
    aligned = decode.align(known, shape.rate, shape[1:])
    return Separation(
        runner, runner.sampler("separate"), args.seed or 0, shape.rate, measure, aligned
    )


def _outputs(
    args: Namespace, runner: Runner, blocks: Iterator[StemBlock]
) -> tuple[Sequence[str], Iterator[StemBlock]]:
    if not (stem := args.two_stems):
        return runner.stems, blocks
    row = runner.stems.index(stem)
    pairs = (np.stack([block[row], np.delete(block, row, axis=0).sum(axis=0)]) for block in blocks)
    return (stem, f"no_{stem}"), pairs
