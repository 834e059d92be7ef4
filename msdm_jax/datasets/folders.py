"""Sort the audio files of one folder into stems, with a line for each one that needs explaining."""

import collections
import dataclasses
import fnmatch
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from msdm_jax import files
from msdm_jax.audio import decode
from msdm_jax.datasets import groups
from msdm_jax.datasets.names import Name, is_mixture, read_name, words
from msdm_jax.errors import MsdmError, warn
from msdm_jax.text import read_text

Song = dict[str, list[Path]]  # each stem is the sum of its files
Tree = Mapping[Path, list[Path]]  # each folder's files

RULES = "stem-names.txt"
# MoisesDB's classes. Those that are not in use belong to "other".
_MOISES = (
    "bass bowed_strings drums guitar other other_keys other_plucked percussion piano vocals wind"
)
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_SHOWN = 20  # lines


@dataclasses.dataclass
class Sorting:
    """Sorts folders under `root`, and keeps a line on each guess and on each file left out."""

    root: Path
    stems: Sequence[str]
    notes: list[str] = dataclasses.field(default_factory=list)
    skipped: list[str] = dataclasses.field(default_factory=list)

    def names(self, paths: Sequence[Path]) -> dict[Path, Name | None]:
        """For each audio file of one folder but its mixture. None where a name says nothing."""
        audio = [p for p in paths if decode.is_audio(p) and not files.is_clutter(p.name)]
        rules = self._rules(audio[0].parent) if audio else {}
        audio = [
            p for p in audio if self.exact(p.stem) or not is_mixture(p.stem) or _ruled(p, rules)
        ]
        ending = _shared_ending([path.stem for path in audio])

        def name(path: Path) -> Name | None:
            if stem := _ruled(path, rules) or self.exact(path.stem):
                return Name(self.exact(stem) or stem)
            if groups.is_group(path.stem):
                return None
            shorter = path.stem.removesuffix(ending)
            return read_name(path.stem, self.stems) or read_name(shorter, self.stems)

        return {path: name(path) for path in audio}

    def exact(self, name: str) -> str | None:
        return next((stem for stem in self.stems if stem.lower() == name.strip().lower()), None)

    def songs(self, names: Mapping[Path, Name | None]) -> dict[str, Song]:
        """By title if the folder holds several songs, and otherwise under ""."""
        titles = collections.defaultdict(set)
        for known in filter(None, names.values()):
            titles[known.title].add(known.stem)
        full = [title for title, stems in titles.items() if title and len(stems) > 1]
        alike = len(titles) > 1 and len(set().union(*titles.values())) == 1
        several = len(full) > 1 or (alike and all("".join(t).strip("0123456789") for t in titles))
        songs: dict[str, Song] = {}
        for path, name in names.items():
            if name is None:
                self.skipped.append(
                    f"{path}: not named after a stem ({', '.join(self.stems)});"
                    f' rename it, or write "{path.name} = STEM" in {RULES}'
                )
            elif name.stem not in self.stems:
                self.skipped.append(f"{path}: the stems in use are {', '.join(self.stems)}")
            elif name.piece and any(self.exact(other.stem) == name.stem for other in names):
                self.skipped.append(f"{path}: another file holds all the {name.stem}")
            else:
                song = songs.setdefault(" ".join(name.title) if several else "", {})
                song.setdefault(name.stem, []).append(path)
        for song in songs.values():
            self._explain(song)
        return songs

    def song_in_folders(self, children: Tree, expected: bool) -> Song:
        """`SONG/STEM/*.wav`, from the files of a folder's subfolders; nothing if it is no song.

        `STEM/TRACK.wav` looks the same. There, names recur from stem to stem, or lengths differ.
        Where no song is `expected`, such as in a split's folder, only MoisesDB's marks make one.
        """
        found = {
            child: audio
            for child, paths in children.items()
            if (audio := [p for p in paths if decode.is_audio(p)]) and self.folder_stem(child)
        }
        paths = [path for audio in found.values() for path in audio]
        if len(found) < 2:
            return {}
        marked = (paths[0].parents[1] / "data.json").exists() and _UUID.match(paths[0].stem)
        if not marked:
            uses = collections.Counter(path.stem for path in paths)
            if (
                not (expected or all(map(_UUID.match, uses)))
                or sum(count > 1 for count in uses.values()) > min(1, len(uses) - 1)
                or any(map(self._contradicts_its_folder, paths))
                or not _equally_long(paths)
            ):
                return {}
        song: Song = {}
        for child, audio in found.items():
            if (stem := self.folder_stem(child)) in self.stems:
                song.setdefault(str(stem), []).extend(audio)
            else:
                self.skipped.append(f"{child}: the stems in use are {', '.join(self.stems)}")
        self._explain(song, folders=True)
        return song

    def report(self) -> None:
        show([*self.notes, *(f"left out {line}" for line in self.skipped)])

    def folder_stem(self, folder: Path) -> str | None:
        if stem := _ruled(folder, self._rules(folder.parent)) or self.exact(folder.name):
            return self.exact(stem) or stem
        if folder.name.lower() in _MOISES.split():
            return self.exact("other") or folder.name
        name = None if re.search(r"_\d{4}", folder.name) else read_name(folder.name, self.stems)
        return name.stem if name and not "".join(name.title).strip("0123456789") else None

    def _contradicts_its_folder(self, path: Path) -> bool:
        """As `Piano/bass.wav` does, whose folder is a song."""
        stem = self.exact(path.stem)
        return stem is not None and self.folder_stem(path.parent) not in (stem, "other")

    def _explain(self, song: Song, folders: bool = False) -> None:
        said = []
        for stem, paths in song.items():
            first: dict[Path, Path] = {}
            for path in paths:  # Two formats of one recording must not be summed.
                twin = first.setdefault(path.with_name(path.stem.strip().lower() or "_"), path)
                if twin != path:
                    raise MsdmError(f"{path}: {twin.name} holds the {stem} too; keep only one")
            labels = [f"{p.parent.name}/{p.name}" if folders else p.name for p in paths]
            if len(paths) > 1 or not self.exact(paths[0].parent.name if folders else paths[0].stem):
                said.append(f"{stem} = {' + '.join(labels)}")
        if said:
            self.notes.append(f"{path.parents[folders]}: {'; '.join(said)}")

    def _rules(self, folder: Path) -> dict[str, str]:
        """Patterns with their stems, from the nearest file first."""
        rules: dict[str, str] = {}
        for place in (folder, *folder.parents):
            if place.is_relative_to(self.root) and (path := place / RULES).is_file():
                for number, line in enumerate(read_text(path).splitlines(), 1):
                    pattern, _, stem = (part.strip().strip('"') for part in line.rpartition("="))
                    if line.strip() and not line.lstrip().startswith("#"):
                        if not (pattern and stem):
                            raise MsdmError(
                                f'{path}: line {number} is not like "Lead*.wav = vocals"'
                            )
                        rules.setdefault(pattern.lower(), stem)
        return rules


def show(lines: Sequence[str]) -> None:
    for line in lines[:_SHOWN]:
        print(*line.splitlines())
    if len(lines) > _SHOWN:
        print(f"and {len(lines) - _SHOWN} more such lines")


def read_stems(
    folder: Path, stems: Sequence[str], seconds: float | None = None
) -> dict[str, tuple[decode.Block, int]]:
    """The stems of the song in a folder, each with its rate. They should last `seconds`."""
    if not folder.is_dir():
        raise MsdmError(f"{folder}: not a folder; it should hold files such as {stems[0]}.wav")
    sorting, paths = Sorting(folder, stems), sorted(folder.iterdir())
    names = sorting.names([path for path in paths if not path.is_dir()])
    if len(songs := sorting.songs(names)) > 1:
        raise MsdmError(f"{folder}: holds several songs ({', '.join(songs)}); give each a folder")
    song = next(iter(songs.values()), None) or sorting.song_in_folders(
        {child: own for child, own in files.walk(folder) if child.parent == folder}, expected=True
    )
    if not song:
        cause = f"unknown stem {next(iter(names)).stem!r}" if names else "no STEM.* files"
        raise MsdmError(
            f"{folder}: {cause}; this model has {', '.join(stems)}. Name the files after them,"
            f' or write "FILE = STEM" in {RULES}'
        )
    sorting.report()
    found = {}
    for stem, members in song.items():
        parts = {str(path): decode.read(path) for path in members}
        for name, (block, rate) in parts.items():
            if seconds and (misfit := decode.misfit(block.shape[1] / rate, seconds)):
                warn(f"{name}: {misfit}")
        rate = max(own for _, own in parts.values())
        found[stem] = np.add.reduce(list(decode.align(parts, rate).values())), rate
    return found


def _ruled(path: Path, rules: Mapping[str, str]) -> str | None:
    names = path.name.lower(), path.stem.lower()
    return next((s for p, s in rules.items() if p in names or fnmatch.filter(names, p)), None)


def _shared_ending(names: Sequence[str]) -> str:
    """Such as `_htdemucs` in `song_bass_htdemucs` and `song_drums_htdemucs`."""
    if len(names) < 2:
        return ""
    endings = (names[0][gap.start() :] for gap in re.finditer(r"[\W_]", names[0]))
    return next((end for end in endings if words(end) and all(n.endswith(end) for n in names)), "")


def _equally_long(paths: Sequence[Path]) -> bool:
    seconds: list[float] = []
    for path in paths:
        try:
            file = decode.probe(path)
        except MsdmError:
            continue  # Reading it will say so.
        seconds.append(file.seconds)
        if min(seconds) < 0.75 * max(seconds):
            return False
    return True
