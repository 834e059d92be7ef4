"""Reading `stem-names.txt`, in which the user says which stem a file holds."""

import fnmatch
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

from msdm_jax.datasets import groups
from msdm_jax.datasets.names import USUAL_STEMS, read_name
from msdm_jax.errors import MsdmError
from msdm_jax.storage import files
from msdm_jax.storage.text import read_text

RULES = "stem-names.txt"
NONE = "none"  # the stem of a file that the user leaves out


def read_rules(path: Path, stems: Sequence[str]) -> dict[str, str]:
    """Returns patterns with their stems. Each must match a file or folder beside or below it."""
    below = []
    for folder, paths in files.walk(path.parent, aliases=True):
        below += [folder, *paths]
    rules: dict[str, str] = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        where = f"{path}: line {number}"
        pattern, stem = _parse_rule(line, stems, where)
        if not any(stem_by_rules(candidate, {pattern: stem}) for candidate in below):
            raise MsdmError(f"{where}: {pattern!r} matches no file in or under its folder")
        earlier = rules.setdefault(pattern, stem)
        if earlier != stem:
            raise MsdmError(f"{where}: an earlier line says that {pattern!r} is {earlier}")
    return rules


def _parse_rule(line: str, stems: Sequence[str], where: str) -> tuple[str, str]:
    """Returns the pattern and the stem of a line `PATTERN = STEM`."""
    pattern, _, label = (part.strip().strip("\"'") for part in line.rpartition("="))
    if not (pattern and label):
        raise MsdmError(f'{where} is not like "Lead*.wav = vocals"')
    known = [*stems, *USUAL_STEMS, NONE]
    name = read_name(label, known)
    is_only_a_stem = name is not None and not name.title
    if not (is_only_a_stem or groups.members(label, known)):
        raise MsdmError(f"{where}: {label!r} is no stem; write {', '.join(stems)} or {NONE}")
    if name and not groups.is_group(label):
        return pattern, name.stem
    return pattern, label


def stem_by_rules(path: Path, rules: Mapping[str, str]) -> str | None:
    """Returns the stem of the first pattern that matches, with or without the extension."""
    names = [_normalize(path.name), _normalize(path.stem)]
    for pattern, stem in rules.items():
        if _normalize(pattern) in names or fnmatch.filter(names, _normalize(pattern)):
            return stem
    return None


def _normalize(name: str) -> str:
    return unicodedata.normalize("NFC", name).lower()
