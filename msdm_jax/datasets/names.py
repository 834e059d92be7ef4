"""The stem that a file is named after: `Vocal`, `01 Bass`, `guitar 2` or `song_(Drums)_model`."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

Words = tuple[str, ...]

_KIT = "kick, snare, hat, hats, hihat, hihats, tom, toms, overhead, overheads, cymbal, cymbals"
_ALIASES = {
    "bass": "bass, bass guitar, bass gtr",
    "drums": f"drums, drum, drum kit, drumkit, drum set, drumset, bass drum, {_KIT}",
    "guitar": "guitar, guitars, gtr, gtrs",
    "piano": "piano, pianos, pno",
    "vocals": "vocals, vocal, voice, voices, vox, voc, bgv, bgvs, acapella",
    "other": "other, others",
}
# Words that tell apart the parts of one stem, where any others would be the title of a song.
_DETAILS = (
    "lead rhythm solo main backing back bg harmony double dbl dt acoustic ac electric elec clean"
    " dist distorted di amp mic dry wet left right l r in out top bottom up down hi high lo low"
    " room take track stem part only isolated grand synth sub male female"
)
_BUSES = ["bus", "buss", "sum", "group", "submix"]
_SIDES = {"l": 0, "left": 0, "r": 1, "right": 1}
_NEUTRAL = {*_SIDES, *_BUSES, "track", "stem", "only", "isolated"}  # which name no part of a stem
_MICROPHONES = {"room", "mic", "top", "bottom"}
USUAL_STEMS = tuple(_ALIASES)
_DENIALS = ("no", "non", "not", "without", "minus", "and", "&", "+")
_MIXTURES = ("mix", "mixture")


class Name(NamedTuple):
    stem: str  # which may be one that is not in use
    title: Words = ()  # what else it says, such as its song
    piece: bool = False  # whether it is one drum or microphone of a kit
    whole: bool = False  # whether it names all of its stem, and no part of it
    bus: bool = False  # whether it is said to be the sum of its stem's other files

    def holds(self, other: "Name") -> bool:
        """Whether a file of this name already has the sound of the other in it."""
        return self.stem == other.stem and (self.bus > other.bus or (self.whole and other.piece))


def read_name(name: str, stems: Sequence[str]) -> Name | None:
    """The stem must end the name, or a part of it in brackets or between dashes.

    So `Piano Man - Bass` is a bass, and `Piano Man`, `Bass Clarinet` and `No Vocals` are nothing.
    """
    known = {words(a): stem for stem, aliases in _ALIASES.items() for a in aliases.split(", ")}
    for stem in stems:
        usual = known.get(words(stem))
        if usual and usual not in stems and words(stem)[0].rstrip("s") == usual.rstrip("s"):
            known = {alias: stem if own == usual else own for alias, own in known.items()}
        known |= {words(re.sub("(?<!s)s$", "", stem)): stem, words(f"{stem}s"): stem}
    known |= {words(stem): stem for stem in stems}
    # Ultimate Vocal Remover writes SONG_(STEM)_MODEL, and a model's name may hold any word.
    if labelled := re.fullmatch(r"(.*)_\(([^()]+)\)(_.*)?", name):
        found = _read_part(words(labelled[2]), known)
        return found and found._replace(title=words(labelled[1]))
    parts = [words(part) for part in re.split(r"[()\[\]]|\s[-\u2013]\s", name)]
    for index, part in reversed(list(enumerate(parts))):
        before, after = sum(parts[:index], ()), sum(parts[index + 1 :], ())
        if found := _read_part(part + after[len(_trimmed(after)) :] if part else (), known):
            return found._replace(title=before + found.title or _trimmed(after))
        if set(part) & {"instrumental", "karaoke"} or (
            set(part) & set(_DENIALS) and _ends(part, known)
        ):
            break
    return None


def read_side(name: str) -> tuple[Words, int | None]:
    """Returns a name without its track number and its side, and 0 for left or 1 for right."""
    part = tuple(itertools.dropwhile(str.isdecimal, words(name)))
    for index, word in reversed(list(enumerate(part))):
        if word in _SIDES:
            return part[:index] + part[index + 1 :], _SIDES[word]
    return part, None


def is_mixture(name: str) -> bool:
    return " ".join(read_side(name)[0]) in _MIXTURES


def words(name: str) -> Words:
    """`01_LeadVox2` is 01, lead, vox and 2."""
    return tuple(
        re.findall(r"\d+|[^\W\d_]+|[&+]", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    )


def _read_part(part: Words, known: dict[Words, str]) -> Name | None:
    for end in range(len(part), max(len(_trimmed(part)), 1) - 1, -1):
        for start in range(end):
            if stem := known.get(part[start:end]):
                title = _trimmed(part[:start], end=False)
                if title and (title[-1] in _DENIALS or known.get(title[-1:], stem) != stem):
                    return None
                details = {word for word in part[len(title) : start] + part[end:] if word.isalpha()}
                piece = part[end - 1] in _KIT.split(", ") or bool(details & _MICROPHONES)
                whole = not piece and details <= _NEUTRAL
                bus = whole and bool(details & set(_BUSES))
                return Name(stem, title, piece and stem == "drums", whole, bus)
    return None


def _ends(part: Words, known: dict[Words, str]) -> bool:
    return _trimmed(part)[-1:] in known


def _trimmed(part: Words, end: bool = True) -> Words:
    """Drops the last words while they are details, or at a name's `end`, numbers or "bus"."""
    details = _DETAILS.split() + (_BUSES if end else [])
    while part and (part[-1] in details or (end and part[-1].isdecimal())):
        part = part[:-1]
    return part
