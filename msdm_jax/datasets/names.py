"""Reading the stem from a file's name, such as `01 Bass`, `guitar 2` or `song_(Drums)_model`."""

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
    """What a file's name says about its sound."""

    stem: str  # which may be one that is not in use
    title: Words = ()  # what else it says, such as its song
    piece: bool = False  # whether it is one drum or microphone of a kit
    whole: bool = False  # whether it names all of its stem, and no part of it
    bus: bool = False  # whether it is said to be the sum of its stem's other files

    def holds(self, other: "Name") -> bool:
        """Returns whether a file of this name already has the sound of the other in it."""
        if self.stem != other.stem:
            return False
        return (self.bus and not other.bus) or (self.whole and other.piece)


class SidedName(NamedTuple):
    """A name that may be that of one half of a stereo pair."""

    base: Words  # without the track number and the side
    side: int | None  # 0 for left and 1 for right


def read_name(name: str, stems: Sequence[str]) -> Name | None:
    """Returns what a file's name says, or None if it names no stem.

    The stem must end the name, or a part of it in brackets or between dashes. So `Piano Man - Bass`
    is a bass, and `Piano Man`, `Bass Clarinet` and `No Vocals` are nothing.
    """
    aliases = _aliases(stems)
    # Ultimate Vocal Remover writes SONG_(STEM)_MODEL, and a model's name may hold any word.
    labelled = re.fullmatch(r"(.*)_\(([^()]+)\)(_.*)?", name)
    if labelled:
        found = _read_part(words(labelled[2]), aliases)
        return found._replace(title=words(labelled[1])) if found else None
    parts = [words(part) for part in re.split(r"[()\[\]]|\s[-\u2013]\s", name)]
    for index, part in reversed(list(enumerate(parts))):
        if not part:
            continue
        before = sum(parts[:index], ())
        after = sum(parts[index + 1 :], ())
        title_after = _strip_details(after)
        details_after = after[len(title_after) :]
        found = _read_part(part + details_after, aliases)
        if found:
            return found._replace(title=(before + found.title) or title_after)
        if _denies_stem(part, aliases):
            break
    return None


def read_side(name: str) -> SidedName:
    """Splits the last word for left or right off a name, and drops its track number."""
    part = tuple(itertools.dropwhile(str.isdecimal, words(name)))
    for index, word in reversed(list(enumerate(part))):
        if word in _SIDES:
            return SidedName(part[:index] + part[index + 1 :], _SIDES[word])
    return SidedName(part, None)


def is_mixture(name: str) -> bool:
    """Returns whether a name is that of a song's mixture, or of one of its channels."""
    return " ".join(read_side(name).base) in _MIXTURES


def words(name: str) -> Words:
    """Splits a name into words in lower case, so that `01_LeadVox2` is 01, lead, vox and 2."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", name)
    return tuple(re.findall(r"\d+|[^\W\d_]+|[&+]", spaced.lower()))


def _aliases(stems: Sequence[str]) -> dict[Words, str]:
    """Returns the stem that each alias means. The names in `stems` override the usual ones."""
    aliases = {}
    for stem, spellings in _ALIASES.items():
        for spelling in spellings.split(", "):
            aliases[words(spelling)] = stem
    for stem in stems:
        usual = aliases.get(words(stem))
        if usual and usual not in stems and words(stem)[0].rstrip("s") == usual.rstrip("s"):
            # A stem called "vocal" takes over all the aliases of "vocals".
            aliases = {alias: stem if meant == usual else meant for alias, meant in aliases.items()}
        singular = re.sub("(?<!s)s$", "", stem)
        aliases[words(singular)] = stem
        aliases[words(f"{stem}s")] = stem
    for stem in stems:
        aliases[words(stem)] = stem
    return aliases


def _read_part(part: Words, aliases: dict[Words, str]) -> Name | None:
    """Finds the last and longest alias in `part` that only details follow."""
    earliest_end = max(len(_strip_details(part)), 1)
    for end in range(len(part), earliest_end - 1, -1):
        for start in range(end):
            if aliases.get(part[start:end]):
                return _name_around(part, start, end, aliases)
    return None


def _name_around(part: Words, start: int, end: int, aliases: dict[Words, str]) -> Name | None:
    """Reads the words around the alias `part[start:end]`. The word before may rule it out."""
    stem = aliases[part[start:end]]
    title = _strip_details(part[:start], at_end=False)
    if title:
        is_denied = title[-1] in _DENIALS
        follows_another_stem = aliases.get(title[-1:], stem) != stem
        if is_denied or follows_another_stem:
            return None
    other_words = part[len(title) : start] + part[end:]
    details = {word for word in other_words if word.isalpha()}
    piece = part[end - 1] in _KIT.split(", ") or bool(details & _MICROPHONES)
    whole = not piece and details <= _NEUTRAL
    bus = whole and bool(details & set(_BUSES))
    return Name(stem, title, piece=piece and stem == "drums", whole=whole, bus=bus)


def _denies_stem(part: Words, aliases: dict[Words, str]) -> bool:
    """Returns whether a part is like `Instrumental` or `No Drums`, so the file is no one stem."""
    if set(part) & {"instrumental", "karaoke"}:
        return True
    ends_with_stem = _strip_details(part)[-1:] in aliases
    return ends_with_stem and bool(set(part) & set(_DENIALS))


def _strip_details(part: Words, at_end: bool = True) -> Words:
    """Drops the last words while they are details. At a name's end, numbers and "bus" are too."""
    details = _DETAILS.split() + (_BUSES if at_end else [])
    while part and (part[-1] in details or (at_end and part[-1].isdecimal())):
        part = part[:-1]
    return part
