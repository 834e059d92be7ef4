"""What the modes that use a model share: choosing it, and writing its results."""

from argparse import Namespace
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict
from tqdm import tqdm

from msdm_jax import bundled
from msdm_jax.audio import encode
from msdm_jax.checkpoints import store
from msdm_jax.cli import flags
from msdm_jax.config import EACH, TASKS, flatten, load_config, override, restore_config
from msdm_jax.datasets.folders import open_stems
from msdm_jax.datasets.stems import Stem, together
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError, warn
from msdm_jax.inference import loading
from msdm_jax.inference.composition import Composition, check_length
from msdm_jax.inference.engine import Engine
from msdm_jax.reports.result_page import NO_EXTRAS, Extras, write_result_page
from msdm_jax.storage import outputs, usercode


class Choice(NamedTuple):
    """The model and the sampler that the flags chose."""

    engine: Engine
    sampler: Sampler
    changes: dict[str, object]  # the sampler's settings that flags gave


class InputSong(NamedTuple):
    """The stems in --input, with the model that will work on them."""

    output: Path  # the folder that the result goes to
    composition: Composition
    stems: dict[str, Stem]
    shape: encode.Shape


def choose_model(
    args: Namespace, task: str, default_preset: Callable[[Engine], str] | None = None
) -> Choice:
    """Returns the model and the sampler for a task.

    The sampler's settings come from the checkpoint, then --config, then --preset, then
    --config.KEY. Each overrides those before it. A `default_preset` stands in for --preset.
    """
    engine = choose_engine(args)
    section = engine.section(task)
    if not flags.MODES[args.mode].every_task:
        other_sections = [f"config.{other}.*" for other in TASKS if other != section]
        flags.refuse(args, other_sections, f"this task, which takes --config.{section}.KEY")
    settings = engine.config[section]
    changes = {key: settings[key] for key in settings if f"{section}.{key}" in args.overrides}
    preset = args.preset or (default_preset(engine) if default_preset else None)
    sampler = engine.sampler(task, preset, **changes)
    if task == "separate":
        for warning in engine.separation_warnings(sampler):
            warn(warning)
    return Choice(engine, sampler, changes)


def choose_engine(args: Namespace) -> Engine:
    """Returns the model that the flags name, with their stems and their condition."""
    network = usercode.named(args.network, "--network")
    engine = loading.load_engine(choose_checkpoints(args), network)
    return engine.choosing(args.stems).conditioned(args.condition)


def choose_checkpoints(args: Namespace) -> list[store.Checkpoint]:
    """Returns the checkpoints that the flags name, with the flags' sampling settings.

    --config and --config.KEY set how a model samples. They never change its network or data.
    """
    requested = None
    if args.config:
        requested = override(load_config(args.config), args.overrides)

    paths = args.checkpoint
    if not paths and args.workdir:
        paths = [args.workdir]
    if not paths and requested:
        paths = [trained_by(args.config, Path(requested.workdir))]
    checkpoints = loading.find_checkpoints(paths)

    if requested and requested.data.target == EACH and len(checkpoints) < len(requested.data.stems):
        found = {checkpoint.config.data.target for checkpoint in checkpoints}
        missing = sorted(set(requested.data.stems) - found)
        raise MsdmError(f"{paths[0]}: ISDM has no checkpoint for {', '.join(missing)}")

    config = checkpoints[0].config
    if not requested:
        requested = override(restore_config(config.to_dict()), args.overrides)
    _check_restated(args, requested, config)
    config.update({section: requested[section] for section in (*TASKS, "inference")})
    return checkpoints


def _check_restated(args: Namespace, requested: ConfigDict, stored: ConfigDict) -> None:
    """Refuses a --config.KEY that would change what training has fixed.

    One that agrees with the checkpoint is fine, so the flags that trained a model can also run it.
    """
    requested_values = dict(flatten(requested.to_dict()))
    stored_values = dict(flatten(stored.to_dict()))
    for key in args.overrides:
        if key not in stored_values or flags.reads(args.mode, f"config.{key}"):
            continue
        if requested_values[key] != stored_values[key]:
            raise MsdmError(
                f"--config.{key}: the checkpoint has {stored_values[key]!r},"
                f" and --mode={args.mode} cannot change that"
            )


def trained_by(config: str, workdir: Path) -> Path:
    """Returns a config's workdir, or the shipped stand-in until that holds a checkpoint."""
    if any(workdir.glob(f"**/{store.MANIFEST}")):
        return workdir
    shipped = bundled.stand_in(workdir)
    if shipped and shipped.is_dir():
        print(f"{workdir} has no checkpoint yet, so {config} uses the weights that ship with it")
        return shipped
    raise MsdmError(
        f"{workdir}: {config} has no checkpoint yet. Make one with --mode=train or"
        " --mode=import --input=FILE.ckpt, or leave out --config to use the bundled model"
    )


def choose_composition(args: Namespace, task: str) -> Composition:
    """Returns the model, sampler, seed and musical controls for a task that makes new music."""
    choice = choose_model(args, task)

    def announce(song: int, summary: str) -> None:
        label = f"Song {song:03d}" if task == "generate" else "Following"
        tqdm.write(f"{label}: {summary}")

    return Composition(choice.engine, choice.sampler, args.seed or 0, args.controls, announce)


def open_song(args: Namespace, task: str) -> InputSong:
    """Loads the model, and opens and checks the stems in --input."""
    source = flags.one_input(args, "a folder of files such as drums.wav")
    folder = output_folder(args) / source.resolve().name
    if folder.resolve() == source.resolve():
        raise MsdmError(f"{folder}: the results would replace the input; choose another --output")

    composition = choose_composition(args, task)
    stems = open_stems(source, composition.engine.denoiser.learnt)
    rate = max(stem.rate for stem in stems.values())
    channels = max(stem.channels for stem in stems.values())
    seconds = max(stem.seconds for stem in stems.values())
    check_length(round(rate * seconds), rate)
    encode.check_format(source, args.format, encode.Shape(rate, channels, 0))

    frames = sum(block.shape[-1] for block in together(stems))  # Headers are not always right.
    check_length(frames, rate)
    return InputSong(folder, composition, stems, encode.Shape(rate, channels, frames))


def output_folder(args: Namespace) -> Path:
    """Returns the folder that --output names. It need not exist yet."""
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
    label: str = "",
    scores: Mapping[str, float] | None = None,
    given: Collection[str] = (),
    tags: Mapping[str, str] | None = None,
    extras: Extras = NO_EXTRAS,
) -> None:
    """Writes stems, and with --page their page, as one result.

    In each block, the stems of each of `extras.folders` follow the result's own.
    """
    with outputs.result(folder, label=label) as result:
        paths, gain = encode.write_stems(
            result.draft, names, blocks, shape, args.format, given, tags, extras.folders
        )
        page = write_result_page(result.draft, paths, scores or {}, extras) if args.page else None
    written = ", ".join(path.name for path in paths.values())
    note = ""
    if gain < 1:
        note = f" (all {-20 * np.log10(gain):.1f} dB quieter, so as not to clip)"
    tqdm.write(f"Wrote {written} in {result.folder}{note}")
    if extras.draws:
        first = result.folder / extras.draw_folders[0]
        tqdm.write(f"Those are the mean of {extras.draws} draws, of which the first is in {first}")
    if page:
        tqdm.write(f"Listen at {result.folder / page.name}")


def deliver_with_mixture(
    args: Namespace,
    folder: Path,
    names: Sequence[str],
    blocks: encode.Blocks,
    shape: encode.Shape,
    given: Collection[str] = (),
) -> None:
    """Writes stems as `deliver` does, and their sum as the mixture."""
    mixed = (np.concatenate([block, block.sum(axis=0, keepdims=True)]) for block in blocks)
    deliver(args, folder, [*names, "mixture"], mixed, shape, given=given)
