"""Another separator's results, as it left them on disk."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from msdm_jax import files
from msdm_jax.audio import decode
from msdm_jax.datasets.layouts import stem_files
from msdm_jax.datasets.tracks import Recording
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation.separation import Separator, Signal


def from_files(
    root: Path, tracks: Sequence[Recording], stems: Sequence[str], rate: int
) -> Separator:
    found = _find(root, tracks, stems)
    offered = [stem for stem in stems if any(stem in paths for paths in found.values())]

    def paths(track: Recording) -> list[Path]:
        for stem in offered:
            if stem not in found[track.name]:
                raise MsdmError(f"{root / track.name}: no estimate of the {stem}")
        return list(found[track.name].values())

    def read(track: Recording, mixture: Signal, length: int) -> dict[str, Signal]:
        """Each must be as long as the track, or as the part of it that is scored."""
        estimates = {}
        for stem, path in found[track.name].items():
            audio = decode.read_mono(path, rate)
            if (
                np.abs(len(audio) - np.array([length, len(mixture)])).min() > rate // 4
            ):  # Codecs pad.
                lengths = f"{len(audio) / rate:.1f} s, but the track lasts {length / rate:.1f} s"
                raise MsdmError(f"{path}: lasts {lengths}")
            estimates[stem] = decode.fit(audio, len(mixture))
        return estimates

    return Separator(str(root), {stem: [stem] for stem in offered}, read, paths)


def _find(
    root: Path, tracks: Sequence[Recording], stems: Sequence[str]
) -> dict[str, dict[str, Path]]:
    """In a folder named after the track, at any depth, or in its subfolder `mixture`."""
    folders = {
        (folder.parent if folder.name.lower() in ("mix", "mixture") else folder): named
        for folder, paths in files.walk(root)
        if (named := stem_files(paths, stems))
    }
    found = {}
    for track in tracks:
        ends = (f"/{track.name}", f"/{track.name}.stem")
        hits = [folder for folder in folders if f"/{folder.as_posix()}".endswith(ends)]
        if len(hits) > 1:
            raise MsdmError(f"{root}: both {hits[0]} and {hits[1]} hold estimates of {track.name}")
        found[track.name] = folders[hits[0]] if hits else {}
    return found
