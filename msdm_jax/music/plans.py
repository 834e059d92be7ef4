"""The score that a new song follows: what was asked for, else what is heard, else what is drawn."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from msdm_jax.errors import MsdmError
from msdm_jax.music.chords import NOTES, split_chords
from msdm_jax.music.score import BAR, Score

MIN_TEMPO, MAX_TEMPO = 40, 240
_TEMPOS = 84, 140  # the range that is drawn from
_SHOWN = 16  # chords
_DEGREES = ((0, ""), (2, "m"), (4, "m"), (5, ""), (7, ""), (9, "m"))  # of a major key
_PROGRESSIONS = ("1564", "6415", "1645", "1415", "2511", "4156", "1346", "6545", "1254", "6251")


class Wishes(NamedTuple):
    """A tempo and chords that were asked for, either of which may be missing."""

    tempo: float | None = None
    chords: Sequence[str] = ()

    @classmethod
    def checked(cls, tempo: float | None, chords: str | Sequence[str] | None) -> "Wishes":
        if tempo is not None and not MIN_TEMPO <= tempo <= MAX_TEMPO:
            limits = f"{MIN_TEMPO} to {MAX_TEMPO} beats a minute"
            raise MsdmError(f"tempo: must be from {limits}, not {tempo:g}")
        try:
            return cls(tempo, () if chords is None else split_chords(chords))
        except MsdmError as error:
            raise MsdmError(f"chords: {error}") from error


class Plan(NamedTuple):
    score: Score
    summary: str


def plan(
    wishes: Wishes,
    seed: int,
    song: int,
    seconds: float,
    given: Mapping[str, Float[np.ndarray, " time"]] | None = None,
    rate: int = 0,
) -> Plan:
    """A chord lasts a bar of four beats, and a list of them repeats."""
    rng = np.random.default_rng([seed, song])
    tempo, chords = float(rng.integers(*_TEMPOS)), _draw_chords(rng)
    tempo, origins = wishes.tempo or tempo, ["drawn", "drawn"]
    beats = np.arange(0, seconds * tempo / 60 + 2 * BAR) * 60 / tempo
    if given:
        from msdm_jax.music import hearing  # librosa is slow to import
        from msdm_jax.music.beats import find_beats

        whole = np.sum(list(given.values()), axis=0)
        pitched = whole - given.get("drums", 0)
        found = np.zeros(0) if wishes.tempo else find_beats(whole, rate)
        if len(found):
            beats, tempo, origins[0] = found, 60 / np.median(np.diff(found)), "heard"
            downbeat = int(np.abs(beats).argmin())
            if pitched.any():
                downbeat = hearing.find_downbeat(hearing.pitch_classes(pitched, rate, beats))
            beats = _from_bar(beats, downbeat)
        if pitched.any() and not wishes.chords:
            chords = hearing.find_chords(hearing.pitch_classes(pitched, rate, beats), 0)
            origins[1] = "heard"
    chords = list(wishes.chords) or chords
    lines = beats[::BAR].tolist()
    # A written list begins with the first bar that is mostly within the song.
    upbeat = int(origins[1] != "heard" and lines[0] + lines[1] < 0)
    names = itertools.cycle(chords[-upbeat:] + chords[:-upbeat] if upbeat else chords)
    spans = [(*bar, name) for bar, name in zip(itertools.pairwise(lines), names, strict=False)]
    score = Score(
        [(time, count % BAR + 1) for count, time in enumerate(beats.tolist())],
        [span for span in spans if span[2]],
    )
    named = list(filter(None, chords))
    words = (
        f"tempo {tempo:.4g}",
        f'chords "{" ".join(named[:_SHOWN])}{" ..." * (len(named) > _SHOWN)}"',
    )
    parts = zip(words, wishes, origins, strict=True)
    return Plan(score, ", ".join(w if asked else f"{w} ({origin})" for w, asked, origin in parts))


def _draw_chords(rng: np.random.Generator) -> list[str]:
    key, degrees = rng.integers(12), _PROGRESSIONS[rng.integers(len(_PROGRESSIONS))]
    triads = [_DEGREES[int(degree) - 1] for degree in degrees]
    return [NOTES[(key + root) % 12] + quality for root, quality in triads]


def _from_bar(beats: np.ndarray, downbeat: int) -> np.ndarray:
    """From the bar line at or before the start, with a bar to spare at the end."""
    steps = np.arange(1, BAR + 1)
    earlier = beats[0] - (beats[1] - beats[0]) * steps[::-1]
    later = beats[-1] + (beats[-1] - beats[-2]) * steps
    beats = np.concatenate([earlier, beats, later])[downbeat % BAR :]
    return beats[BAR * max(0, int(np.sum(beats[::BAR] <= 0)) - 1) :]
