"""Chord names, as musicians type them and as `.lab` files spell them."""

import functools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax.errors import MsdmError

NOTES = ("C", "Db", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
NO_CHORD = "N"

_NOTE = "[A-Ga-g](?:#+|b+)?"
_STEPS = {1: 0, 2: 2, 3: 4, 4: 5, 5: 7, 6: 9, 7: 11, 9: 2, 11: 5, 13: 9}  # semitones, by degree
# What a symbol's number adds, as it is played: a thirteenth chord needs no ninth.
_UPPER = {2: [2], 4: [4], 6: [6], 69: [6, 9], 9: [9], 11: [11], 13: [13]}
_MINOR = ("min", "mi", "m", "-")
_HALF_DIMINISHED = ("hdim", "ø")
_DIMINISHED = ("dim", "o")
_AUGMENTED = ("aug", "+")
_SIGNS = str.maketrans(
    {"♯": "#", "♭": "b", "°": "o", "º": "o", "Ø": "ø", "△": "Δ", "∆": "Δ", "^": "Δ", "\u2212": "-"}
)
_QUALITY = re.compile(
    r"(?P<triad>min|mi|m(?!aj|a\d)|-|hdim|ø|dim|o(?!mit)|aug|\+|dom|sus(?=[79]))?"
    r"(?:\(?(?P<major>maj|ma(?=\d)|M|Δ))?"
    r"(?P<top>\(?(?:69|[567])|11|13|[249])?"
    r"(?P<changes>(?s:.*))"
)
_CHANGE = re.compile(r"sus[24]?|alt|aug|(?:no|omit)[35]|(?:add)?[#b+-]?(?:11|13|[24569])|\+")


class Chord(NamedTuple):
    """A chord's pitch classes, with C as 0."""

    tones: tuple[int, ...]  # upwards from the root
    bass: int


@functools.lru_cache(maxsize=4096)
def parse_chord(name: str) -> Chord:
    """Reads `Am`, `F#m7`, `C/G` or `G7(b13)`, and Harte's notation, as in `A:min7(*5)/b3`."""
    plain = name.translate(_SIGNS)
    if re.search(r":|/[#b]*\d", plain):
        chord = _parse_harte(plain)
        if chord:
            return chord

    plain = plain.replace(":", "")
    plain = re.sub("(?i)maj|min|sus|dim|aug|add|alt|dom|omit", _lower, plain)
    plain = re.sub("(?<=maj|min)or", "", plain)
    plain = plain.replace("6/9", "69")
    match = re.fullmatch(rf"({_NOTE})(.*?)(?:/({_NOTE}))?", plain)
    if not match:
        raise MsdmError(f"{name!r} is not a chord; write them like Am, F#m7, Bb, C/G or Gsus4")

    root_name, quality, bass_name = match.groups()
    intervals = _intervals(quality)
    if not intervals:
        raise MsdmError(
            f"{name!r}: unknown kind of chord {quality!r}; write m, 7, maj7, m7b5, dim, aug, sus4,"
            " 6, add9, 13, 7b9, 7alt or the like"
        )
    root = _pitch_class(root_name)
    tones = tuple((root + interval) % 12 for interval in intervals)
    return Chord(tones, bass=_pitch_class(bass_name or root_name))


def is_no_chord(name: str) -> bool:
    """Returns whether the name is one of the ways to write "no chord"."""
    return name.upper() in (NO_CHORD, "NC", "N.C.", "N.C", "N/C")


def spell_out(names: Sequence[str]) -> list[str]:
    """Returns the names with capitals, having settled what their small letters mean.

    In `C a F G`, the small letter marks A minor. In `c am f g`, the small letters mean nothing.
    """
    uses_capitals = any(name[0] in "ABCDEFG" for name in names)
    marks_minors = any(re.match(r"(?i:[a-g])[#b♯♭]?:?(m(?!aj)|-)", name) for name in names)
    return [_spell(name, uses_capitals, marks_minors) for name in names]


def _spell(name: str, uses_capitals: bool, marks_minors: bool) -> str:
    """Returns one name with its capital, given the habits of the chart that it is in."""
    capitalized = name[:1].upper() + name[1:]
    match = re.fullmatch(r"(?P<root>[a-g][#b♯♭]?)(?P<number>\d[^/]*)?(/.*)?", name)
    if not match:
        return capitalized

    minor = f"{match['root'].capitalize()}m{name[match.end('root') :]}"
    may_be_minor = not marks_minors and not match["number"]
    if uses_capitals and may_be_minor:
        return minor
    if uses_capitals or may_be_minor:
        raise MsdmError(f"is {name!r} major or minor? Write {capitalized} or {minor}")
    return capitalized


def best_chord(weights: Float[np.ndarray, "12"], qualities: Sequence[str]) -> tuple[str, float]:
    """Returns the chord that best fits the pitch classes' weights, and its share of them."""
    names = [note + quality for quality in qualities for note in NOTES]
    templates = np.array([np.isin(np.arange(12), parse_chord(name).tones) for name in names])
    shares = weights / max(weights.sum(), 1e-12)
    scores = templates @ shares**0.75 / np.sqrt(templates.sum(axis=1))
    best = np.argmax(scores)
    return names[best], float(templates[best] @ shares)


def _parse_harte(name: str) -> Chord | None:
    """Reads a label in Harte's notation, or returns None if it is not one."""
    from mir_eval import chord  # It is slow to import.

    label = name.capitalize()
    # Its grammar allows these two, but its table of qualities lacks them.
    for missing, known in {"maj11": "maj9(11", "aug7": "aug(b7"}.items():
        label = re.sub(f":{missing}\\(", f":{known},", label)
        label = label.replace(f":{missing}", f":{known})")
    try:
        root, tones, bass = chord.encode(label, reduce_extended_chords=True)
    except chord.InvalidChordException:
        return None
    pitch_classes = (root + np.flatnonzero(tones)) % 12
    return Chord(tuple(pitch_classes.tolist()), (root + bass) % 12)


def _intervals(quality: str) -> list[int]:
    """Returns the semitones of a lead sheet's symbol, such as `m7b5`, or none if it is unknown."""
    match = _QUALITY.fullmatch(re.sub(r"^\((?=[mdhaoø])", "", quality))
    assert match
    triad = match["triad"]
    major_seventh = match["major"]
    changes = re.sub("[(), ]", "", match["changes"])
    if _CHANGE.sub("", changes):
        return []

    top = None
    if match["top"]:
        top = int(match["top"].lstrip("("))
    elif triad in (*_HALF_DIMINISHED, "dom") or major_seventh == "Δ" or "alt" in changes:
        top = 7

    tones = _stack(triad, top, bool(major_seventh))
    if triad == "sus":
        _alter(tones, "sus")
    for change in _CHANGE.findall(changes):
        _alter(tones, change)
    return sorted(set(tones.values()))


def _stack(triad: str | None, top: int | None, major_seventh: bool) -> dict[int, int]:
    """Returns the semitones of each degree, for a triad that is extended up to the degree `top`."""
    tones = {1: 0, 3: 4, 5: 7}
    is_minor = triad in (*_MINOR, *_HALF_DIMINISHED, *_DIMINISHED)
    if is_minor:
        tones[3] = 3
    if triad in (*_HALF_DIMINISHED, *_DIMINISHED):
        tones[5] = 6
    elif triad in _AUGMENTED:
        tones[5] = 8
    if top is None:
        return tones

    if top in (7, 9, 11, 13):
        if major_seventh:
            tones[7] = 11
        elif triad in _DIMINISHED:
            tones[7] = 9
        else:
            tones[7] = 10
    for degree in _UPPER.get(top, ()):
        tones[degree] = _STEPS[degree]
    if top == 11 and not is_minor:
        tones[3] = 2  # The third would clash, so the ninth takes its place.
    if top in (2, 4, 5) and not triad:
        del tones[3]
    return tones


def _alter(tones: dict[int, int], change: str) -> None:
    """Applies a change such as `sus4`, `no3` or `b9` to the semitones of each degree, in place."""
    word, sign, number = re.findall(r"^(sus|alt|aug|no|omit|add|)([#b+-]?)(\d*)", change)[0]
    if word == "sus":
        degree = int(number or 4)
        tones.pop(3, None)
        tones[degree] = _STEPS[degree]
    elif word == "alt":
        tones.update({5: 8, 9: 1, 10: 3, 11: 6})
    elif word in ("no", "omit"):
        tones.pop(int(number), None)
    elif not number:  # `aug` or `+`
        tones[5] = 8
    else:
        degree = int(number)
        semitones = _STEPS[degree] + _accidental(sign)
        if tones.get(degree, semitones) == _STEPS[degree]:
            tones[degree] = semitones
        else:
            # One degree may come both flat and sharp, so this goes under a key that is no degree.
            tones[-semitones] = semitones


def _pitch_class(note: str) -> int:
    return (NOTES.index(note[0].upper()) + _accidental(note[1:])) % 12


def _accidental(signs: str) -> int:
    return sum(1 if sign in "#+" else -1 for sign in signs)


def _lower(match: re.Match[str]) -> str:
    return match[0].lower()
