"""--mode=prepare"""

import collections
import os
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

from ml_collections import ConfigDict

from msdm_jax import download, families
from msdm_jax.config import dataset_folder, load_config, override
from msdm_jax.datasets import layouts, store
from msdm_jax.datasets.folders import show
from msdm_jax.datasets.groups import members
from msdm_jax.datasets.prepare import prepare
from msdm_jax.datasets.sources import source_folders
from msdm_jax.datasets.tracks import Track
from msdm_jax.errors import MsdmError
from msdm_jax.files import write_text


def run(args: Namespace) -> None:
    config = override(load_config(args.config or "msdm"), args.overrides)
    if args.download:
        roots = [download.dataset(args.download, dataset_folder(config).parent / "downloads")]
    elif not (roots := args.input):
        raise MsdmError("--mode=prepare needs an --input: a dataset's folder; or use --download")
    prepare_folders(roots, config)


def prepare_folders(roots: Sequence[Path], config: ConfigDict) -> None:
    """Prepares the config's dataset, with a source for each folder if there are several."""
    data, folder = config.data, dataset_folder(config)
    if len(roots) == 1 and not (data.weights or data.overdubs or source_folders(folder)):
        found = _find(roots[0], config)
        _report(roots[0], found, folder, config, *_prepare(found, folder, config, data.stems))
        return
    names = [os.path.basename(os.path.abspath(root)) for root in roots]
    if (folder / store.MANIFEST).exists():
        raise MsdmError(f"{folder}: holds a dataset of one source; choose another data.name")
    if len(set(names)) < len(names):
        raise MsdmError("--input: each source is named after its folder, so those must differ")
    sources = {name: _find(root, config) for root, name in zip(roots, names, strict=True)}
    results = {}
    for name in [*names, *names[:-1]]:  # Again, to meet the songs that later sources hold out.
        held = {stem for track in sources[name].tracks for stem in track.stems}
        stems, others = [s for s in data.stems if s in held], [*source_folders(folder).values()]
        results[name] = _prepare(sources[name], folder / name, config, stems, others)
    for root, name in zip(roots, names, strict=True):
        _report(root, sources[name], folder / name, config, *results[name])


def _prepare(
    found: layouts.Collection[Track],
    folder: Path,
    config: ConfigDict,
    stems: Sequence[str],
    others: Sequence[Path] = (),
) -> tuple[list[str], dict[str, list[store.Entry]], list[str]]:
    """Returns the stems and groups that are stored, each split's tracks, and what was left out."""
    data, held = config.data, {name for track in found.tracks for name in track.stems}
    rows = [*stems, *sorted(name for name in held - set(data.stems) if members(name, data.stems))]
    return rows, *prepare(
        found.tracks, folder, rows, data.sample_rate, families.read_notes, others, found.drawn
    )


def _find(root: Path, config: ConfigDict) -> layouts.Collection[Track]:
    found: layouts.Collection[Track] = layouts.find_recordings(
        root, config.data.stems, config.data.split, grouped=True
    )
    if not found.tracks and not any("metadata.yaml" in line for line in found.skipped):
        songs = families.songs_to_render(root, config)
        found = songs if songs.tracks else found
    return found.or_fail(root, config.data.stems)


def _report(
    root: Path,
    found: layouts.Collection[Track],
    folder: Path,
    config: ConfigDict,
    rows: Sequence[str],
    stored: Mapping[str, Sequence[store.Entry]],
    failures: list[str],
) -> None:
    print(f"Prepared {root} ({found.layout}) as {folder}")
    for split, tracks in stored.items():
        hours = sum(track.samples for track in tracks) / config.data.sample_rate / 3600
        counts = {name: sum(t.levels[row] > 0 for t in tracks) for row, name in enumerate(rows)}
        counts |= collections.Counter(key for t in tracks for key, note in t.notes.items() if note)
        held = ", ".join(f"{name} {count}" for name, count in counts.items())
        print(f"  {split}: {len(tracks)} tracks, {hours:.3g} hours ({held})")
    if config.data.split == "paper" and layouts.SLAKH in found.layout:
        print("The paper's split leaks: some test tracks share their MIDI with training tracks.")
    show([f"  {note}" for note in found.notes])
    skipped = list(dict.fromkeys(failures + found.skipped))
    write_text(folder / "skipped.txt", "".join(f"{line}\n" for line in skipped))
    show([f"  skipped {line}" for line in skipped], f", listed in {folder / 'skipped.txt'}")
