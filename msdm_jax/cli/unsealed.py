"""Recognising the results of release 0.1.0, which have no seal.

Nothing shows whether they have been edited since, so they may be moved aside but never replaced.
"""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import soundfile

from msdm_jax import bundled
from msdm_jax.audio import decode, encode, seal

_USUAL_STEMS = ("bass", "drums", "guitar", "piano", "vocals", "other", "mixture")  # of its configs
_COMPARED = 1 << 18  # frames


def recognise(paths: Sequence[Path], names: Collection[str]) -> list[Path]:
    """Those of one folder's files that it wrote. `names` are the files that a run writes now."""
    stems = {*_USUAL_STEMS, *(Path(name).stem for name in names)}
    # A file that FFmpeg converted has the tags of its original.
    audio = [p for p in paths if p.stem.removeprefix("no_") in stems and decode.is_audio(p)]
    audio = [path for path in audio if b"Lavf" not in seal.head(path)[:2048]]
    tags = {path: encode.read_tag(path) for path in audio}
    found = [path for path in audio if tags[path].startswith("from ")]
    for suffix in sorted({path.suffix for path in audio}):
        song = [path for path in audio if path.suffix == suffix and path not in found]
        if song and _is_song(song, encode.GIVEN in tags.values()):
            found += song
    pages = [p for p in paths if p.name == "index.html" and b'id="transport"' in seal.head(p)]
    return found + pages


def _is_song(paths: Sequence[Path], accompanied: bool) -> bool:
    """Untagged stems are known by their folder's name, and by what they add up to."""
    folder = paths[0].parent.name
    if not (accompanied or folder == "example" or (folder.isdecimal() and len(folder) >= 3)):
        return False
    try:
        song = {path.stem: _opening(path) for path in paths}
    except soundfile.SoundFileError:
        return False
    if folder == "example" and "mixture" not in song:
        song["mixture"] = np.sum(list(bundled.example()[0].values()), axis=0)[:_COMPARED, None]
    elif not accompanied and not all(map(_has_our_encoding, paths)):
        return False
    mixture = song.pop("mixture", None)
    if mixture is None or {stem.shape for stem in song.values()} != {mixture.shape}:
        return False
    tolerance = 0.1 if paths[0].suffix == ".mp3" else 0.01
    return bool(np.linalg.norm(sum(song.values()) - mixture) < tolerance * np.linalg.norm(mixture))


def _has_our_encoding(path: Path) -> bool:
    """Generated songs are mono. 16-bit WAV is too common to tell ours from the user's."""
    with path.open("rb") as raw, soundfile.SoundFile(raw) as file:
        return file.channels == 1 and file.subtype in ("FLOAT", "PCM_24", "MPEG_LAYER_III")


def _opening(path: Path) -> np.ndarray:
    with path.open("rb") as raw:
        return soundfile.read(raw, _COMPARED, always_2d=True)[0]
