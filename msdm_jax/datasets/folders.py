"""Sort the audio files of one folder into stems, with a line for each one that needs explaining."""

import collections
import contextlib
import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from msdm_jax.audio import decode
from msdm_jax.datasets import groups, releases
from msdm_jax.datasets.names import Name, is_mixture, read_name, words
from msdm_jax.datasets.rules import NONE, RULES, read_rules, ruled
from msdm_jax.datasets.stems import Stem, Stream, open_song
from msdm_jax.errors import MsdmError
from msdm_jax.storage import files

Song = dict[str, list[Path]]  # each stem is the sum of its files
Tree = Mapping[Path, list[Path]]  # each folder's files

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
    unplaced: list[str] = dataclasses.field(default_factory=list)  # those that may be stems
    _rules: dict[Path, dict[str, str]] = dataclasses.field(default_factory=dict)

    def names(self, paths: Sequence[Path]) -> dict[Path, Name | None]:
        """Reads the names of one folder's audio, but its mixture's. None stands for no stem."""
        if not (audio := list(filter(decode.is_audio, paths))):
            return {}
        folder = audio[0].parent
        rules, listed = self.rules(folder), releases.medley_stems(folder, self.stems)
        names: dict[Path, Name | None] = {}
        ending = _shared_ending([path.stem for path in audio if not is_mixture(path.stem)])
        for path in audio:
            if stem := ruled(path, rules) or listed.get(path.stem):
                names[path] = Name(self.exact(stem) or stem)
            elif stem := self.exact(path.stem):
                names[path] = Name(stem, whole=True)
            elif groups.is_group(path.stem):
                names[path] = None
            elif not is_mixture(path.stem):
                shorter = path.stem.removesuffix(ending)
                names[path] = read_name(path.stem, self.stems) or read_name(shorter, self.stems)
        return names

    def exact(self, name: str) -> str | None:
        return next((stem for stem in self.stems if stem.lower() == name.strip().lower()), None)

    def songs(self, names: Mapping[Path, Name | None]) -> dict[str, Song]:
        """Returns a folder's songs by their titles, or its only song under ""."""
        titles = collections.defaultdict(set)
        for known in filter(None, names.values()):
            titles[known.title].add(known.stem)
        full = [title for title, stems in titles.items() if title and len(stems) > 1]
        alike = len(titles) > 1 and len(set().union(*titles.values())) == 1
        # Two titles have several stems each, or one stem comes under titles that are no numbers.
        several = len(full) > 1 or (alike and all("".join(t).strip("0123456789") for t in titles))
        songs: dict[str, dict[Path, Name]] = {}
        for path, name in names.items():
            if name and name.stem in self.stems:
                songs.setdefault(" ".join(name.title) if several else "", {})[path] = name
            else:
                self._leave_out(path, name and name.stem)
        return {title: self._song(own) for title, own in songs.items()}

    def song_in_folders(self, children: Tree, expected: bool) -> Song:
        """Returns the song that subfolders hold as `SONG/STEM/*.wav`, or nothing.

        `STEM/TRACK.wav` looks the same. There, names recur from stem to stem, or lengths differ.
        Where no song is `expected`, such as in a split's folder, only MoisesDB's names make one.
        """
        found = {
            child: audio
            for child, paths in children.items()
            if (audio := [p for p in paths if decode.is_audio(p)]) and self.folder_stem(child)
        }
        paths = [path for audio in found.values() for path in audio]
        uses = collections.Counter(path.stem for path in paths)
        likely = (
            expected
            and sum(count > 1 for count in uses.values()) <= min(1, len(uses) - 1)
            and not any(map(self._contradicts_its_folder, paths))
        )
        moises = all(map(_UUID.match, uses)) and len(uses) == len(paths)
        if len(found) < 2 or not (moises or (likely and _equally_long(paths))):
            return {}
        names = {}
        for child, audio in found.items():
            if (stem := str(self.folder_stem(child))) not in self.stems:
                self._leave_out(child, stem)
                continue
            for path in audio:
                own = read_name(path.stem, self.stems)
                if ruled(path, self.rules(child)) == NONE:
                    self._leave_out(path, NONE)
                else:
                    names[path] = own if own and own.stem == stem else Name(stem)
        return self._song(names, folders=True)

    def report(self) -> None:
        show([*self.notes, *(f"left out {line}" for line in self.skipped)])

    def folder_stem(self, folder: Path) -> str | None:
        if stem := ruled(folder, self.rules(folder.parent)) or self.exact(folder.name):
            return self.exact(stem) or stem
        if folder.name.lower() in _MOISES.split():
            return self.exact("other") or folder.name
        name = None if re.search(r"_\d{4}", folder.name) else read_name(folder.name, self.stems)
        return name.stem if name and not "".join(name.title).strip("0123456789") else None

    def _contradicts_its_folder(self, path: Path) -> bool:
        """Whether a file is like `Piano/bass.wav`, whose folder is a song and no stem."""
        stem = self.exact(path.stem)
        return stem is not None and self.folder_stem(path.parent) not in (stem, "other")

    def rules(self, folder: Path) -> dict[str, str]:
        """Returns patterns with their stems, from the nearest file first."""
        if folder not in self._rules and folder.is_relative_to(self.root):
            own = read_rules(folder / RULES, self.stems) if (folder / RULES).is_file() else {}
            above = {} if folder == self.root else self.rules(folder.parent)
            self._rules[folder] = own | {key: stem for key, stem in above.items() if key not in own}
        return self._rules.get(folder, {})

    def _leave_out(self, path: Path, stem: str | None) -> None:
        cause = f"holds {stem}, which is not in use" if stem else "not named after a stem"
        advice = f'rename it, or write "{path.name} = STEM" in {RULES}, with {NONE} to leave it out'
        line = f"{path}: {cause} ({', '.join(self.stems)}); {advice}"
        self.skipped.append(f"{path}: its stem is {NONE}" if stem == NONE else line)
        self.unplaced += [line] * (stem != NONE)

    def _song(self, names: Mapping[Path, Name], folders: bool = False) -> Song:
        """Gathers one song's files by stem, so that no sound is counted twice."""
        song: Song = {}
        for path, name in names.items():
            if bus := next((other for other, own in names.items() if own.holds(name)), None):
                self.skipped.append(f"{path}: {bus.name} holds all the {name.stem}")
            else:
                song.setdefault(name.stem, []).append(path)
        said = []
        for stem, paths in song.items():
            check_twins(paths, stem)
            labels = [f"{p.parent.name}/{p.name}" if folders else p.name for p in paths]
            if len(paths) > 1 or not self.exact(paths[0].parent.name if folders else paths[0].stem):
                said.append(f"{stem} = {' + '.join(labels)}")
        if said:
            self.notes.append(f"{path.parents[folders]}: {'; '.join(said)}")
        return song


def check_twins(paths: Sequence[Path], stem: str) -> None:
    """Two formats of one recording must not be summed."""
    first: dict[Path, Path] = {}
    for path in paths:
        twin = first.setdefault(path.with_name(path.stem.strip().lower() or "_"), path)
        if twin != path:
            raise MsdmError(f"{path}: {twin.name} holds the {stem} too; keep only one")


def streams(song: Song) -> dict[str, list[Stream]]:
    return {stem: [Stream(path) for path in paths] for stem, paths in song.items()}


def show(lines: Sequence[str], where: str = "") -> None:
    for line in lines[:_SHOWN]:
        print(*line.splitlines())
    if len(lines) > _SHOWN:
        print(f"and {len(lines) - _SHOWN} more such lines{where}")


def open_stems(
    folder: Path, stems: Sequence[str], song: decode.AudioFile | None = None, whole: bool = True
) -> dict[str, Stem]:
    """Returns the stems in a folder, undecoded. `song` is their mixture's file, if there is one.

    A file that cannot be placed is refused if the stems are a `whole` song, which would lack it.
    """
    if not folder.is_dir():
        raise MsdmError(f"{folder}: not a folder; it should hold files such as {stems[0]}.wav")
    sorting, tree = Sorting(folder, stems), dict(files.walk(folder))
    children = {child: own for child, own in tree.items() if folder == child.parent != child}
    home = next((child for child in children if releases.medley_stems(child, stems)), folder)
    paths = [p for p in tree.pop(home, ()) if not (song and p.resolve() == song.path.resolve())]
    if len(songs := sorting.songs(names := sorting.names(paths))) > 1:
        raise MsdmError(f"{folder}: holds several songs ({', '.join(songs)}); give each a folder")
    if not (found := next(iter(songs.values()), None) or sorting.song_in_folders(children, True)):
        cause = f"unknown stem {next(iter(names)).stem!r}" if names else "no STEM.* files"
        raise MsdmError(
            f"{folder}: {cause}; this model has {', '.join(stems)}. Name the files after them,"
            f' or write "FILE = STEM" in {RULES}'
        )
    for child, own in tree.items() if home == folder else ():
        stem = sorting.folder_stem(child)
        if any(map(decode.is_audio, own)) and (songs or not (stem and child in children)):
            sorting.skipped.append(f"{child}: a folder that is not read; move its stems out of it")
            if not songs or (stem in stems and stem not in found):
                sorting.unplaced.append(sorting.skipped[-1])
    for path in paths:
        if not decode.is_audio(path) and sorting.exact(path.stem) not in (None, *found):
            sorting.skipped.append(f"{path}: its extension is not one of audio")
    if sorting.unplaced and whole:
        raise MsdmError(sorting.unplaced[0])
    opened = open_song(streams(found), song)
    late = {file.path: at for own in opened.values() for file, at in own.starts.items() if at}
    sorting.notes += [f"{path}: starts at {at:g} s, by its time stamp" for path, at in late.items()]
    sorting.report()
    return opened


def _shared_ending(names: Sequence[str]) -> str:
    """Returns what a separator adds, as in `song_bass_htdemucs` and `song_drums_htdemucs`."""
    if len(names) < 2:
        return ""
    endings = (names[0][gap.start() :] for gap in re.finditer(r"[\W_]", names[0]))
    return next((end for end in endings if words(end) and all(n.endswith(end) for n in names)), "")


def _equally_long(paths: Sequence[Path]) -> bool:
    seconds = []
    for path in paths:
        with contextlib.suppress(MsdmError):  # Reading it will say so.
            seconds.append(decode.probe(path).seconds)
    return min(seconds, default=0) >= 0.75 * max(seconds, default=0)
