"""The paper's blind listening test, made from folders of results."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

from msdm_jax.audio import decode, encode, stream
from msdm_jax.datasets.names import is_mixture
from msdm_jax.datasets.sorting import Sorting, streams
from msdm_jax.datasets.stems import open_song
from msdm_jax.errors import MsdmError
from msdm_jax.reports import templates
from msdm_jax.storage import files

QUESTIONS = {
    "quality": "Quality: how realistic does it sound?",
    "coherence": "Coherence: how well do the instruments fit together?",
    "density": "Density: how much do the generated instruments play?",
}
KEY = "key.json"
_STEMS = ("bass", "drums", "guitar", "piano", "vocals", "other")
# Every clip gets the same form, so that neither its format nor its loudness gives a system away.
_RATE = 44_100
_RMS = 0.08
_SECONDS = 30


def find_clips(root: Path) -> list[list[Path]]:
    """Returns the files of each clip under `root`: those of a song, or one that stands alone."""
    sorting = Sorting(root, _STEMS)
    folders = {}
    mixed = set()  # the folders that hold a mixture
    for folder, paths in files.walk(root):
        audio_paths = [path for path in paths if decode.is_audio(path)]
        if audio_paths:
            folders[folder] = audio_paths
        if any(is_mixture(path.stem) for path in audio_paths):
            mixed.add(folder)

    clips: list[list[Path]] = []
    for folder, paths in folders.items():
        if folder.parent in mixed - {root}:  # It holds the stems of that mixture.
            continue
        names = sorting.names(paths)
        songs = list(sorting.songs(names).values())
        if folder in mixed or any(sorting.exact(path.stem) for path in paths):
            clips.append(paths)
        elif all(names.values()) and songs and all(len(song) > 1 for song in songs):
            for song in songs:
                clips.append([path for parts in song.values() for path in parts])
        elif len(folders) == 1 or len(paths) == 1:
            clips += [[path] for path in paths]
        else:
            raise MsdmError(
                f"{folder}: its files may be clips, or the stems of one; put all clips in one"
                " folder, or give each song a mixture.wav"
            )
    if not clips:
        raise MsdmError(f"{root}: holds no results, which are audio files or folders of stems")
    return clips


def read_clip(paths: Sequence[Path], rate: int) -> np.ndarray:
    """Returns a clip's mixture file, or else the sum of its stems."""
    mixtures = [path for path in paths if is_mixture(path.stem)]
    chosen = mixtures[:1] or paths
    clip = open_song(streams({"clip": list(chosen)}))["clip"]
    return np.concatenate(list(clip.blocks_for_model(rate, 1)), axis=1)[0]


def make_test(
    systems: Sequence[Path], output: Path, asked: Sequence[str], count: int, seed: int
) -> None:
    """Writes a test that asks these questions about `count` random clips of each system.

    Listeners get `output/test`. The key to which clip is whose stays outside it.
    """
    unknown = [question for question in asked if question not in QUESTIONS]
    if unknown:
        choices = ", ".join(QUESTIONS)
        raise MsdmError(f"--ask: unknown question {unknown[0]!r}; choose from {choices}")

    rng = np.random.default_rng(seed)
    picked = []
    for system in systems:
        results = find_clips(system)
        picked += [(system, results[index]) for index in rng.permutation(len(results))[:count]]

    folder = output / "test"
    folder.mkdir()
    key = {}
    clips = []
    digest = hashlib.sha256()
    for number, index in enumerate(rng.permutation(len(picked))):
        system, paths = picked[index]
        name = f"clip{number:03d}"
        audio = read_clip(paths, _RATE)[: _SECONDS * _RATE]
        audio *= 0.99 * stream.measure([audio], _RATE).gain_to(_RMS)
        with (folder / f"{name}.wav").open("wb") as file:
            soundfile.write(file, audio, _RATE, format="WAV")
        digest.update(audio.tobytes())
        key[name] = {"system": str(system), "result": os.path.commonpath(paths)}
        clips.append({"id": name, "generated": _generated(paths) if "density" in asked else []})

    test_id = digest.hexdigest()[:12]
    questions = {name: QUESTIONS[name] for name in asked}
    page = folder / "index.html"
    templates.write_page(page, "test.html", test=test_id, clips=clips, asked=questions)
    files.write_json(output / KEY, {"test": test_id, "questions": list(questions), "clips": key})


def _generated(paths: Sequence[Path]) -> list[str]:
    """Returns the stems of an accompaniment that were not given, and none for any other clip."""
    given = {path.stem for path in paths if encode.read_tag(path) == encode.GIVEN}
    if not given:
        return []
    return [path.stem for path in paths if path.stem not in (*given, "mixture")]
