"""The paper's blind listening test: making one from folders of results, and counting answers."""

import collections
import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from msdm_jax.audio import decode, encode, stream
from msdm_jax.datasets.folders import Sorting, streams
from msdm_jax.datasets.names import is_mixture
from msdm_jax.datasets.stems import open_song
from msdm_jax.errors import MsdmError
from msdm_jax.reports import tables
from msdm_jax.storage import files

QUESTIONS = {
    "quality": "Quality: how realistic does it sound?",
    "coherence": "Coherence: how well do the instruments fit together?",
    "density": "Density: how much do the generated instruments play?",
}
KEY = "key.json"
_STEMS = ("bass", "drums", "guitar", "piano", "vocals", "other")
# Every clip gets the same form, so that neither its format nor its level gives a system away.
_RATE, _LEVEL, _SECONDS = 44_100, 0.08, 30


def find_clips(root: Path) -> list[list[Path]]:
    """Returns the files of each clip under `root`: those of a song, or one that stands alone."""
    sorting, clips = Sorting(root, _STEMS), list[list[Path]]()
    folders = {f: list(filter(decode.is_audio, paths)) for f, paths in files.walk(root)}
    folders = {folder: paths for folder, paths in folders.items() if paths}
    mixed = {f for f, paths in folders.items() if any(is_mixture(path.stem) for path in paths)}
    for folder, paths in folders.items():
        if folder.parent in mixed - {root}:  # It holds the stems of that mixture.
            continue
        songs = list(sorting.songs(names := sorting.names(paths)).values())
        if folder in mixed or any(sorting.exact(path.stem) for path in paths):
            clips.append(paths)
        elif all(names.values()) and songs and all(len(song) > 1 for song in songs):
            clips += [[path for parts in song.values() for path in parts] for song in songs]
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
    chosen = [path for path in paths if is_mixture(path.stem)][:1] or paths
    return open_song(streams({"clip": list(chosen)}))["clip"].read_mono(rate)


def make_test(
    systems: Sequence[Path], output: Path, asked: Sequence[str], count: int, seed: int
) -> None:
    """Listeners get `output/test`. The key to which clip is whose stays outside it."""
    for question in set(asked) - set(QUESTIONS):
        raise MsdmError(f"--ask: unknown question {question!r}; choose from {', '.join(QUESTIONS)}")
    rng, picked = np.random.default_rng(seed), []
    for system in systems:
        results = find_clips(system)
        picked += [(system, results[i]) for i in rng.permutation(len(results))[:count]]
    key, clips, digest = {}, [], hashlib.sha256()
    (folder := output / "test").mkdir()
    for number, index in enumerate(rng.permutation(len(picked))):
        (system, paths), name = picked[index], f"clip{number:03d}"
        audio = read_clip(paths, _RATE)[: _SECONDS * _RATE]
        audio *= 0.99 * stream.measure([audio], _RATE).gain_to(_LEVEL)
        with (folder / f"{name}.wav").open("wb") as file:
            soundfile.write(file, audio, _RATE, format="WAV")
        digest.update(audio.tobytes())
        key[name] = {"system": str(system), "result": os.path.commonpath(paths)}
        clips.append({"id": name, "generated": _generated(paths) if "density" in asked else []})
    test, questions = digest.hexdigest()[:12], {name: QUESTIONS[name] for name in asked}
    tables.write_page(folder / "index.html", "test.html", test=test, clips=clips, asked=questions)
    files.write_json(output / KEY, {"test": test, "questions": list(questions), "clips": key})


def _generated(paths: Sequence[Path]) -> list[str]:
    """For an accompaniment, the stems that were not given."""
    given = {path.stem for path in paths if encode.read_tag(path) == encode.GIVEN}
    return [p.stem for p in paths if p.stem not in (*given, "mixture")] if given else []


def _mark(value: object, where: str) -> int:
    """Another program may have saved 7 as 7.0, or as text."""
    if not (match := re.fullmatch(r"([1-9]|10)(\.0*)?", str(value).strip())):
        raise MsdmError(f"{where}: the mark {value!r:.20} is not a whole number from 1 to 10")
    return int(match[1])


def tally(inputs: Sequence[Path]) -> list[dict[str, Any]]:
    """Mean and standard deviation for each system and question. A listener counts once."""
    found = [path for root in inputs for _, paths in files.walk(root) for path in paths]
    found = [path for path in found if path.suffix.lower() == ".json"]
    found += [path for path in inputs if not path.is_dir()]
    keys = {path.resolve() for path in found if path.name.lower() == KEY}
    if len(keys) != 1:
        raise MsdmError(f"--input: must hold one {KEY}, which --mode=listen wrote, and the answers")
    key, listeners = files.read_json(keys.pop()), {}
    for path in (path for path in found if path.name.lower() != KEY):
        sheet = files.read_json(path)
        try:
            if sheet["test"] != key["test"]:
                raise MsdmError(f"{path}: answers another test than this {KEY} describes")
            listeners[sheet["listener"]] = [
                (key["clips"][clip]["system"], question, _mark(mark, f"{path}: {clip}, {question}"))
                for clip, answers in sheet["answers"].items()
                for question, mark in answers.items()
            ]
        except (KeyError, TypeError, AttributeError) as error:
            raise MsdmError(f"{path}: not a file of answers to this test") from error
    marks = collections.defaultdict(list)
    for system, question, mark in (answer for sheet in listeners.values() for answer in sheet):
        marks[system, question].append(mark)
    if not marks:
        raise MsdmError(f"--input: no answers yet; put the listeners' files beside {KEY}")
    return [
        {"system": system, "question": question}
        | {"mean": float(np.mean(own)), "std": float(np.std(own)), "marks": len(own)}
        for (system, question), own in sorted(marks.items())
    ]
