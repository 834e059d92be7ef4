"""What each of the authors' files is a model of. The files do not say, so their paths must."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ml_collections import ConfigDict

from msdm_jax.config import MIXTURE
from msdm_jax.errors import MsdmError

# The folders of the released models.
_MSDM = {"avid-darkness-164": "separation", "glorious-star-335": "generation"}
_ISDM = {
    "laced-dream-329": "bass",
    "ancient-voice-289": "drums",
    "honest-fog-332": "guitar",
    "ruby-dew-290": "piano",
}


class Role(NamedTuple):
    file: Path
    model: str = "msdm"  # or "isdm"
    folder: str = ""  # where it goes, within its model's folder
    target: str = ""  # what it models if it has one channel
    use: str = ""  # what the authors used it for


def assign(found: Sequence[Path], data: ConfigDict) -> list[Role]:
    """Takes a lone file, one file a stem, the two released MSDM files, or those with one a stem."""
    if len(found) == 1:
        targets = (*data.stems, MIXTURE)
        target = data.target if data.target in targets else _named(found[0], -2, targets)
        return [Role(found[0], target=target, use=_use(found[0]))]
    joint = [(use, file) for use in _MSDM.values() for file in found if _use(file) == use]
    roles = [
        Role(file, folder=use if use != joint[0][0] else "", use=use) for use, file in joint
    ] + _one_a_stem([file for file in found if not _use(file)], data.stems)
    seen: dict[str, Path] = {}
    for role in roles:
        if (twin := seen.setdefault(name := role.use or role.target, role.file)) != role.file:
            raise MsdmError(f"{role.file}: it and {twin} are both {name}; give only one")
    if 0 < len(left := [stem for stem in data.stems if stem not in seen]) < len(data.stems):
        raise MsdmError(f"--input: give one file, or one a stem; found none for {', '.join(left)}")
    return roles


def _one_a_stem(found: Sequence[Path], stems: Sequence[str]) -> list[Role]:
    """Passes over the folders that all the files share, since those cannot tell them apart."""
    shared = os.path.commonpath([os.path.dirname(os.path.abspath(file)) for file in found] or ["/"])
    named = {file: _named(file, len(Path(shared).parts), stems) for file in found}
    for file in (file for file in found if not named[file]):
        raise MsdmError(
            f"{file}: its path names none of {', '.join(stems)}; give one file, or put each"
            " file's stem in its name"
        )
    return [Role(file, "isdm", stem, stem) for file, stem in named.items()]


def _named(file: Path, start: int, stems: Sequence[str]) -> str:
    """Goes by the innermost part of the path that is a released folder, or names just one stem."""
    for part in map(str.lower, reversed(Path(os.path.abspath(file)).parts[start:])):
        released = [stem for run, stem in _ISDM.items() if run in part and stem in stems]
        if len(hits := released or [stem for stem in stems if stem.lower() in part]) == 1:
            return hits[0]
    return ""


def _use(file: Path) -> str:
    tail = "/".join(Path(os.path.abspath(file)).parts[-2:])
    return next((use for run, use in _MSDM.items() if run in tail), "")
