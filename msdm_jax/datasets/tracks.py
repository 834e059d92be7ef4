"""The form that every dataset layout is read into: named tracks that give their stems."""

import contextlib
import dataclasses
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import arrays
from msdm_jax.datasets import conditions
from msdm_jax.datasets.stems import Stream, open_song
from msdm_jax.errors import MsdmError

Notes = Mapping[str, Any]  # what a model's family stores with a track; JSON can hold it
ReadNotes = Callable[[Path], Notes]  # from the files in a track's folder

Rows = Float[np.ndarray, "stem*channel time"]

SPLITS = ("train", "validation", "test")
_PROGRAMS = {"piano": range(8), "guitar": range(24, 32), "bass": range(32, 40), "drums": [128]}


class Track(Protocol):
    """One song of a dataset, either recorded or to be rendered from MIDI."""

    name: str
    split: str

    @property
    def stems(self) -> list[str]:
        """The stems, and groups of them, that it may hold."""

    @property
    def paths(self) -> list[Path]:
        """The files that it is made from."""

    def is_stereo(self) -> bool:
        """Returns whether any of its stems has more than one channel."""

    def read(self, stems: Sequence[str], rate: int, channels: int = 1) -> Rows:
        """Returns the stems in the order asked for. One that the track lacks is zeros."""

    def condition(self) -> list[float]:
        """Returns its condition, which is empty if it has none."""

    def notes(self, read: ReadNotes) -> Notes:
        """Returns what is stored beside the audio. `read` takes that from a folder."""


@dataclasses.dataclass
class Recording:
    """A track in audio files. A stem is the sum of its streams."""

    name: str
    split: str
    streams: dict[str, list[Stream]]
    # The repr leaves out the rest, since prepared datasets store its digest.
    folder: Path = dataclasses.field(repr=False)  # its place on disk, where its notes may be
    layout: str = dataclasses.field(repr=False)
    song: str = dataclasses.field(repr=False)  # the same for all tracks of one piece of music

    @property
    def stems(self) -> list[str]:
        return list(self.streams)

    @property
    def paths(self) -> list[Path]:
        return [stream.path for streams in self.streams.values() for stream in streams]

    def notes(self, read: ReadNotes) -> Notes:
        return read(self.folder)

    def condition(self) -> list[float]:
        return conditions.in_folder(self.folder)

    def is_stereo(self) -> bool:
        with contextlib.suppress(MsdmError):  # Reading the track names the fault.
            return any(stem.channels > 1 for stem in open_song(self.streams).values())
        return False

    def read(self, stems: Sequence[str], rate: int, channels: int = 1) -> Rows:
        opened = open_song(self.streams)
        audio = []
        for name in stems:
            blocks = opened[name].blocks_for_model(rate, channels) if name in opened else ()
            audio.append(np.concatenate([np.zeros((channels, 0), np.float32), *blocks], axis=1))
        length = max(stem.shape[1] for stem in audio)
        return np.concatenate([arrays.fit(stem, length) for stem in audio])


T = TypeVar("T", bound=Track, covariant=True)


class Unreadable(str):
    """A line among the skipped about what could not be read, and was not just unwanted."""


@dataclasses.dataclass
class Collection(Generic[T]):
    """The tracks under a folder, and a line for each thing passed over."""

    layout: str
    tracks: Sequence[T]
    skipped: list[str]
    notes: Sequence[str] = ()  # how files that are not simply named after a stem were read
    drawn: bool = False  # whether it named no validation songs, so that some were drawn
    divided: bool = False  # whether it has splits of its own, and is not just a folder of songs

    def or_fail(self, root: Path, stems: Sequence[str]) -> Self:
        """Returns the collection, or raises an error if it has no tracks."""
        if not self.tracks:
            hint = self.skipped[0] if self.skipped else "data/README.md lists the layouts"
            raise MsdmError(f"{root}: no tracks with any of {', '.join(stems)} ({hint})")
        return self


def stem_of_program(program: int) -> str | None:
    """Returns the paper's class for a General MIDI program; Slakh numbers the drums 128."""
    return next((stem for stem, programs in _PROGRAMS.items() if program in programs), None)


def held_out(songs: Sequence[str], share: float = 0.05) -> set[str]:
    """Draws validation songs where none are named: at least one, if there are two."""
    ranked = sorted(set(songs), key=lambda song: zlib.crc32(song.encode(errors="replace")))
    if len(ranked) < 2:
        return set()
    count = max(1, round(share * len(ranked)))
    return set(ranked[:count])
