"""More songs for the mini band, written in other ways than those of `mini_songs.py`.

A prior that has heard one composing program learns its habits along with the instruments. These
songs have other meters, wider registers, chords from outside the key, plainer parts, more of the
drum kit, and bars in which a player rests.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pretty_midi
from mini_songs import PROGRAMS, Note, Rng

_METERS = [(4, 4), (4, 4), (4, 4), (4, 2), (4, 2), (4, 3), (3, 4), (3, 2), (2, 3)]  # beats, ticks
_SCALES = [
    (0, 2, 4, 5, 7, 9, 11),
    (0, 2, 3, 5, 7, 8, 10),
    (0, 2, 3, 5, 7, 8, 11),
    (0, 2, 3, 5, 7, 9, 10),
]
_CHORD_SHAPES = [(0, 4, 7), (0, 3, 7), (0, 4, 7, 10), (0, 3, 7, 10), (0, 5, 7), (0, 7)]
_LOWEST_NOTES = {"bass": (28, 46), "guitar": (40, 72), "piano": (36, 82)}
_BASS_STYLES = ["roots", "roots", "fifths", "octaves", "walking", "arpeggio", "tune"]
_UPPER_STYLES = ["chords", "chords", "chords", "two hands", "arpeggio", "arpeggio", "tune", "tune"]
_KICKS = (36, 36, 35)
_SNARES = (38, 38, 38, 40, 37, 39)
_CYMBALS = (42, 42, 42, 42, 44, 46, 51, 53, 59)
_PERCUSSION = (41, 43, 45, 47, 48, 50, 49, 57, 54, 56, 62, 63, 64, 69, 70, 75)


class Chart(NamedTuple):
    """What the players agree on."""

    beat: int  # in ticks
    bar: int  # in ticks
    bars: int
    scale: list[int]  # pitch classes
    chords: list[list[int]]  # pitch classes, root first
    chord_ticks: int

    def chord_at(self, tick: int) -> list[int]:
        return self.chords[tick // self.chord_ticks % len(self.chords)]


def compose(rng: Rng, seconds: float) -> dict[str, pretty_midi.Instrument]:
    beats, ticks_a_beat = _METERS[rng.integers(len(_METERS))]
    tick_seconds = 60 / rng.uniform(60, 175) / ticks_a_beat
    bar = beats * ticks_a_beat
    chart = _chart(rng, ticks_a_beat, bar, bars=int(seconds / tick_seconds / bar) + 1)
    looseness = rng.choice([0, 0, 0.004, 0.01])  # seconds
    parts = {}
    for stem, program in PROGRAMS.items():
        part = pretty_midi.Instrument(program, is_drum=stem == "drums")
        force = rng.uniform(55, 120)
        spread = rng.choice([0, 4, 12])
        rests = rng.random(chart.bars + 1) < rng.choice([0, 0.2], p=[0.9, 0.1])
        rests[0] = False
        for note in _drums(rng, chart) if part.is_drum else _player(rng, stem, chart):
            if rests[int(note.tick) // bar]:
                continue
            start = max(note.tick * tick_seconds + rng.normal(0, looseness), 0)
            end = start + max(note.ticks * tick_seconds, 0.05)
            velocity = int(np.clip(rng.normal(force + note.accent, spread), 30, 127))
            part.notes.append(pretty_midi.Note(velocity, note.pitch, start, end))
        parts[stem] = part
    return parts


def _chart(rng: Rng, beat: int, bar: int, bars: int) -> Chart:
    key = int(rng.integers(12))
    scale = [(key + step) % 12 for step in _SCALES[rng.integers(len(_SCALES))]]
    borrowed_share = rng.choice([0, 0, 0.3, 1])
    size = rng.choice([3, 3, 3, 4])
    chords = []
    for degree in rng.integers(7, size=rng.choice([2, 4, 4, 8])):
        if rng.random() < borrowed_share:
            shape = _CHORD_SHAPES[rng.integers(len(_CHORD_SHAPES))]
            chords.append([(scale[degree] + interval) % 12 for interval in shape])
        else:
            chords.append([scale[(degree + 2 * third) % 7] for third in range(size)])
    half_bar = bar if bar // beat % 2 else bar // 2
    return Chart(beat, bar, bars, scale, chords, int(rng.choice([half_bar, bar, bar, 2 * bar])))


def _rhythm(rng: Rng, chart: Chart, sparse: bool) -> list[int]:
    """Returns the ticks of the whole song that are struck: a pulse, off-beats, or a figure."""
    ticks = np.arange(chart.bars * chart.bar)
    eighth = chart.beat // 2
    kind = rng.choice(["pulse", "pulse", "figure", "figure", "off-beats" if sparse else "pulse"])
    if kind == "pulse":
        slow = [chart.bar, chart.chord_ticks, chart.beat, chart.beat, eighth]
        struck = ticks % rng.choice(slow if sparse else [chart.beat, eighth, eighth, 1]) == 0
    elif kind == "off-beats":
        struck = ticks % chart.beat == chart.beat - eighth
    else:
        period = chart.bar * rng.choice([1, 1, 2, chart.bars])
        weight = 0.3 + 0.5 * (ticks % eighth == 0) + 0.8 * (ticks % chart.beat == 0)
        figure = rng.random(period) < weight[:period] * rng.uniform(0.2, 0.6)
        figure[0] = True
        struck = np.resize(figure, len(ticks))
    return ticks[struck].tolist()


def _above(floor: int, classes: list[int]) -> list[int]:
    return sorted(floor + (pitch - floor) % 12 for pitch in classes)


def _player(rng: Rng, stem: str, chart: Chart) -> Iterator[Note]:
    style = rng.choice(_BASS_STYLES if stem == "bass" else _UPPER_STYLES)
    low = int(rng.integers(*_LOWEST_NOTES[stem]))
    ticks = _rhythm(rng, chart, sparse=style in ("chords", "two hands", "roots", "walking"))
    legato = rng.choice([0.3, 0.5, 0.8, 0.9, 1.0])
    strum = rng.choice([0, 0, 0.04, 0.1]) * (stem == "guitar") * chart.beat / 4
    wide = rng.random() < 0.3
    figure = [[0, 1, 2], [0, 1, 2, 3], [3, 2, 1, 0], [0, 2, 1, 2], [0, 1, 2, 3, 2, 1]]
    order = figure[rng.integers(len(figure))]
    ladder = _above(low, chart.scale) + _above(low + 12, chart.scale)[:3]
    leap = rng.choice([1, 2, 4])
    place = 4

    ends = [*ticks[1:], chart.bars * chart.bar]
    for index, (tick, end) in enumerate(zip(ticks, ends, strict=True)):
        chord = chart.chord_at(tick)
        voicing = _above(low, chord)
        (root,) = _above(low, chord[:1])
        place = int(np.clip(place + rng.integers(-leap, leap + 1), 0, len(ladder) - 1))
        pitches = {
            "chords": voicing + [pitch + 12 for pitch in voicing[: 2 * wide]],
            "two hands": voicing + _above(max(low - 24, _LOWEST_NOTES[stem][0]), chord[:1]),
            "roots": [root],
            "fifths": [root + 7 * (index % 2)],
            "octaves": [root + 12 * (index % 2)],
            "walking": [root if tick % chart.chord_ticks == 0 else ladder[place]],
            "arpeggio": [[*voicing, *(pitch + 12 for pitch in voicing)][order[index % len(order)]]],
            "tune": [ladder[place]],
        }[style]
        for string, pitch in enumerate(sorted(set(pitches))):
            yield Note(tick + string * strum, (end - tick) * legato - string * strum, pitch)


def _drums(rng: Rng, chart: Chart) -> Iterator[Note]:
    ticks = np.arange(chart.bars * chart.bar)
    beats = ticks[:: chart.beat]
    strong = beats % chart.bar // chart.beat % 2 == 0
    kicks = [beats[strong], beats[strong], beats, _rhythm(rng, chart, sparse=True)]
    snares = [beats[~strong], beats[~strong], beats[~strong], _rhythm(rng, chart, sparse=True)]
    voices = [
        (_KICKS, kicks[rng.integers(len(kicks))], 0.97, 5),
        (_SNARES, snares[rng.integers(len(snares))], 0.9, 0),
        (_CYMBALS, _rhythm(rng, chart, sparse=False), 0.9, int(rng.integers(-35, 0))),
        (_PERCUSSION, _rhythm(rng, chart, sparse=True), 0.3, -15),
    ]
    playing = rng.random(len(voices)) < [chance for _, _, chance, _ in voices]
    playing[0] |= not playing.any()
    for (sounds, struck, _, accent), plays in zip(voices, playing, strict=True):
        pitch = int(rng.choice(sounds))
        if plays:
            yield from (Note(int(tick), 1, pitch, accent) for tick in struck)
