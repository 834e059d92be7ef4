"""What the modes that use a model share: choosing it, and delivering its results."""

from argparse import Namespace
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from msdm_jax import bundled
from msdm_jax.audio import encode
from msdm_jax.checkpoints import store
from msdm_jax.cli.flags import one_input
from msdm_jax.config import EACH, TASKS, load_config, override, restore_config
from msdm_jax.datasets.folders import open_stems
from msdm_jax.datasets.stems import Stem, together
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError, warn
from msdm_jax.inference import loading
from msdm_jax.inference.composition import Composition, check_length
from msdm_jax.inference.engine import Engine
from msdm_jax.reports.result_page import write_result_page
from msdm_jax.storage import outputs, usercode


class Choice(NamedTuple):
    engine: Engine
    sampler: Sampler
    changes: dict[str, object]  # the sampler's settings that flags gave


def choose_model(args: Namespace, task: str) -> Choice:
    """The sampler is the checkpoint's, then --config's, then --preset, with --config.KEY on top."""
    network = usercode.named(args.network, "--network")
    engine = loading.load_engine(choose_checkpoints(args), network).choosing(args.stems)
    section = engine.section(task)
    settings = engine.config[section]
    changes = {key: settings[key] for key in settings if f"{section}.{key}" in args.overrides}
    sampler = engine.sampler(task, args.preset or None, **changes)
    for warning in engine.separation_warnings(sampler) if task == "separate" else ():
        warn(warning)
    return Choice(engine, sampler, changes)


def choose_checkpoints(args: Namespace) -> list[store.Checkpoint]:
    """--config and its flags set how a model samples. Its network and data stay its own."""
    named = override(load_config(args.config), args.overrides) if args.config else None
    paths = args.checkpoint or ([args.workdir] if args.workdir else [])
    if named and not paths:
        paths = [trained_by(args.config, Path(named.workdir))]
    checkpoints = loading.find_checkpoints(paths)
    if named and named.data.target == EACH and len(checkpoints) < len(named.data.stems):
        missing = set(named.data.stems) - {c.config.data.target for c in checkpoints}
        raise MsdmError(f"{paths[0]}: ISDM has no checkpoint for {', '.join(sorted(missing))}")
    config = checkpoints[0].config
    wanted = named or override(restore_config(config.to_dict()), args.overrides)
    config.update({section: wanted[section] for section in (*TASKS, "inference")})
    return checkpoints


def trained_by(config: str, workdir: Path) -> Path:
    """Returns a config's workdir, or the shipped stand-in until that holds a checkpoint."""
    if any(workdir.glob(f"**/{store.MANIFEST}")):
        return workdir
    if (shipped := bundled.stand_in(workdir)) and shipped.is_dir():
        print(f"{workdir} has no checkpoint yet, so {config} uses the weights that ship with it")
        return shipped
    raise MsdmError(
        f"{workdir}: {config} has no checkpoint yet. Make one with --mode=train or"
        " --mode=import --input=FILE.ckpt, or leave out --config to use the bundled model"
    )


def choose_composition(args: Namespace, task: str) -> Composition:
    engine, sampler, _ = choose_model(args, task)

    def announce(song: int, summary: str) -> None:
        tqdm.write(f"{f'Song {song:03d}' if task == 'generate' else 'Following'}: {summary}")

    return Composition(engine, sampler, args.seed or 0, args.controls, announce)


def open_song(
    args: Namespace, task: str
) -> tuple[Path, Composition, dict[str, Stem], encode.Shape]:
    """Returns where the result goes, the model, and the stems in --input with their shape."""
    source = one_input(args, "a folder of files such as drums.wav")
    folder = output_folder(args) / source.resolve().name
    if folder.resolve() == source.resolve():
        raise MsdmError(f"{folder}: the results would replace the input; choose another --output")
    composition = choose_composition(args, task)
    stems = open_stems(source, composition.engine.denoiser.learnt)
    rate, channels = max(s.rate for s in stems.values()), max(s.channels for s in stems.values())
    check_length(round(rate * max(stem.seconds for stem in stems.values())), rate)
    encode.check_format(source, args.format, encode.Shape(rate, channels, 0))
    frames = sum(block.shape[-1] for block in together(stems))  # Headers are not always right.
    check_length(frames, rate)
    return folder, composition, stems, encode.Shape(rate, channels, frames)


def output_folder(args: Namespace) -> Path:
    output = args.output or Path("output")
    if output.exists() and not output.is_dir():
        raise MsdmError(f"{output}: --output must be a folder, and this is a file")
    return output


def deliver(
    args: Namespace,
    folder: Path,
    names: Sequence[str],
    blocks: encode.Blocks,
    shape: encode.Shape,
    origin: str = "",
    scores: Mapping[str, float] | None = None,
    given: Collection[str] = (),
    tags: Mapping[str, str] | None = None,
) -> None:
    """Writes stems, and with --page their page, as one result."""
    with outputs.result(folder, origin) as made:
        paths, gain = encode.write_stems(made.draft, names, blocks, shape, args.format, given, tags)
        page = write_result_page(made.draft, paths, scores or {}) if args.page else None
    note = f" (all {-20 * np.log10(gain):.1f} dB quieter, so as not to clip)" if gain < 1 else ""
    tqdm.write(f"Wrote {', '.join(path.name for path in paths.values())} in {made.folder}{note}")
    if page:
        tqdm.write(f"Listen at {made.folder / page.name}")


def deliver_with_mixture(
    args: Namespace,
    folder: Path,
    names: Sequence[str],
    blocks: encode.Blocks,
    shape: encode.Shape,
    given: Collection[str] = (),
) -> None:
    mixed = (np.concatenate([block, block.sum(axis=0, keepdims=True)]) for block in blocks)
    deliver(args, folder, [*names, "mixture"], mixed, shape, given=given)
