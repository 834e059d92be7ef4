"""`--mode=prepare` makes a training dataset from folders of stems or MIDI files."""

import collections
import dataclasses
import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from msdm_jax.config import dataset_folder, load_config, override
from msdm_jax.datasets import layouts, store
from msdm_jax.datasets.groups import members
from msdm_jax.datasets.prepare import Input, prepare
from msdm_jax.datasets.releases import SLAKH
from msdm_jax.datasets.sorting import show
from msdm_jax.datasets.sources import source_folders
from msdm_jax.datasets.tracks import SPLITS, Collection, Track
from msdm_jax.errors import MsdmError
from msdm_jax.storage import download
from msdm_jax.storage.files import write_text

_SKIPPED = "skipped.txt"


def run(args: Namespace) -> None:
    config = override(load_config(args.config or "msdm"), args.overrides)
    if args.download:
        roots = [download.dataset(args.download, dataset_folder(config).parent / "downloads")]
    elif args.input:
        roots = args.input
    else:
        raise MsdmError("--mode=prepare needs an --input: a dataset's folder; or use --download")
    prepare_folders(roots, config)


def prepare_folders(roots: Sequence[Path], config: ConfigDict) -> None:
    """Prepares the config's dataset, with a source for each folder if there are several."""
    dataset = dataset_folder(config)
    places = zip(roots, _folders(roots, config), strict=True)
    inputs = [_input(_find(root, config), folder, config) for root, folder in places]
    failures = prepare(dataset, inputs, _read_notes)
    for root, (found, folder, _) in zip(roots, inputs, strict=True):
        _report(root, found, folder, config, failures.pop(folder))
    for folder, leaks in failures.items():
        _report_earlier_source(folder, leaks)


def _folders(roots: Sequence[Path], config: ConfigDict) -> list[Path]:
    """Returns where each input is stored: in the dataset's own folder, or as a source in it."""
    dataset = dataset_folder(config)
    has_sources = config.data.weights or config.data.overdubs or source_folders(dataset)
    if len(roots) == 1 and not has_sources:
        return [dataset]
    names = [os.path.basename(os.path.abspath(root)) for root in roots]
    if store.is_finished(dataset):
        raise MsdmError(f"{dataset}: holds a dataset of one source; choose another data.name")
    if len(set(names)) < len(names):
        raise MsdmError("--input: each source is named after its folder, so those must differ")
    return [dataset / name for name in names]


def _find(root: Path, config: ConfigDict) -> Collection[Track]:
    """Returns the recordings under `root`, or its MIDI songs unless it is a damaged Slakh."""
    found = layouts.find_recordings(root, config.data.stems, config.data.split, grouped=True)
    damaged_slakh = any("metadata.yaml" in line for line in found.skipped)
    if not found.tracks and not damaged_slakh:
        songs = _songs_to_render(root, config)
        if songs.tracks:
            return songs
    return found.or_fail(root, config.data.stems)


def _input(found: Collection[Track], folder: Path, config: ConfigDict) -> Input:
    """Chooses the stems and the groups that a dataset, or one source of it, stores."""
    data = config.data
    present = {name for track in found.tracks for name in track.stems}
    stems = list(data.stems)
    if folder != dataset_folder(config):  # A source stores only the stems that it has.
        stems = [stem for stem in stems if stem in present]
    groups = sorted(name for name in present - set(data.stems) if members(name, data.stems))
    return Input(found, folder, store.Form(stems + groups, data.sample_rate, data.channels))


def _report(
    root: Path, found: Collection[Track], folder: Path, config: ConfigDict, failures: list[str]
) -> None:
    """Prints what was stored and what was skipped, and lists the latter in `skipped.txt`."""
    print(f"Prepared {root} ({found.layout}) as {folder}")
    too_loud = []
    for name in SPLITS:
        split = store.Split(folder, name)
        too_loud += [f"{track}: {fault}" for track, fault in split.too_loud.items()]
        if split.tracks:
            print(f"  {name}: {_summary(split)}")
    has_stereo = any(track.is_stereo() for track in found.tracks)
    if has_stereo and config.data.channels == 1:
        print("  Stereo was mixed down to mono; --config.data.channels=2 keeps it.")
    if not has_stereo and config.data.channels == 2:
        print("  Every stem is mono, so it is stored alike in both channels.")
    if config.data.split == "paper" and SLAKH in found.layout:
        print("The paper's split leaks: some test tracks share their MIDI with training tracks.")
    show([f"  {note}" for note in found.notes])

    skipped = list(dict.fromkeys(failures + too_loud + found.skipped))
    listing = folder / _SKIPPED
    write_text(listing, "".join(f"{line}\n" for line in skipped))
    show([f"  skipped {line}" for line in skipped], f", listed in {listing}")


def _report_earlier_source(folder: Path, leaks: list[str]) -> None:
    """Prints the tracks that an earlier source no longer trains on, and adds them to its list."""
    print(f"Took songs out of the training split of {folder}")
    listing = folder / _SKIPPED
    with listing.open("a", encoding="utf-8", errors="replace") as file:
        file.writelines(f"{line}\n" for line in leaks)
    show([f"  skipped {line}" for line in leaks], f", listed in {listing}")


def _summary(split: store.Split) -> str:
    """Returns a split's size, and how many of its tracks have each stem and each annotation."""
    tracks = split.tracks
    hours = sum(track.samples for track in tracks) / split.sample_rate / 3600
    sounding = np.count_nonzero([track.levels for track in tracks], axis=0)
    counts = dict(zip(split.stems, sounding, strict=True))
    counts |= collections.Counter(key for track in tracks for key in track.notes)
    counts |= collections.Counter("condition" for track in tracks if track.condition)
    contents = ", ".join(f"{key} {count}" for key, count in counts.items())
    return f"{len(tracks)} tracks, {hours:.3g} hours ({contents})"


def _read_notes(folder: Path) -> dict[str, Any]:
    """Returns what a track's folder says of its music, for a prepared dataset to keep."""
    from msdm_jax.songs.music.annotations import read_score

    score = dataclasses.asdict(read_score(folder))
    return {name: rows for name, rows in score.items() if rows}


def _songs_to_render(root: Path, config: ConfigDict) -> Collection:
    """Returns the MIDI files under a folder, as tracks that are rendered when they are read."""
    from msdm_jax.songs.midi import render

    return render.find_songs(root, render.Studio(**config.render))
