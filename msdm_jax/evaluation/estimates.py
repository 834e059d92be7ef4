"""Another system's results, as it left them on disk."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize
import scipy.signal
from jaxtyping import Float

from msdm_jax.audio import decode
from msdm_jax.datasets.folders import Song, Sorting, streams
from msdm_jax.datasets.names import Name, Words, is_mixture, words
from msdm_jax.datasets.stems import open_song
from msdm_jax.datasets.tracks import Recording
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation.sisdr import si_sdr
from msdm_jax.storage import files

Signal = Float[np.ndarray, " time"]
Stems = Mapping[str, Signal]

_PADDING = 0.25  # seconds that codecs may add
_EXCERPT = 1 << 18  # samples in which a delay is looked for
_WORTH = 1.0  # dB that undoing a delay must gain


class Estimates(NamedTuple):
    root: Path
    tracks: Sequence[Recording]
    songs: list[Song]  # for each track
    stems: list[str]  # that any of them has

    @classmethod
    def find(cls, root: Path, tracks: Sequence[Recording], stems: Sequence[str]) -> "Estimates":
        songs = _find(root, tracks, stems)
        offered = [stem for stem in stems if any(stem in song for song in songs)]
        return cls(root, tracks, songs, offered)

    def read(self, number: int, truth: Stems, length: int, rate: int) -> tuple[Stems, str]:
        """Returns a track's estimates in time with its `truth`, and a line on any delay.

        Each must be as long as the track, or as the part of it that is scored.
        """
        found, opened = {}, open_song(streams(self.songs[number]))
        for stem in self.stems:
            if stem not in opened:
                raise MsdmError(
                    f"{self.root / self.tracks[number].name}: no estimate of the {stem}"
                )
            found[stem] = audio = opened[stem].read_mono(rate)
            if min(abs(len(audio) - n) for n in (length, len(truth[stem]))) > _PADDING * rate:
                lengths = f"{len(audio) / rate:.1f} s, but the track lasts {length / rate:.1f} s"
                raise MsdmError(f"{opened[stem].paths[0]}: lasts {lengths}")
        late = delays(found, truth, rate)
        said = [
            f"{stem} {1000 * abs(delay) / rate:.1f} ms {'late' if delay > 0 else 'early'}"
            for stem, delay in late.items()
            if delay
        ]
        moved = {s: decode.fit(_advanced(x, late[s]), len(truth[s])) for s, x in found.items()}
        return moved, f"aligned the estimates, which were {', '.join(said)}" if said else ""


def delays(estimates: Stems, truth: Stems, rate: int) -> dict[str, float]:
    """Returns how many samples late each estimate is. A codec's delay is seldom a whole number.

    An estimate shows its delay only if undoing that gains clearly, and leaves more of its stem than
    of error, so a poor one cannot profit from a chance likeness. It may share another's delay.
    """
    pairs, own = {}, {}
    for stem, estimate in estimates.items():
        starts = range(0, len(truth[stem]), _EXCERPT)
        start = max(starts, key=lambda at: np.linalg.norm(truth[stem][at : at + _EXCERPT]))
        true = truth[stem][start : start + _EXCERPT]
        pairs[stem] = guess, _ = decode.fit(estimate[start:], len(true)), true
        lags = scipy.signal.correlation_lags(len(true), len(true))
        lag = lags[np.argmax(np.abs(scipy.signal.correlate(guess, true)) * (abs(lags) < rate))]
        if lag and true.any():
            near = lag - 1, lag + 1
            best = scipy.optimize.minimize_scalar(_misfit, None, near, (guess, true), "bounded")
            if best.fun < min(0, _misfit(0, guess, true) - _WORTH):
                own[stem] = float(best.x)

    def shared(stem: str) -> float:
        return min([0, *own.values()], key=lambda d: _misfit(d, *pairs[stem]) + _WORTH * bool(d))

    return {stem: own.get(stem) or shared(stem) for stem in estimates}


def _misfit(delay: float, estimate: Signal, truth: Signal) -> float:
    return -float(si_sdr(_advanced(estimate, delay)[: len(truth)], truth))


def _advanced(signal: Signal, samples: float) -> Signal:
    if not samples:
        return signal
    size = scipy.fft.next_fast_len(len(signal) + int(abs(samples)) + 1, real=True)
    turns = np.exp(2j * np.pi * scipy.fft.rfftfreq(size) * samples)
    return scipy.fft.irfft(scipy.fft.rfft(signal, size) * turns, size).astype(np.float32)


def _find(root: Path, tracks: Sequence[Recording], stems: Sequence[str]) -> list[Song]:
    """In a folder named after the track, at any depth, or in its subfolders `mixture` or STEM.

    Failing that, in files that begin with the track's name, such as `TRACK_(Drums)_model.wav`.
    """
    sorting = Sorting(root, stems)
    tree = dict(files.walk(root))
    folders = {folder: sorting.names(paths) for folder, paths in tree.items()}
    found = []
    for track in tracks:
        ends, title = (f"/{track.name}", f"/{track.name}.stem"), words(track.name)
        hits: Mapping[Path, Mapping[Path, Name | None]] = {
            folder: names
            for folder, names in folders.items()
            if f"/{(folder.parent if is_mixture(folder.name) else folder).as_posix()}".endswith(
                ends
            )
            and any(names.values())
        } or {
            folder: own
            for folder, names in folders.items()
            if (own := {p: name for p, name in names.items() if name and _is(name.title, title)})
        }
        if len(hits) > 1:
            first, second, *_ = hits
            raise MsdmError(f"{root}: both {first} and {second} hold estimates of {track.name}")
        songs = sorting.songs(next(iter(hits.values()), {}))
        if len(songs) > 1:
            raise MsdmError(f"{next(iter(hits))}: holds several songs ({', '.join(songs)})")
        children = {f: own for f, own in tree.items() if f"/{f.parent.as_posix()}".endswith(ends)}
        found.append(next(iter(songs.values()), {}) or sorting.song_in_folders(children, True))
    sorting.report()
    return found


def _is(title: Words, wanted: Words) -> bool:
    """A batch of files may have been numbered."""
    return bool(title) and (title == wanted or (title[0].isdecimal() and title[1:] == wanted))
