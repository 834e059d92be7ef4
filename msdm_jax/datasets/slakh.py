"""Slakh2100 as it is released: a folder of instrument stems and a `metadata.yaml` a track."""

import re
from pathlib import Path

import yaml

from msdm_jax.datasets.tracks import Stream, stem_of_program
from msdm_jax.errors import MsdmError, one_line
from msdm_jax.text import read_text

# Stems that were rendered as white noise, as reported by slakh-pytorch-dataset.
_NOISE = {357: 3, 377: 7, 385: 0, 398: 0, 400: 0, 629: 1, 633: 1, 749: 1, 1629: 0}


def track_number(name: str) -> int | None:
    match = re.fullmatch(r"Track(\d{5})", name)
    return int(match[1]) if match else None


def paper_split(number: int) -> str:
    return "train" if number <= 1500 else "validation" if number <= 1875 else "test"


def read_track(
    metadata: Path, audio: list[Path], skipped: list[str]
) -> tuple[dict[str, list[Stream]], str]:
    """The audio files sorted into classes, and an identifier of the track's MIDI song.

    The files that exist decide: the metadata's `audio_rendered` and `audio_dir` are often wrong.
    """
    folder = metadata.parent
    if not audio:
        raise MsdmError(f"{folder}: no audio in its stems folder")
    try:
        content = yaml.load(read_text(metadata), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        programs = {
            name.upper(): 128 if entry.get("is_drum") is True else int(entry["program_num"])
            for name, entry in content["stems"].items()
        }
    except (OSError, yaml.YAMLError, KeyError, TypeError, AttributeError, ValueError) as error:
        cause = one_line(error)
        raise MsdmError(f"{metadata}: cannot read each stem's program_num ({cause})") from error

    noise = _NOISE.get(track_number(folder.name) or 0)
    streams: dict[str, list[Stream]] = {}
    for name, file in {file.stem.upper(): file for file in audio}.items():
        if name not in programs:
            skipped.append(f"{file}: not listed in {metadata.name}")
        elif noise is not None and name == f"S{noise:02d}":
            skipped.append(f"{file}: known to be white noise")
        elif stem := stem_of_program(programs[name]):
            streams.setdefault(stem, []).append(Stream(file))
    return streams, str(content.get("UUID") or folder.name)
