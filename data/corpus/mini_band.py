"""Render the songs of the `mini` band as SPLIT/SONG/STEM.flac. Finished songs are kept.

    python data/corpus/mini_band.py data/mini-audio

Each song is a composition of its own, seeded by its split and its number, so no composition is in
two splits and a longer run begins with the same songs. With `--varied`, a second composing
program adds training songs.
"""

import argparse
from pathlib import Path

import mini_songs
import numpy as np
import soundfile
import soxr
import varied_songs
from jaxtyping import Float
from tqdm import tqdm

from msdm_jax.datasets import workers
from msdm_jax.songs.midi.synthesizer import play
from msdm_jax.storage import files

RATE = 8_000
SERIES = ("train", "validation", "test", "varied")  # The last goes into the training split.

_SECONDS = 16
_SYNTH_RATE = 32_000  # FluidSynth would alias at 8 kHz
_LEVEL = 0.045  # a stem's RMS, which makes a mixture about as loud as one of Slakh
_BALANCE_DB = 2.0  # the standard deviation of a stem's level


def render(series: str, number: int, soundfont: str) -> dict[str, Float[np.ndarray, " time"]]:
    rng = np.random.default_rng([SERIES.index(series), number])
    compose = varied_songs.compose if series == "varied" else mini_songs.compose
    stems = {}
    for stem, part in compose(rng, _SECONDS).items():
        played = play(part, soundfont, _SYNTH_RATE, _SECONDS * _SYNTH_RATE)
        audio = soxr.resample(played, _SYNTH_RATE, RATE)
        gain = _LEVEL * 10 ** (rng.normal(0, _BALANCE_DB) / 20) / audio.std()
        stems[stem] = audio * min(gain, 0.99 / np.abs(audio).max())
    return stems


def write(root: Path, series: str, number: int, soundfont: str) -> None:
    split = "train" if series == "varied" else series
    folder = root / split / f"{series}{number:04d}"
    if not folder.exists():
        with files.atomic(folder) as partial:
            partial.mkdir()
            for stem, audio in render(series, number, soundfont).items():
                soundfile.write(partial / f"{stem}.flac", audio, RATE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--songs", type=int, default=900, help="to train on")
    parser.add_argument("--varied", type=int, default=0, help="more to train on, written otherwise")
    parser.add_argument("--held_out", type=int, default=48, help="songs in each other split")
    parser.add_argument("--soundfont", default="/usr/share/sounds/sf2/FluidR3_GM.sf2")
    args = parser.parse_args()
    counts = zip(SERIES, (args.songs, args.held_out, args.held_out, args.varied), strict=True)
    songs = [(series, number) for series, count in counts for number in range(count)]
    jobs = [(args.folder.absolute(), *song, args.soundfont) for song in songs]
    memory = Path(args.soundfont).stat().st_size
    for _ in tqdm(workers.run(write, jobs, memory), "rendering", len(jobs), disable=None):
        pass


if __name__ == "__main__":
    main()
