"""Parts in the manner of pop MIDI files, written over given chords.

MMA's grooves are mostly block chords. These add what a separator also meets: lead lines, bends,
fretboard voicings, power chords, broken chords and the sustain pedal. Every part takes its rhythm
from the onsets of the groove, so it swings when the groove does.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from pretty_midi import ControlChange, Instrument, Note, PitchBend

OPEN_STRINGS = (40, 45, 50, 55, 59, 64)
GUITAR, PIANO, BASS, STRINGS, LEAD = 27, 0, 33, 48, 81


class Bar(NamedTuple):
    start: float
    end: float
    chord: tuple[int, ...]  # pitch classes, the root first
    scale: tuple[int, ...]
    onsets: np.ndarray


def rhythm(
    rng: np.random.Generator, bars: list[Bar], density: float
) -> Iterator[tuple[Bar, float, float]]:
    """Bar, start and end of each event in a pattern that repeats, with small changes."""
    pattern = rng.random(64) < density
    pattern[0] |= rng.random() < 0.8
    for bar in bars:
        keep = pattern[: len(bar.onsets)] ^ (rng.random(len(bar.onsets)) < 0.06)
        starts = bar.onsets[keep]
        for start, end in zip(starts, [*starts[1:], bar.end], strict=False):
            yield bar, start, end


def tones(classes: tuple[int, ...], low: int, high: int) -> list[int]:
    return [pitch for pitch in range(low, high) if pitch % 12 in classes]


def add(rng: np.random.Generator, part: Instrument, pitch: int, start: float, end: float) -> None:
    velocity = int(np.clip(rng.normal(85, 11), 30, 127))
    part.notes.append(Note(velocity, int(pitch), start, max(end - 0.005, start + 0.04)))


def melody(rng: np.random.Generator, bars: list[Bar], program: int) -> Instrument:
    """Phrases with rests between them, sometimes doubled a third or a sixth below."""
    part, place = Instrument(program), 8
    length, double = rng.choice([0.5, 0.9, 1, 1]), rng.choice([0, 0, 0, 2, 5])
    bends = program == GUITAR and rng.random() < 0.5
    playing = [bar for bar in bars if rng.random() < 0.8]
    for bar, start, end in rhythm(rng, playing, rng.uniform(0.25, 0.9)):
        scale = tones(bar.scale, 52, 86)
        place = int(np.clip(place + rng.choice([-3, -2, -1, -1, 0, 1, 1, 2, 3]), 5, len(scale) - 1))
        end = start + length * (end - start)
        for step in {0, int(double)}:
            add(rng, part, scale[place - step], start, end)
        if bends and end - start > 0.25 and rng.random() < 0.5:
            time = np.arange(0, end - start, 0.015)
            slide = -rng.choice([0, 4096, 8000]) * np.clip(1 - time / rng.uniform(0.06, 0.2), 0, 1)
            vibrato = rng.uniform(0, 1500) * np.sin(35 * time) * np.clip(3 * time - 0.6, 0, 1)
            for offset, bend in zip([*time, end - start], [*(slide + vibrato), 0], strict=True):
                part.pitch_bends.append(PitchBend(int(bend), start + offset))
    return part


def strum(rng: np.random.Generator, bars: list[Bar]) -> Instrument:
    part = Instrument(GUITAR)
    fret, strings = rng.integers(0, 8), OPEN_STRINGS[rng.integers(0, 4) :]
    length, spread = rng.choice([0.3, 0.6, 1, 1]), rng.uniform(0.002, 0.016)
    for count, (bar, start, end) in enumerate(rhythm(rng, bars, rng.uniform(0.2, 0.9))):
        shape = sorted({tones(bar.chord, string + int(fret), 128)[0] for string in strings})
        for order, pitch in enumerate(shape[::-1] if count % 2 else shape):
            add(rng, part, pitch, start + order * spread, start + length * (end - start))
    return part


def power_chords(rng: np.random.Generator, bars: list[Bar]) -> Instrument:
    part, length = Instrument(GUITAR), rng.choice([0.4, 1])
    for bar, start, end in rhythm(rng, bars, rng.uniform(0.2, 1)):
        for interval in (0, 7, 12):
            pitch = tones(bar.chord[:1], 43, 55)[0] + interval
            add(rng, part, pitch, start, start + length * (end - start))
    return part


def broken_chords(rng: np.random.Generator, bars: list[Bar], program: int) -> Instrument:
    part, figure, ring = Instrument(program), rng.integers(0, 6, 8), rng.choice([1, 1.9])
    for count, (bar, start, end) in enumerate(rhythm(rng, bars, rng.uniform(0.6, 1))):
        pitch = tones(bar.chord, 52, 90)[figure[count % 8]]
        add(rng, part, pitch, start, min(bar.end, start + ring * (end - start)))
    if rng.random() < (0.7 if program == PIANO else 0.4):
        pedal(part, bars)
    return part


def comping(rng: np.random.Generator, bars: list[Bar]) -> Instrument:
    """Chords in the right hand; often roots in the left, where they compete with the bass."""
    part, low, voices = Instrument(PIANO), rng.integers(54, 66), rng.integers(3, 5)
    length = rng.choice([0.5, 0.9, 1, 1])
    for bar, start, end in rhythm(rng, bars, rng.uniform(0.05, 0.7)):
        for pitch in tones(bar.chord, int(low + rng.choice([0, 0, 0, 3])), 100)[:voices]:
            add(rng, part, pitch, start + rng.uniform(0, 0.01), start + length * (end - start))
    if rng.random() < 0.6:
        octave = int(rng.choice([0, 12]))
        for bar, start, end in rhythm(rng, bars, rng.uniform(0, 0.3)):
            for interval in {0, octave}:
                add(rng, part, tones(bar.chord[:1], 36, 48)[0] + interval, start, end)
    if rng.random() < 0.3:
        pedal(part, bars)
    return part


def bass_line(rng: np.random.Generator, bars: list[Bar]) -> Instrument:
    part, length, roots = Instrument(BASS), rng.choice([0.6, 0.85, 1, 1]), rng.uniform(0.4, 1)
    for bar, start, end in rhythm(rng, bars, rng.uniform(0.1, 0.9)):
        choices = tones(bar.chord[:1], 33, 45) if rng.random() < roots else tones(bar.scale, 33, 52)
        add(rng, part, int(rng.choice(choices)), start, start + length * (end - start))
    return part


def pad(rng: np.random.Generator, bars: list[Bar]) -> Instrument:
    part, low, voices = Instrument(STRINGS), int(rng.integers(48, 64)), rng.integers(2, 6)
    for bar in bars:
        for pitch in tones(bar.chord, low, 100)[:voices]:
            add(rng, part, pitch, bar.start, bar.end)
    return part


def pedal(part: Instrument, bars: list[Bar]) -> None:
    for bar in bars:
        part.control_changes.append(ControlChange(64, 127, bar.start + 0.05))
        part.control_changes.append(ControlChange(64, 0, bar.end - 0.01))


# Each writer, with the chance that a song gets its part.
WRITERS: list[tuple[float, Callable[[np.random.Generator, list[Bar]], Instrument]]] = [
    (0.75, lambda rng, bars: melody(rng, bars, GUITAR)),
    (0.4, strum),
    (0.25, power_chords),
    (0.25, lambda rng, bars: broken_chords(rng, bars, GUITAR)),
    (0.7, comping),
    (0.3, lambda rng, bars: broken_chords(rng, bars, PIANO)),
    (0.2, lambda rng, bars: melody(rng, bars, PIANO)),
    (0.7, bass_line),
    (0.4, pad),
    (0.3, lambda rng, bars: melody(rng, bars, LEAD)),
    (0.2, lambda rng, bars: broken_chords(rng, bars, LEAD)),
]
