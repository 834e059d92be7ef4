"""What each of the authors' files is a model of. The files do not say, so their paths must."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from ml_collections import ConfigDict

from msdm_jax.checkpoints.archives import File
from msdm_jax.config import MIXTURE
from msdm_jax.errors import MsdmError

# The folders of the released models.
_SEPARATION, _GENERATION = "avid-darkness-164", "glorious-star-335"
_USES = {_SEPARATION: "separation", _GENERATION: "generation and accompaniment"}
_ISDM = {
    "laced-dream-329": "bass",
    "ancient-voice-289": "drums",
    "honest-fog-332": "guitar",
    "ruby-dew-290": "piano",
}


@dataclasses.dataclass(frozen=True)
class Role:
    file: File
    target: str  # what it models if it has one channel
    folder: str = ""  # where it goes, within its model's folder
    doubt: str = ""  # why `target` may be wrong, and what to do about that
    use: str = ""  # what the authors used it for


Models = dict[str, list[Role]]  # the files of "msdm", of "isdm", or of both


def assign(found: Sequence[File], data: ConfigDict) -> Models:
    """A lone file, one file a stem, the two released MSDM files, or those with one a stem."""
    if len(found) == 1:
        return {"msdm": [_lone(found[0], data)]}
    released = [(run, file) for run in _USES for file in found if _released_as(file) == run]
    _refuse_twins(released)
    others = [file for file in found if not _released_as(file)]
    models = {
        "msdm": [
            Role(file, "", "generation" if place else "", use=_USES[run])
            for place, (run, file) in enumerate(released)
        ],
        "isdm": _one_a_stem(others, data.stems) if others else [],
    }
    return {name: roles for name, roles in models.items() if roles}


def _lone(file: File, data: ConfigDict) -> Role:
    named, use = _stem(_parts(file)[-2:], data.stems), _USES.get(_released_as(file), "")
    if data.target in (*data.stems, MIXTURE):
        differs = named not in ("", data.target)
        return Role(file, data.target, doubt=f"its path says {named}" if differs else "", use=use)
    doubt = "its path names no stem; say which with --config.data.target=STEM"
    return Role(file, named or MIXTURE, doubt="" if named else doubt, use=use)


def _one_a_stem(found: Sequence[File], stems: Sequence[str]) -> list[Role]:
    """Files whose paths name no stem take those that are left, in order."""
    shared = len(Path(os.path.commonpath([Path(*_parts(file)).parent for file in found])).parts)
    named = [(_stem(_parts(file)[shared:], stems), file) for file in found]
    _refuse_twins((stem, file) for stem, file in named if stem)
    left = [stem for stem in stems if stem not in dict(named)]
    if len(found) != len(stems):
        lack = f", and none for {', '.join(left)}" if 0 < len(left) < len(stems) else ""
        raise MsdmError(
            f"--input: give one file, or one for each of {', '.join(stems)};"
            f" found {len(found)}, such as {found[0].path}{lack}"
        )
    doubt = "its path names no stem, so it goes by the order; put the stem in its name"
    guesses = iter(left)
    targets = [stem or next(guesses) for stem, _ in named]
    return [
        Role(file, target, target, "" if stem else doubt)
        for target, (stem, file) in zip(targets, named, strict=True)
    ]


def _stem(parts: Sequence[str], stems: Sequence[str]) -> str:
    """By the innermost part of a path that is a released folder, or that names just one stem."""
    for part in map(str.lower, reversed(parts)):
        released = [stem for run, stem in _ISDM.items() if run in part and stem in stems]
        if len(hits := released or [stem for stem in stems if stem.lower() in part]) == 1:
            return hits[0]
    return ""


def _released_as(file: File) -> str:
    return next((run for run in _USES if run in "/".join(_parts(file)[-2:])), "")


def _parts(file: File) -> tuple[str, ...]:
    return Path(os.path.abspath(file.path)).parts


def _refuse_twins(claims: Iterable[tuple[str, File]]) -> None:
    seen: dict[str, File] = {}
    for name, file in claims:
        if name in seen:
            raise MsdmError(f"{file.path}: it and {seen[name].path} are both {name}; give only one")
        seen[name] = file
