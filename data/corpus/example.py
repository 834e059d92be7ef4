"""Compose and render the bundled example song. It is written out here, and is in no training set.

python data/corpus/example.py msdm_jax/bundled/example
"""

import argparse
from pathlib import Path

import soundfile
from pretty_midi import Instrument, Note

from msdm_jax.songs.midi import effects, synthesizer

RATE, LENGTH = 22_050, 262_144
FONT = "/usr/share/sounds/sf2/FluidR3_GM.sf2"
EIGHTH = 30 / 108  # seconds

# Five bars in D minor: the bass's root, the piano's chord, and the guitar's tune in eighths,
# where 0 holds the note before.
BARS = (
    (38, (57, 62, 65), (69, 0, 0, 72, 74, 0, 72, 69)),
    (34, (58, 62, 65), (70, 0, 0, 0, 65, 67, 70, 0)),
    (41, (57, 60, 65), (69, 0, 72, 0, 77, 0, 76, 72)),
    (36, (55, 60, 64), (74, 0, 72, 0, 67, 0, 69, 72)),
    (38, (57, 62, 65), (74, 0, 0, 0, 69, 0, 0, 0)),
)


def compose() -> dict[str, Instrument]:
    band = dict(
        bass=Instrument(33), drums=Instrument(0, True), guitar=Instrument(27), piano=Instrument(0)
    )

    def play(stem: str, pitch: int, at: float, eighths: float, velocity: int = 90) -> None:
        band[stem].notes.append(Note(velocity, pitch, at * EIGHTH, (at + 0.95 * eighths) * EIGHTH))

    for number, (root, chord, tune) in enumerate(BARS):
        bar = 8 * number
        for at, interval, eighths in ((0, 0, 3), (3, 0, 1), (4, 7, 2), (6, 12, 1), (7, 7, 1)):
            play("bass", root + interval, bar + at, eighths)
        for at, eighths in ((0, 3), (3, 3), (6, 2)):
            for pitch in chord:
                play("piano", pitch, bar + at, eighths, 80)
        onsets = [at for at, pitch in enumerate(tune) if pitch]
        for at, end in zip(onsets, [*onsets[1:], 8], strict=True):
            play("guitar", tune[at], bar + at, end - at)
        for pitch, beats, velocity in ((36, (0, 3, 4), 110), (38, (2, 6), 100), (42, range(8), 65)):
            for at in beats:
                play("drums", pitch, bar + at, 1, velocity)
    return band


def main() -> None:
    parser = argparse.ArgumentParser(description="Render the example song.")
    parser.add_argument("output", type=Path)
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    for stem, part in compose().items():
        audio = synthesizer.play(part, FONT, RATE, LENGTH)
        soundfile.write(output / f"{stem}.flac", 0.04 * audio / effects.loudness(audio, RATE), RATE)


if __name__ == "__main__":
    main()
