"""`stem-names.txt`, in which the user says which stem a file holds."""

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
    tree = files.walk(path.parent, aliases=True)
    below = [own for folder, paths in tree for own in (folder, *paths)]
    known, rules = [*stems, *USUAL_STEMS, NONE], dict[str, str]()
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        pattern, _, said = (part.strip().strip("\"'") for part in line.rpartition("="))
        name, where = read_name(said, known), f"{path}: line {number}"
        if not (pattern and said):
            raise MsdmError(f'{where} is not like "Lead*.wav = vocals"')
        if not (groups.members(said, known) or (name and not name.title)):
            raise MsdmError(f"{where}: {said!r} is no stem; write {', '.join(stems)} or {NONE}")
        stem = name.stem if name and not groups.is_group(said) else said
        if not any(ruled(own, {pattern: stem}) for own in below):
            raise MsdmError(f"{where}: {pattern!r} matches no file in or under its folder")
        if rules.setdefault(pattern, stem) != stem:
            raise MsdmError(f"{where}: an earlier line says that {pattern!r} is {rules[pattern]}")
    return rules


def ruled(path: Path, rules: Mapping[str, str]) -> str | None:
    """Returns the stem of the first pattern that matches, with or without the extension."""
    names = [_plain(path.name), _plain(path.stem)]
    for pattern, stem in rules.items():
        if _plain(pattern) in names or fnmatch.filter(names, _plain(pattern)):
            return stem
    return None


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).lower()
