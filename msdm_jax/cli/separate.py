"""--mode=separate"""

import dataclasses
from argparse import Namespace
from pathlib import Path

import numpy as np

from msdm_jax import bundled
from msdm_jax.audio import decode, encode, stream
from msdm_jax.cli import common, report
from msdm_jax.cli.naming import origin, plan_outputs
from msdm_jax.datasets.folders import read_stems
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import sisdr
from msdm_jax.inference.engine import ALL, Engine
from msdm_jax.inference.separation import Separation, check_shifts
from msdm_jax.progress import progress_bar


def run(args: Namespace) -> int:
    output = common.output_folder(args)
    check_shifts(args.shifts)
    if args.two_stems and args.stems not in (None, ALL):
        raise MsdmError("--two_stems: it names the stems already, so leave out --stems")
    chosen = common.choose_model(args, "separate")
    if args.two_stems:
        chosen = chosen._replace(engine=_in_two(chosen.engine, args.two_stems))
    elif extra := [s for s in chosen.engine.denoiser.learnt if s not in chosen.engine.stems]:
        print(f"For {' and '.join(extra)} as well, add --stems=all")
    if not args.input:
        _separate_example(args, chosen, output)
        return 0
    jobs = plan_outputs(args.input, output)
    if args.known and len(jobs) > 1:
        raise MsdmError("--known: its stems belong to one song, so give one --input file")
    failures = 0
    for path, folder in jobs.items():
        try:
            _separate_file(args, chosen, path, folder)
        except (MsdmError, OSError) as error:
            report(error)
            failures += 1
    if failures and len(jobs) > 1:
        print(f"Separated {len(jobs) - failures} of {len(jobs)} files")
    return 1 if failures else 0


def _in_two(engine: Engine, stem: str) -> Engine:
    """One of the default stems is told apart from those, and any other from all of them."""
    engine = engine if stem in engine.stems else engine.choosing(ALL)
    engine.check_stems([stem])
    outputs = {stem: [stem], f"no_{stem}": [other for other in engine.stems if other != stem]}
    return dataclasses.replace(engine, outputs=outputs)


def _separate_file(args: Namespace, chosen: common.Choice, path: Path, folder: Path) -> None:
    if path.is_dir():
        raise MsdmError(f"{path}: holds no audio files")
    file = decode.probe(path)
    encode.check_format(path, args.format, encode.Shape(file.rate, file.channels, 0))
    # A first pass finds the level, and any damage, before anything is written.
    measure = stream.measure(file.blocks(), file.rate, centred=True)
    shape = encode.Shape(file.rate, file.channels, measure.frames)
    with progress_bar(path.name) as progress:
        blocks = _separation(args, chosen, shape, measure, folder).run(file.blocks(), progress)
        names = list(chosen.engine.outputs)
        tags = dict.fromkeys(names, origin(path))
        identity, song_tags = file.source.identity().hex(), file.tags()
        common.deliver(args, folder, names, blocks, shape, tags, None, identity, song_tags)


def _separate_example(args: Namespace, chosen: common.Choice, output: Path) -> None:
    name, truth, rate = bundled.example_for(chosen.engine.config.data.name)
    folder, sampler = output / name, chosen.sampler
    mixture = np.sum(list(truth.values()), axis=0)[None]
    shape, measure = encode.Shape(rate, *mixture.shape), stream.measure([mixture], rate)
    with progress_bar(name) as progress:
        blocks = list(_separation(args, chosen, shape, measure, folder).run([mixture], progress))
    count = sampler.evaluations()
    method = f"the {args.preset} preset" if args.preset else f"the {sampler.posterior} sampler"
    print(f"Separated with {method}: {count} network evaluation{'s' * (count != 1)} a chunk")
    scores, engine = {}, chosen.engine
    names = list(engine.outputs)
    if set(engine.stems) >= set(truth):
        true = engine.merge(np.stack([truth.get(stem, 0 * mixture[0]) for stem in engine.stems]))
        windows = sisdr.score_windows(np.concatenate(blocks, axis=-1)[:, 0], true, rate)
        scores = sisdr.summarise([windows], names)["active"]
        if heard := [f"{s} {v:.1f} dB" for s, v in scores.items() if not np.isnan(v)]:
            print("SI-SDRi on the example song:", ", ".join(heard))
    common.deliver(args, folder, names, blocks, shape, scores=scores, origin=name)
    print("Separate a song of your own with --input=FILE")


def _separation(
    args: Namespace,
    chosen: common.Choice,
    shape: encode.Shape,
    measure: stream.Measure,
    folder: Path,
) -> Separation:
    if args.known and args.known.resolve() == folder.resolve():
        raise MsdmError(f"{folder}: the results would replace --known; choose another --output")
    seconds = shape.frames / shape.rate
    known = read_stems(args.known, chosen.engine.stems, seconds) if args.known else {}
    aligned = decode.align(known, shape.rate, shape[1:])
    engine, sampler, seed = chosen.engine, chosen.sampler, args.seed or 0
    return Separation(engine, sampler, seed, shape.rate, measure, aligned, args.shifts)
