"""Chord names, as musicians type them and as `.lab` files spell them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax.errors import MsdmError

NOTES = ("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
NO_CHORD = "N"

# Each quality's spellings, and its semitones above the root.
_QUALITIES = {
    " M maj": (0, 4, 7),
    "m min mi -": (0, 3, 7),
    "5": (0, 7),
    "dim o °": (0, 3, 6),
    "aug + #5": (0, 4, 8),
    "sus sus4 4": (0, 5, 7),
    "sus2 2": (0, 2, 7),
    "6 maj6 M6": (0, 4, 7, 9),
    "m6 min6 -6": (0, 3, 7, 9),
    "7 dom7": (0, 4, 7, 10),
    "maj7 M7 ma7 Δ Δ7": (0, 4, 7, 11),
    "m7 min7 mi7 -7": (0, 3, 7, 10),
    "mM7 mmaj7 minmaj7": (0, 3, 7, 11),
    "m7b5 min7b5 m7-5 -7b5 ø ø7 hdim7": (0, 3, 6, 10),
    "dim7 o7 °7": (0, 3, 6, 9),
    "7sus 7sus4": (0, 5, 7, 10),
    "7#5 aug7 +7": (0, 4, 8, 10),
    "7b5": (0, 4, 6, 10),
    "add9 add2": (0, 2, 4, 7),
    "madd9 madd2": (0, 2, 3, 7),
    "add11 add4": (0, 4, 5, 7),
    "69 6add9": (0, 2, 4, 7, 9),
    "9": (0, 2, 4, 7, 10),
    "maj9 M9 Δ9": (0, 2, 4, 7, 11),
    "m9 min9 -9": (0, 2, 3, 7, 10),
    "7b9": (0, 1, 4, 7, 10),
    "7#9": (0, 3, 4, 7, 10),
    "11 9sus 9sus4": (0, 2, 5, 7, 10),
    "m11 min11": (0, 3, 5, 7, 10),
    "13": (0, 4, 7, 9, 10),
}
_INTERVALS = {name: steps for names, steps in _QUALITIES.items() for name in names.split(" ")}
_NOTE = r"[A-Ga-g][#b]?"
_DEGREES = {"1": 0, "2": 2, "3": 4, "4": 5, "5": 7, "6": 9, "7": 11}


class Chord(NamedTuple):
    """Pitch classes, with C as 0."""

    tones: tuple[int, ...]  # the root first
    bass: int


def parse_chord(name: str) -> Chord:
    """`Am`, `F#m7`, `Bb`, `C/G` or `Gsus4`; or in Harte's notation, `A:min/b3`."""
    plain = re.sub(r"[:()]", "", name).replace("♯", "#").replace("♭", "b").replace("6/9", "69")
    match = re.fullmatch(rf"({_NOTE})([^/]*)(?:/({_NOTE})|/([#b]?)([1-7]))?", plain)
    if not match:
        raise MsdmError(f"{name!r} is not a chord; write them like Am, F#m7, Bb, C/G or Gsus4")
    root, quality = _pitch_class(match[1]), re.sub("(?i)maj|min|sus|dim|aug|add", _lower, match[2])
    if quality not in _INTERVALS:
        known = ", ".join(names.split(" ")[0] for names in list(_QUALITIES)[1:])
        raise MsdmError(f"{name!r}: unknown kind of chord {match[2]!r}; there are {known}")
    bass = _pitch_class(match[3]) if match[3] else root
    if match[5]:
        bass += _DEGREES[match[5]] + _accidental(match[4])
    return Chord(tuple((root + step) % 12 for step in _INTERVALS[quality]), bass % 12)


def split_chords(text: str | Sequence[str]) -> list[str]:
    """The checked names in a list, or in text with spaces, commas or bars between them."""
    names = re.findall(r"[^\s,|]+", text if isinstance(text, str) else " ".join(text))
    names = [name for name in names if name not in ("-", "\N{EN DASH}")]
    if not names:
        raise MsdmError("name at least one chord, such as Am")
    for name in names:
        parse_chord(name)
    return names


def best_chord(weights: Float[np.ndarray, "12"], qualities: Sequence[str]) -> tuple[str, float]:
    """The chord that fits these weights of the pitch classes, and the share that lies on it."""
    names = [note + quality for quality in qualities for note in NOTES]
    templates = np.array([np.isin(np.arange(12), parse_chord(name).tones) for name in names])
    shares = weights / max(weights.sum(), 1e-12)
    best = np.argmax(templates @ shares**0.75 / np.sqrt(templates.sum(axis=1)))
    return names[best], float(templates[best] @ shares)


def _pitch_class(note: str) -> int:
    return (NOTES.index(note[0].upper()) + _accidental(note[1:])) % 12


def _accidental(sign: str) -> int:
    return {"#": 1, "b": -1, "": 0}[sign]


def _lower(match: re.Match[str]) -> str:
    return match[0].lower()
