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
    """Pitch classes, with C as 0."""

    tones: tuple[int, ...]  # upwards from the root
    bass: int


@functools.lru_cache(maxsize=4096)
def parse_chord(name: str) -> Chord:
    """Reads `Am`, `F#m7`, `C/G` or `G7(b13)`, and Harte's notation, as in `A:min7(*5)/b3`."""
    plain = name.translate(_SIGNS)
    if re.search(r":|/[#b]*\d", plain) and (chord := _harte(plain)):
        return chord
    plain = re.sub("(?i)maj|min|sus|dim|aug|add|alt|dom|omit", _lower, plain.replace(":", ""))
    plain = re.sub("(?<=maj|min)or", "", plain).replace("6/9", "69")
    if not (match := re.fullmatch(rf"({_NOTE})(.*?)(?:/({_NOTE}))?", plain)):
        raise MsdmError(f"{name!r} is not a chord; write them like Am, F#m7, Bb, C/G or Gsus4")
    if not (steps := _steps(match[2])):
        raise MsdmError(
            f"{name!r}: unknown kind of chord {match[2]!r}; write m, 7, maj7, m7b5, dim, aug, sus4,"
            " 6, add9, 13, 7b9, 7alt or the like"
        )
    root = _pitch_class(match[1])
    bass = _pitch_class(match[3]) if match[3] else root
    return Chord(tuple((root + step) % 12 for step in steps), bass)


def is_no_chord(name: str) -> bool:
    return name.upper() in (NO_CHORD, "NC", "N.C.", "N.C", "N/C")


def spell_out(names: Sequence[str]) -> list[str]:
    """Settles what small letters mean: `C a F G` has an A minor, and `c am f g` is only lazy."""
    small = [re.fullmatch(r"([a-g][#b♯♭]?)(\d[^/]*)?(/.*)?", name) for name in names]
    capitals = any(name[0] in "ABCDEFG" for name in names)
    minors = any(re.match(r"(?i:[a-g])[#b♯♭]?:?(m(?!aj)|-)", name) for name in names)
    spelt = []
    for name, match in zip(names, small, strict=True):
        capital = name[:1].upper() + name[1:]
        if match:
            minor = f"{match[1].capitalize()}m{name[match.end(1) :]}"
            if capitals and not minors and not match[2]:
                capital = minor
            elif capitals or not (minors or match[2]):
                raise MsdmError(f"is {name!r} major or minor? Write {capital} or {minor}")
        spelt.append(capital)
    return spelt


def best_chord(weights: Float[np.ndarray, "12"], qualities: Sequence[str]) -> tuple[str, float]:
    """Returns the chord that best fits the pitch classes' weights, and its share of them."""
    names = [note + quality for quality in qualities for note in NOTES]
    templates = np.array([np.isin(np.arange(12), parse_chord(name).tones) for name in names])
    shares = weights / max(weights.sum(), 1e-12)
    best = np.argmax(templates @ shares**0.75 / np.sqrt(templates.sum(axis=1)))
    return names[best], float(templates[best] @ shares)


def _harte(name: str) -> Chord | None:
    from mir_eval import chord  # It is slow to import.

    label = name.capitalize()
    # Its grammar allows these two, but its table of qualities lacks them.
    for missing, known in {"maj11": "maj9(11", "aug7": "aug(b7"}.items():
        label = re.sub(f":{missing}\\(", f":{known},", label).replace(f":{missing}", f":{known})")
    try:
        root, tones, bass = chord.encode(label, reduce_extended_chords=True)
    except chord.InvalidChordException:
        return None
    return Chord(tuple(((root + np.flatnonzero(tones)) % 12).tolist()), (root + bass) % 12)


def _steps(quality: str) -> list[int]:
    """Returns the semitones of a lead sheet's symbol, such as `m7b5`, or none if it is unknown."""
    match = _QUALITY.fullmatch(re.sub(r"^\((?=[mdhaoø])", "", quality))
    assert match
    triad, major, changes = match["triad"], match["major"], re.sub("[(), ]", "", match["changes"])
    if _CHANGE.sub("", changes):
        return []
    half, diminished = triad in ("hdim", "ø"), triad in ("dim", "o")
    minor = half or diminished or triad in ("min", "mi", "m", "-")
    implied = half or triad == "dom" or major == "Δ" or "alt" in changes
    top = int((match["top"] or "").lstrip("(") or 7 * implied)
    tones = {1: 0, 3: 4 - minor, 5: 7 - (half or diminished) + (triad in ("aug", "+"))}
    if top in (7, 9, 11, 13):
        tones[7] = 11 if major else 10 - diminished
    tones |= {degree: _STEPS[degree] for degree in _UPPER.get(top, ())}
    if top == 11 and not minor:
        tones[3] = 2  # The third would clash, so the ninth takes its place.
    if top in (2, 4, 5) and not triad:
        del tones[3]
    for change in ["sus"] * (triad == "sus") + _CHANGE.findall(changes):
        word, sign, number = re.findall(r"^(sus|alt|aug|no|omit|add|)([#b+-]?)(\d*)", change)[0]
        if word == "sus":
            tones.pop(3, None)
            tones[int(number or 4)] = _STEPS[int(number or 4)]
        elif word == "alt":
            tones |= {5: 8, 9: 1, 10: 3, 11: 6}
        elif word in ("no", "omit"):
            tones.pop(int(number), None)
        elif not number:
            tones[5] = 8
        else:  # One degree may come both flat and sharp.
            degree, step = int(number), _STEPS[int(number)] + _accidental(sign)
            tones[degree if tones.get(degree, step) == _STEPS[degree] else -step] = step
    return sorted(set(tones.values()))


def _pitch_class(note: str) -> int:
    return (NOTES.index(note[0].upper()) + _accidental(note[1:])) % 12


def _accidental(signs: str) -> int:
    return sum(1 if sign in "#+" else -1 for sign in signs)


def _lower(match: re.Match[str]) -> str:
    return match[0].lower()
