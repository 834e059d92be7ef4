"""--mode=prepare"""

import collections
import os
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

from ml_collections import ConfigDict

from msdm_jax import download
from msdm_jax.config import dataset_folder, load_config, override
from msdm_jax.datasets import layouts, store
from msdm_jax.datasets.folders import show
from msdm_jax.datasets.groups import members
from msdm_jax.datasets.prepare import prepare
from msdm_jax.datasets.sources import source_folders
from msdm_jax.datasets.tracks import Track
from msdm_jax.errors import MsdmError
from msdm_jax.files import write_text
from msdm_jax.songs.midi import render
from msdm_jax.songs.music.annotations import read_score

_SHOWN = 20


def run(args: Namespace) -> None:
    config = override(load_config(args.config or "msdm"), args.overrides)
    data, folder = config.data, dataset_folder(config)
    if args.download:
        roots = [download.dataset(args.download, folder.parent / "downloads")]
    elif not (roots := args.input):
        raise MsdmError("--mode=prepare needs an --input: a dataset's folder; or use --download")
    if len(roots) == 1 and not (data.weights or data.overdubs or source_folders(folder)):
        _prepare(roots[0], _find(roots[0], config), folder, config, data.stems)
        return
    names = [os.path.basename(os.path.abspath(root)) for root in roots]
    if (folder / store.MANIFEST).exists():
        raise MsdmError(f"{folder}: holds a dataset of one source; choose another data.name")
    if len(set(names)) < len(names):
        raise MsdmError("--input: each source is named after its folder, so those must differ")
    for root, name, found in zip(roots, names, [_find(r, config) for r in roots], strict=True):
        held = {stem for track in found.tracks for stem in track.stems}
        _prepare(root, found, folder / name, config, [s for s in data.stems if s in held])


def _prepare(
    root: Path,
    found: layouts.Collection[Track],
    folder: Path,
    config: ConfigDict,
    stems: Sequence[str],
) -> None:
    data, held = config.data, {name for track in found.tracks for name in track.stems}
    rows = [*stems, *sorted(name for name in held - set(data.stems) if members(name, data.stems))]
    stored, failures = prepare(
        found.tracks, folder, rows, data.sample_rate, lambda f: vars(read_score(f))
    )
    print(f"Prepared {root} ({found.layout}) as {folder}")
    _summarise(stored, rows, data.sample_rate)
    if data.split == "paper" and layouts.SLAKH in found.layout:
        print("The paper's split leaks: some test tracks share their MIDI with training tracks.")
    show([f"  {note}" for note in found.notes])
    skipped = list(dict.fromkeys(failures + found.skipped))
    write_text(folder / "skipped.txt", "".join(f"{line}\n" for line in skipped))
    for line in skipped[:_SHOWN]:
        print(f"  skipped {line}")
    if len(skipped) > _SHOWN:
        print(f"  and {len(skipped) - _SHOWN} more, listed in {folder / 'skipped.txt'}")


def _find(root: Path, config: ConfigDict) -> layouts.Collection[Track]:
    found: layouts.Collection[Track] = layouts.find_recordings(
        root, config.data.stems, config.data.split, grouped=True
    )
    if not found.tracks and not any("metadata.yaml" in line for line in found.skipped):
        songs = render.find_songs(root, render.Studio(**config.render))
        found = songs if songs.tracks else found
    return found.or_fail(root, config.data.stems)


def _summarise(stored: Mapping[str, Sequence[store.Entry]], rows: Sequence[str], rate: int) -> None:
    for split, tracks in stored.items():
        hours = sum(track.samples for track in tracks) / rate / 3600
        counts = {name: sum(t.levels[row] > 0 for t in tracks) for row, name in enumerate(rows)}
        counts |= collections.Counter(key for t in tracks for key, note in t.notes.items() if note)
        held = ", ".join(f"{name} {count}" for name, count in counts.items())
        print(f"  {split}: {len(tracks)} tracks, {hours:.3g} hours ({held})")
