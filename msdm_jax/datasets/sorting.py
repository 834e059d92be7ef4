"""Sorting one folder's audio files into stems, with a line for each that needs explaining."""

import collections
import contextlib
import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from msdm_jax.audio import decode
from msdm_jax.datasets import groups, releases
from msdm_jax.datasets.names import Name, Words, is_mixture, read_name, words
from msdm_jax.datasets.rules import NONE, RULES, read_rules, stem_by_rules
from msdm_jax.datasets.stems import Stream
from msdm_jax.errors import MsdmError

Song = dict[str, list[Path]]  # each stem is the sum of its files
Tree = Mapping[Path, list[Path]]  # each folder's files

# MoisesDB's classes. Those that are not in use belong to "other".
_MOISES_CLASSES = (
    "bass bowed_strings drums guitar other other_keys other_plucked percussion piano vocals wind"
)
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_MAX_LINES = 20  # that are printed


@dataclasses.dataclass
class Sorting:
    """Sorts folders under `root`, and keeps a line on each guess and on each file left out."""

    root: Path
    stems: Sequence[str]
    notes: list[str] = dataclasses.field(default_factory=list)
    skipped: list[str] = dataclasses.field(default_factory=list)
    unplaced: list[str] = dataclasses.field(default_factory=list)  # those that may be stems
    _rules: dict[Path, dict[str, str]] = dataclasses.field(default_factory=dict)

    def names(self, paths: Sequence[Path]) -> dict[Path, Name | None]:
        """Reads the names of one folder's audio, except its mixture's. None stands for no stem."""
        audio = [path for path in paths if decode.is_audio(path)]
        if not audio:
            return {}
        folder = audio[0].parent
        rules = self.rules(folder)
        from_metadata = releases.medley_stems(folder, self.stems)
        ending = _shared_ending([path.stem for path in audio if not is_mixture(path.stem)])
        names: dict[Path, Name | None] = {}
        for path in audio:
            assigned = stem_by_rules(path, rules) or from_metadata.get(path.stem)
            exact = self.exact(path.stem)
            if assigned:
                names[path] = Name(self.exact(assigned) or assigned)
            elif exact:
                names[path] = Name(exact, whole=True)
            elif groups.is_group(path.stem):
                names[path] = None
            elif not is_mixture(path.stem):
                shorter = path.stem.removesuffix(ending)
                names[path] = read_name(path.stem, self.stems) or read_name(shorter, self.stems)
        return names

    def exact(self, name: str) -> str | None:
        """Returns the stem that has this very name, in any letter case, or None."""
        name = name.strip().lower()
        return next((stem for stem in self.stems if stem.lower() == name), None)

    def songs(self, names: Mapping[Path, Name | None]) -> dict[str, Song]:
        """Returns a folder's songs by their titles, or its only song under ""."""
        several = _are_several_songs([name for name in names.values() if name])
        by_title: dict[str, dict[Path, Name]] = {}
        for path, name in names.items():
            if name and name.stem in self.stems:
                title = " ".join(name.title) if several else ""
                by_title.setdefault(title, {})[path] = name
            else:
                self._leave_out(path, name.stem if name else None)
        return {title: self._gather(song_names) for title, song_names in by_title.items()}

    def song_in_folders(self, children: Tree, expected: bool) -> Song:
        """Returns the song that subfolders hold as `SONG/STEM/*.wav`, or nothing.

        `STEM/TRACK.wav` looks the same. There, names recur from stem to stem, or lengths differ.
        Where no song is `expected`, such as in a split's folder, only MoisesDB's names make one.
        """
        stem_folders = {}
        for child, paths in children.items():
            audio = [path for path in paths if decode.is_audio(path)]
            if audio and self.folder_stem(child):
                stem_folders[child] = audio
        if not self._are_one_song(stem_folders, expected):
            return {}
        names = {}
        for child, audio in stem_folders.items():
            stem = str(self.folder_stem(child))
            if stem not in self.stems:
                self._leave_out(child, stem)
                continue
            for path in audio:
                if stem_by_rules(path, self.rules(child)) == NONE:
                    self._leave_out(path, NONE)
                    continue
                name = read_name(path.stem, self.stems)
                names[path] = name if name and name.stem == stem else Name(stem)
        return self._gather(names, in_folders=True)

    def report(self) -> None:
        """Prints the guesses that were made, and the files that were left out."""
        show([*self.notes, *(f"left out {line}" for line in self.skipped)])

    def folder_stem(self, folder: Path) -> str | None:
        """Returns the stem that a folder is named after, or None. It may not be in use."""
        stem = stem_by_rules(folder, self.rules(folder.parent)) or self.exact(folder.name)
        if stem:
            return self.exact(stem) or stem
        if folder.name.lower() in _MOISES_CLASSES.split():
            return self.exact("other") or folder.name
        if re.search(r"_\d{4}", folder.name):  # One such as `bass_22050` holds many tracks.
            return None
        name = read_name(folder.name, self.stems)
        return name.stem if name and not _is_real_title(name.title) else None

    def rules(self, folder: Path) -> dict[str, str]:
        """Returns patterns with their stems, from the nearest rules file first."""
        if folder not in self._rules and folder.is_relative_to(self.root):
            rules_file = folder / RULES
            rules = read_rules(rules_file, self.stems) if rules_file.is_file() else {}
            if folder != self.root:
                for pattern, stem in self.rules(folder.parent).items():
                    rules.setdefault(pattern, stem)
            self._rules[folder] = rules
        return self._rules.get(folder, {})

    def _are_one_song(self, stem_folders: Tree, expected: bool) -> bool:
        """Returns whether folders that are named after stems hold the parts of a single song."""
        if len(stem_folders) < 2:
            return False
        paths = [path for audio in stem_folders.values() for path in audio]
        uses = collections.Counter(path.stem for path in paths)
        is_moises = len(uses) == len(paths) and all(_UUID.match(name) for name in uses)
        if is_moises:
            return True
        recurring_names = sum(count > 1 for count in uses.values())
        return (
            expected
            and recurring_names <= min(1, len(uses) - 1)
            and not any(self._contradicts_its_folder(path) for path in paths)
            and _equally_long(paths)
        )

    def _contradicts_its_folder(self, path: Path) -> bool:
        """Returns whether a file is like `Piano/bass.wav`, whose folder is a song and no stem."""
        stem = self.exact(path.stem)
        return stem is not None and self.folder_stem(path.parent) not in (stem, "other")

    def _leave_out(self, path: Path, stem: str | None) -> None:
        """Records why a file or a folder is not read."""
        if stem == NONE:
            self.skipped.append(f"{path}: its stem is {NONE}")
            return
        cause = f"holds {stem}, which is not in use" if stem else "not named after a stem"
        advice = f'rename it, or write "{path.name} = STEM" in {RULES}, with {NONE} to leave it out'
        line = f"{path}: {cause} ({', '.join(self.stems)}); {advice}"
        self.skipped.append(line)
        self.unplaced.append(line)

    def _gather(self, names: Mapping[Path, Name], in_folders: bool = False) -> Song:
        """Gathers one song's files by stem, so that no sound is counted twice."""
        song: Song = {}
        for path, name in names.items():
            buses = [other for other, other_name in names.items() if other_name.holds(name)]
            if buses:
                self.skipped.append(f"{path}: {buses[0].name} holds all the {name.stem}")
            else:
                song.setdefault(name.stem, []).append(path)
        guesses = []
        for stem, paths in song.items():
            check_one_format(paths, stem)
            if in_folders:
                labels = [f"{path.parent.name}/{path.name}" for path in paths]
                named_as = paths[0].parent.name
            else:
                labels = [path.name for path in paths]
                named_as = paths[0].stem
            if len(paths) > 1 or not self.exact(named_as):
                guesses.append(f"{stem} = {' + '.join(labels)}")
        if guesses:
            folder = list(names)[-1].parent
            song_folder = folder.parent if in_folders else folder
            self.notes.append(f"{song_folder}: {'; '.join(guesses)}")
        return song


def check_one_format(paths: Sequence[Path], stem: str) -> None:
    """Raises an error if two files are one recording in two formats, which must not be summed."""
    first_by_name: dict[Path, Path] = {}
    for path in paths:
        without_extension = path.with_name(path.stem.strip().lower() or "_")
        first = first_by_name.setdefault(without_extension, path)
        if first != path:
            raise MsdmError(f"{path}: {first.name} holds the {stem} too; keep only one")


def streams(song: Song) -> dict[str, list[Stream]]:
    """Returns each file of a song as its default audio stream."""
    return {stem: [Stream(path) for path in paths] for stem, paths in song.items()}


def show(lines: Sequence[str], where: str = "") -> None:
    """Prints the first lines, and how many more there are. `where` may say where to find them."""
    for line in lines[:_MAX_LINES]:
        print(*line.splitlines())
    if len(lines) > _MAX_LINES:
        print(f"and {len(lines) - _MAX_LINES} more such lines{where}")


def _are_several_songs(names: Sequence[Name]) -> bool:
    """Returns whether the files of one folder belong to more than one song.

    They do if two titles have several stems each, or if one stem comes under several real titles.
    """
    stems_by_title = collections.defaultdict(set)
    for name in names:
        stems_by_title[name.title].add(name.stem)
    full_songs = [title for title, stems in stems_by_title.items() if title and len(stems) > 1]
    if len(full_songs) > 1:
        return True
    one_stem = len({name.stem for name in names}) == 1
    return one_stem and len(stems_by_title) > 1 and all(map(_is_real_title, stems_by_title))


def _is_real_title(title: Words) -> bool:
    """Returns whether a title is more than a number."""
    return bool("".join(title).strip("0123456789"))


def _shared_ending(names: Sequence[str]) -> str:
    """Returns what a separator adds, as in `song_bass_htdemucs` and `song_drums_htdemucs`."""
    if len(names) < 2:
        return ""
    for gap in re.finditer(r"[\W_]", names[0]):
        ending = names[0][gap.start() :]
        if words(ending) and all(name.endswith(ending) for name in names):
            return ending
    return ""


def _equally_long(paths: Sequence[Path]) -> bool:
    """Returns whether the shortest file lasts at least three quarters as long as the longest."""
    seconds = []
    for path in paths:
        with contextlib.suppress(MsdmError):  # Reading it will say so.
            seconds.append(decode.probe(path).seconds)
    return min(seconds, default=0) >= 0.75 * max(seconds, default=0)
