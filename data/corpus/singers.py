"""Recorded singers and speakers, made into many: new registers, throats, tunes and productions."""

import functools
from collections.abc import Sequence
from pathlib import Path

import librosa
import numpy as np
import parselmouth
import scipy.ndimage
import soxr
import studio
from parselmouth.praat import call
from samples import RATE

from msdm_jax.audio import arrays, decode
from msdm_jax.datasets.tracks import held_out
from msdm_jax.songs.midi.effects import Signal, log_uniform

# Patterns of files: how often each is drawn, and how often it gets a new tune.
_SINGERS = {  # under the recordings' `vocals/`
    "pjs/*": (0.17, 0.55),
    "pockettorah/*": (0.32, 0.8),
    "everything-is-free/*-lead.*": (0.11, 0.4),
    "everything-is-free/*-backing.*": (0.01, 0.0),
    "legato/*": (0.02, 1.0),
    "merry-orks/*": (0.02, 0.0),
}
_SPEAKERS = {  # under /usr/share. Within a pattern, a folder is one person.
    "games/fillets-ng/sound/*/[cn][sl]/*-m-*.ogg": (0.08, 0.85),
    "games/fillets-ng/sound/*/[cn][sl]/*-v-*.ogg": (0.07, 0.85),
    "klettres/*/*/*.ogg": (0.12, 0.95),
    "ktuberling/sounds/*/*": (0.08, 0.9),
}
_STEP = 0.005  # seconds between the points of a pitch contour


def sing(
    rng: np.random.Generator, recordings: Path, split: str, length: int, scale: Sequence[int]
) -> Signal:
    """A produced vocal at unit loudness. New tunes keep to the pitch classes of `scale`."""
    voices = _SINGERS | _SPEAKERS
    pattern = str(rng.choice(list(voices), p=[odds for odds, _ in voices.values()]))
    if pattern in _SPEAKERS:
        x = _speech(rng, _files(Path("/usr/share"), pattern, split), 3 * length // 2)
    else:
        x = _excerpt(rng, _files(recordings / "vocals", pattern, split), 3 * length // 2)
    throat = rng.triangular(-3, 1, 5)
    x = soxr.resample(x, RATE * 2 ** (throat / 12), RATE, "MQ")[:length]
    if rng.random() < voices[pattern][1]:
        x = _perform(rng, x, length, scale, register=rng.normal(60 + 1.2 * throat, 4.5))
    x = arrays.fit(x, length)
    if rng.random() < 0.25:  # a rest between lines
        rest, cut = int(RATE * rng.uniform(0.5, 3)), _quiet_moment(rng, x)
        x = np.r_[x[:cut], np.zeros(rest, np.float32), x[cut:]][:length]
    return _produce(rng, x)


@functools.cache
def _files(folder: Path, pattern: str, split: str) -> list[Path]:
    paths = sorted(filter(_is_usable, folder.glob(pattern)))
    if not paths:
        raise SystemExit(f"{folder / pattern}: no such recordings; see docs/model-card.md")
    validation = held_out([path.stem for path in paths], share=0.1)
    return [path for path in paths if (path.stem in validation) == (split == "validation")] or paths


def _is_usable(path: Path) -> bool:
    """Some of Debian's speech is too dull, and some of its files are empty."""
    if not decode.is_audio(path):
        return False
    file = decode.probe(path)
    return file.rate >= 16_000 and file.seconds > 0.05


@functools.cache
def _read(path: Path) -> Signal:
    return studio.level(decode.read_mono(path, RATE))


def _excerpt(rng: np.random.Generator, paths: list[Path], length: int) -> Signal:
    """From one file, or from several if they are short."""
    pieces: list[Signal] = []
    while sum(map(len, pieces)) < length:
        x = _read(paths[rng.integers(len(paths))])
        x = x[rng.integers(max(1, len(x) - length)) :][:length]
        if len(x) < 8 * RATE:
            x = x[: int(RATE * rng.uniform(0.4, 3))]
            x = x * np.minimum(1, np.arange(len(x), 0, -1) / 1500).astype(np.float32)
        pieces += [x, np.zeros(int(RATE * rng.uniform(0, 0.4)), np.float32)]
    return np.concatenate(pieces)[:length]


def _speech(rng: np.random.Generator, paths: list[Path], length: int) -> Signal:
    """One person's syllables, words or lines, run together into phrases."""
    person = rng.choice(sorted({str(path.parent) for path in paths}))
    paths = [path for path in paths if str(path.parent) == person]
    pieces: list[Signal] = []
    while sum(map(len, pieces)) < length:
        x = _read(paths[rng.integers(len(paths))])
        x = librosa.effects.trim(x, top_db=25, frame_length=512, hop_length=128)[0]
        fade = np.minimum(np.arange(len(x)), np.arange(len(x), 0, -1)).clip(max=150) / 150
        pause = rng.uniform(0.1, 0.5) * (rng.random() < 0.25)
        pieces += [x * fade, np.zeros(int(RATE * pause))]
    return np.concatenate(pieces)[:length].astype(np.float32)


def _perform(
    rng: np.random.Generator, x: Signal, length: int, scale: Sequence[int], register: float
) -> Signal:
    """Sing the same words to a wider tune, with held notes, vibrato and perhaps harmonies."""
    slowness = log_uniform(rng, 0.95, 1.7)
    sound = parselmouth.Sound(x[: int(length / slowness)].astype(np.float64), RATE)
    pitch = sound.to_pitch(0.015, 75, 700)
    hertz = pitch.selected_array["frequency"]
    if np.count_nonzero(hertz) < 20:
        return x
    time = np.arange(_STEP / 2, sound.duration, _STEP)
    sung = np.interp(time, pitch.xs()[hertz > 0], 69 + 12 * np.log2(hertz[hertz > 0] / 440))
    voiced = np.interp(time, pitch.xs(), hertz > 0) > 0.9

    # Hold some vowels: the stretch peaks at loud, steady moments.
    loud = np.interp(
        time, sound.xs()[::50], scipy.ndimage.uniform_filter1d(sound.values[0] ** 2, 900)[::50]
    )
    steady = scipy.ndimage.minimum_filter1d(voiced & (loud > np.median(loud)), 20)
    holds = steady & (rng.random(len(time)) < rng.uniform(0, 2.5) * _STEP)
    holding = scipy.ndimage.maximum_filter1d(holds * rng.uniform(2, 8, len(time)), 24)
    stretch = 1 + voiced * (1.3 * (slowness - 1) + holding)
    clock = np.cumsum(stretch) * _STEP

    line = scipy.ndimage.median_filter(sung, 41)
    centre = np.median(line[voiced]) if voiced.any() else 60
    register = np.clip(register, centre - 5, centre + 13)
    tune = register + np.clip((line - centre) * rng.uniform(1, 1.7), -10, 10)
    detail = np.clip(sung - line, -2, 2) * rng.uniform(0.4, 1)
    depth = rng.uniform(0.15, 0.7) * (rng.random() < 0.55)
    detail += depth * np.sin(rng.uniform(30, 41) * clock) * np.minimum(0.15 + holding / 3, 1)
    detail += np.interp(clock, np.arange(0, 60, 0.07), rng.normal(0, 0.08, 858))
    notes = np.array([note for note in range(24, 110) if note % 12 in scale])
    degree = np.abs(tune[:, None] - notes).argmin(axis=1)
    accuracy, glide = rng.uniform(0.6, 1), rng.uniform(2, 7)

    manipulation = call([sound, pitch], "To Manipulation")
    durations = call("Create DurationTier", "stretch", 0, sound.duration)
    for index in np.flatnonzero(np.diff(stretch, prepend=0) + np.diff(stretch, append=0)):
        call(durations, "Add point", time[index], stretch[index])
    call([manipulation, durations], "Replace duration tier")
    harmonies = rng.choice([-5, -2, 2, 2, 3, 7], rng.choice([0] * 7 + [1, 1, 2]), replace=False)
    voices = []
    for steps in (0, *harmonies):
        melody = notes[degree + steps] + (1 - accuracy) * (tune - notes[degree])
        contour = scipy.ndimage.gaussian_filter1d(melody, glide) + np.roll(detail, 9 * steps)
        voice = arrays.fit(_resynthesise(manipulation, contour), length)
        voices.append(np.roll(voice, 90 * abs(steps)) * (rng.uniform(0.3, 0.8) if steps else 1))
    return np.sum(voices, axis=0).astype(np.float32)


def _resynthesise(manipulation: parselmouth.Data, contour: np.ndarray) -> Signal:
    """By Praat's pitch-synchronous overlap-add, which keeps the formants."""
    end, count = len(contour) * _STEP, len(contour)
    matrix = call("Create Matrix", "f0", 0, end, count, _STEP, _STEP / 2, 1, 1, 1, 1, 1, "0")
    matrix.values[0] = 440 * 2 ** ((contour - 69) / 12)
    call([manipulation, call(call(matrix, "To Pitch"), "Down to PitchTier")], "Replace pitch tier")
    return call(manipulation, "Get resynthesis (overlap-add)").values[0].astype(np.float32)


def _quiet_moment(rng: np.random.Generator, x: Signal) -> int:
    start = rng.integers(max(1, len(x) - 2 * RATE))
    return int(start + scipy.ndimage.uniform_filter1d(x[start:][: 2 * RATE] ** 2, 600).argmin())


def _produce(rng: np.random.Generator, x: Signal) -> Signal:
    x = studio.level(studio.tone(rng, x, (60, 280), (7000, 30000), (-1.2, 3.5), ripple=3.5))
    if rng.random() < 0.2:  # breath, or rasp
        envelope = np.sqrt(np.abs(scipy.ndimage.uniform_filter1d(x**2, 40)))
        air = studio.tone(rng, rng.normal(size=len(x)) * envelope, (900, 4000), (5000, 20000))
        x = x + log_uniform(rng, 0.04, 0.25) * studio.level(air)
    if rng.random() < 0.8:
        x = studio.compress(rng, x)
    if rng.random() < 0.25:
        x = studio.saturate(x, log_uniform(rng, 1, 7))
    if rng.random() < 0.22:
        x = studio.double(rng, x)
    if rng.random() < 0.2:
        x = studio.echo(rng, x)
    if rng.random() < 0.75:
        x = studio.reverberate(rng, x, (-22, -4))
    return studio.level(x)
