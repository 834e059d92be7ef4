"""--mode=prepare"""

from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

from ml_collections import ConfigDict

from msdm_jax import download
from msdm_jax.cli.flags import one_input
from msdm_jax.config import dataset_folder, load_config, override
from msdm_jax.datasets import layouts, midi, store
from msdm_jax.datasets.prepare import prepare
from msdm_jax.datasets.tracks import Track
from msdm_jax.files import write_text

_SHOWN = 20


def run(args: Namespace) -> None:
    config = override(load_config(args.config or "msdm"), args.overrides)
    data, folder = config.data, dataset_folder(config)
    if args.download:
        root = download.dataset(args.download, folder.parent / "downloads")
    else:
        root = one_input(args, "a dataset's folder; or use --download=babyslakh")
    found = _find(root, config)
    stored, failures = prepare(found.tracks, folder, data.stems, data.sample_rate)
    print(f"Prepared {root} ({found.layout}) as {folder}")
    _summarise(stored, config)
    if data.split == "paper" and layouts.SLAKH in found.layout:
        print("The paper's split leaks: some test tracks share their MIDI with training tracks.")
    skipped = list(dict.fromkeys(failures + found.skipped))
    write_text(folder / "skipped.txt", "".join(f"{line}\n" for line in skipped))
    for line in skipped[:_SHOWN]:
        print(f"  skipped {line}")
    if len(skipped) > _SHOWN:
        print(f"  and {len(skipped) - _SHOWN} more, listed in {folder / 'skipped.txt'}")


def _find(root: Path, config: ConfigDict) -> layouts.Collection[Track]:
    found: layouts.Collection[Track] = layouts.find_recordings(
        root, config.data.stems, config.data.split
    )
    if not found.tracks and not any("metadata.yaml" in line for line in found.skipped):
        songs = midi.find_songs(root, midi.Studio(**config.render))
        found = songs if songs.tracks else found
    return found.or_fail(root, config.data.stems)


def _summarise(stored: Mapping[str, Sequence[store.Entry]], config: ConfigDict) -> None:
    for split, tracks in stored.items():
        hours = sum(track.samples for track in tracks) / config.data.sample_rate / 3600
        counts = [sum(t.levels[row] > 0 for t in tracks) for row in range(len(config.data.stems))]
        stems = ", ".join(f"{s} {n}" for s, n in zip(config.data.stems, counts, strict=True))
        print(f"  {split}: {len(tracks)} tracks, {hours:.3g} hours ({stems})")
