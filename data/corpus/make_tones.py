"""Write a toy dataset that any working model can separate: each stem is a tone in its own octave.

python data/corpus/make_tones.py data/tones-audio
"""

import argparse
from pathlib import Path

import numpy as np
import soundfile

RATE = 8_000
LOWEST = {"bass": 110, "drums": 330, "guitar": 880, "piano": 2200}  # Hz


def main() -> None:
    parser = argparse.ArgumentParser(description="Write the tones dataset.")
    parser.add_argument("output", type=Path)
    parser.add_argument("--tracks", type=int, default=256, help="how many to train on")
    args = parser.parse_args()
    rng, time = np.random.default_rng(0), np.arange(8_192) / RATE
    for split, count in {"train": args.tracks, "validation": 8, "test": 8}.items():
        for number in range(count):
            folder = args.output / split / f"{split}{number:03d}"
            folder.mkdir(parents=True, exist_ok=True)
            for stem, lowest in LOWEST.items():
                cycles = lowest * rng.uniform(1, 1.5) * time + rng.random()
                tone = rng.uniform(0.1, 0.2) * np.sin(2 * np.pi * cycles)
                soundfile.write(folder / f"{stem}.wav", tone, RATE)


if __name__ == "__main__":
    main()
