"""How much `Model.restore` gains on songs that were clipped or low-passed.

    python benchmarks/restoration.py [TRACKS] [--checkpoint cascade] [--ceilings 1] [--cut-offs 900]

TRACKS holds a folder for each song, with its mixture or its stems. Gains are in dB, in the SDR of
the mixture, with 95% intervals over the songs that were not refused.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import msdm_jax
from msdm_jax import bundled
from msdm_jax.audio import arrays, decode
from msdm_jax.evaluation import intervals

Damage = Callable[[np.ndarray, int], np.ndarray]


def mixtures(tracks: Path, count: int, seconds: float) -> Iterator[tuple[np.ndarray, int]]:
    """Yields the start of each song's first channel, and its rate."""
    for folder in sorted(tracks.iterdir())[:count]:
        paths = list(folder.glob("mixture.*")) or list(filter(decode.is_audio, folder.iterdir()))
        stems, rates = zip(*map(decode.read, paths), strict=True)
        yield np.sum(stems, axis=0)[0, : round(seconds * rates[0])], rates[0]


def clipped(ceiling: float, song: np.ndarray, rate: int) -> np.ndarray:
    return song.clip(-ceiling * song.std(), ceiling * song.std())


def low_passed(cut_off: float, song: np.ndarray, rate: int) -> np.ndarray:
    passband = np.fft.rfftfreq(len(song), 1 / rate) < cut_off
    return np.fft.irfft(np.fft.rfft(song) * passband, len(song))


def gain(model: msdm_jax.Model, task: str, damage: Damage, song: np.ndarray, rate: int) -> float:
    """Returns the gain in SDR, or NaN if the song is refused."""
    heard = damage(song, rate)
    try:
        restored = sum(model.restore(heard, rate, task=task, progress=False).values())
    except msdm_jax.MsdmError:
        return np.nan
    if task == "bandwidth" and rate < model.sample_rate:
        raised = arrays.resample(
            np.stack([song, heard]), rate, model.sample_rate, np.size(restored)
        )
        song, heard = raised
    return float(10 * np.log10(np.sum((song - heard) ** 2) / np.sum((song - restored) ** 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description="Damage songs, restore them, and score that.")
    parser.add_argument("tracks", type=Path, nargs="?", default=bundled.MINI_SONGS)
    parser.add_argument("--checkpoint", default="cascade")
    parser.add_argument("--ceilings", type=float, nargs="*", default=[1.0], help="over the RMS")
    parser.add_argument("--cut-offs", type=float, nargs="*", default=[], help="in Hz")
    parser.add_argument("--count", type=int, default=16)
    parser.add_argument("--seconds", type=float, default=4.096)
    args = parser.parse_args()
    model = msdm_jax.load(args.checkpoint)
    songs = list(mixtures(args.tracks, args.count, args.seconds))
    cases = [("declipping", clipped, ceiling) for ceiling in args.ceilings]
    for task, damage, setting in cases + [("bandwidth", low_passed, hz) for hz in args.cut_offs]:
        gains = np.array([gain(model, task, partial(damage, setting), *song) for song in songs])
        print(
            f"{task} at {setting:g}: {intervals.mean(gains)} dB,"
            f" least {np.fmin.reduce(gains):.2f}, {np.isnan(gains).sum()} of {len(gains)} refused",
            flush=True,
        )


if __name__ == "__main__":
    main()
