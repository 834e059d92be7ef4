"""What is particular to published datasets: Slakh2100, MedleyDB and MUSDB18."""

import contextlib
import functools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import yaml

from msdm_jax.datasets.names import read_name
from msdm_jax.datasets.tracks import stem_of_program
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.storage.text import read_text

SLAKH = "Slakh"  # the name of its layout
MUSDB_VALIDATION = {  # the customary 14 songs, as in the musdb package
    "ANiMAL - Rockshow",
    "Actions - One Minute Smile",
    "Alexander Ross - Goodbye Bolero",
    "Clara Berry And Wooldog - Waltz For My Victims",
    "Fergessen - Nos Palpitants",
    "James May - On The Line",
    "Johnny Lokke - Promises & Lies",
    "Leaf - Summerghost",
    "Meaxic - Take A Step",
    "Patrick Talbot - A Reason To Leave",
    "Skelpolu - Human Mistakes",
    "Traffic Experiment - Sirens",
    "Triviul - Angelsaint",
    "Young Griffo - Pennies",
}
# Slakh's tracks with a stem that was rendered as white noise, and that stem's number, as reported
# by slakh-pytorch-dataset.
_NOISE = {357: 3, 377: 7, 385: 0, 398: 0, 400: 0, 629: 1, 633: 1, 749: 1, 1629: 0}
# Those of MedleyDB's instruments that do not end with their stem's name.
_INSTRUMENTS = {"vocals": "singer|vocalist|rapper|speaker|screamer|choir", "drums": "drum machine"}


def track_number(name: str) -> int | None:
    """Returns the number in a Slakh name such as `Track00042`, or None for any other name."""
    match = re.fullmatch(r"Track(\d{5})", name)
    return int(match[1]) if match else None


def song_of(name: str) -> str:
    """Returns a track's name, or for Slakh, that of the first track with the same MIDI song."""
    number = track_number(name)
    first_twins = (f"Track{twins[0]:05d}" for twins in _twins() if number in twins)
    return next(first_twins, name)


@functools.cache
def _twins() -> list[list[int]]:
    """Returns the groups of Slakh's tracks that were rendered from one MIDI file."""
    _, *lines = read_text(Path(__file__).with_name("slakh_twins.txt")).splitlines()
    return [[int(number) for number in line.split()] for line in lines]


def paper_split(number: int) -> str:
    """Returns a track's split in the original Slakh2100, which the paper uses."""
    if number <= 1500:
        return "train"
    if number <= 1875:
        return "validation"
    return "test"


def read_slakh(
    metadata: Path, audio: list[Path], skipped: list[str]
) -> tuple[dict[str, list[Path]], str]:
    """Returns the audio files sorted into classes, and an identifier of the track's MIDI song.

    The files that exist decide: the metadata's `audio_rendered` and `audio_dir` are often wrong.
    """
    folder = metadata.parent
    if not audio:
        raise MsdmError(f"{folder}: no audio in its stems folder")
    with _reading(metadata, "program_num") as content:
        programs = {
            name.upper(): 128 if entry.get("is_drum") is True else int(entry["program_num"])
            for name, entry in content["stems"].items()
        }
    noise = _NOISE.get(track_number(folder.name) or 0)
    song: dict[str, list[Path]] = {}
    files_by_name = {file.stem.upper(): file for file in audio}
    for name, file in files_by_name.items():
        if name not in programs:
            skipped.append(f"{file}: not listed in {metadata.name}")
        elif noise is not None and name == f"S{noise:02d}":
            skipped.append(f"{file}: known to be white noise")
        else:
            stem = stem_of_program(programs[name])
            if stem:
                song.setdefault(stem, []).append(file)
    return song, str(content.get("UUID") or folder.name)


def medley_stems(folder: Path, stems: Sequence[str]) -> dict[str, str]:
    """Returns the stem of each file's name, if `folder` is a MedleyDB song's `SONG_STEMS`."""
    metadata = folder.parent / f"{folder.name.removesuffix('_STEMS')}_METADATA.yaml"
    if not (folder.name.endswith("_STEMS") and metadata.is_file()):
        return {}
    file_stems = {}
    with _reading(metadata, "filename and instrument") as content:
        entries = content["stems"].values()
        labels = {Path(entry["filename"]).stem: entry["instrument"] for entry in entries}
        for name, label in labels.items():
            instrument = label if isinstance(label, str) else label[0]
            file_stems[name] = _medley_stem(instrument, stems)
    return file_stems


def _medley_stem(instrument: str, stems: Sequence[str]) -> str:
    """Returns the stem that one of MedleyDB's instruments belongs to."""
    if instrument == "Main System":  # the microphones that hear the whole ensemble
        return "none"
    matches = (stem for stem, pattern in _INSTRUMENTS.items() if re.search(pattern, instrument))
    usual_stem = next(matches, "")
    name = read_name(instrument, stems) or read_name(usual_stem, stems)
    if name and name.stem in stems:
        return name.stem
    return "other" if "other" in stems else instrument


@contextlib.contextmanager
def _reading(metadata: Path, what: str) -> Iterator[Any]:
    """Yields a YAML file's content. A failure to read or to use it becomes an `MsdmError`."""
    try:
        content = yaml.load(read_text(metadata), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        yield content
    except (OSError, yaml.YAMLError, LookupError, TypeError, AttributeError, ValueError) as error:
        cause = one_line(error)
        raise MsdmError(f"{metadata}: cannot read each stem's {what} ({cause})") from error
