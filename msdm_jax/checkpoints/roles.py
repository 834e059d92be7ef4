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
    """What one file is a model of, and where its checkpoint goes."""

    file: Path
    model: str = "msdm"  # or "isdm"
    folder: str = ""  # where it goes, within its model's folder
    target: str = ""  # what it models if it has one channel
    use: str = ""  # what the authors used it for


def assign(found: Sequence[Path], data: ConfigDict) -> list[Role]:
    """Returns a role for each file.

    The files may be a lone one, the two released MSDM files, one for each stem, or the released
    MSDM files together with one for each stem.
    """
    if len(found) == 1:
        file = found[0]
        targets = (*data.stems, MIXTURE)
        target = data.target if data.target in targets else _stem_in_path(file, -2, targets)
        return [Role(file, target=target, use=_released_use(file))]

    others = [file for file in found if not _released_use(file)]
    roles = _joint_roles(found) + _stem_roles(others, data.stems)
    seen: dict[str, Path] = {}
    for role in roles:
        name = role.use or role.target
        first = seen.setdefault(name, role.file)
        if first != role.file:
            raise MsdmError(f"{role.file}: it and {first} are both {name}; give only one")

    missing = [stem for stem in data.stems if stem not in seen]
    if 0 < len(missing) < len(data.stems):
        raise MsdmError(
            f"--input: give one file, or one a stem; found none for {', '.join(missing)}"
        )
    return roles


def is_released(file: Path) -> bool:
    """Returns whether a file is one of the authors' own models, which have the paper's settings."""
    return any(run in _tail(file) for run in (*_MSDM, *_ISDM))


def _joint_roles(found: Sequence[Path]) -> list[Role]:
    """Returns the roles of the released MSDM files. A second one goes in a subfolder."""
    roles: list[Role] = []
    for use in _MSDM.values():
        folder = use if roles else ""
        roles += [
            Role(file, folder=folder, use=use) for file in found if _released_use(file) == use
        ]
    return roles


def _stem_roles(found: Sequence[Path], stems: Sequence[str]) -> list[Role]:
    """Returns the roles of ISDM's files, each of which must have a stem in its path."""
    # The folders that all the files share are passed over, since they cannot tell them apart.
    folders = [os.path.dirname(os.path.abspath(file)) for file in found]
    shared = Path(os.path.commonpath(folders or ["/"]))
    roles = []
    for file in found:
        stem = _stem_in_path(file, len(shared.parts), stems)
        if not stem:
            raise MsdmError(
                f"{file}: its path names none of {', '.join(stems)}; give one file, or put each"
                " file's stem in its name"
            )
        roles.append(Role(file, model="isdm", folder=stem, target=stem))
    return roles


def _stem_in_path(file: Path, start: int, stems: Sequence[str]) -> str:
    """Returns the stem that a path names in its parts from `start` on, or "".

    It goes by the innermost part that is a released folder, or that names just one stem.
    """
    parts = Path(os.path.abspath(file)).parts[start:]
    for part in map(str.lower, reversed(parts)):
        released = [stem for run, stem in _ISDM.items() if run in part and stem in stems]
        matches = released or [stem for stem in stems if stem.lower() in part]
        if len(matches) == 1:
            return matches[0]
    return ""


def _released_use(file: Path) -> str:
    """Returns what the authors used a released MSDM file for, or "" for any other file."""
    return next((use for run, use in _MSDM.items() if run in _tail(file)), "")


def _tail(file: Path) -> str:
    """Returns a file's name, after that of its folder."""
    return "/".join(Path(os.path.abspath(file)).parts[-2:])
