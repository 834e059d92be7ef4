"""Writing a set of stems, so that each file appears whole or not at all."""

import contextlib
import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float

from msdm_jax import files
from msdm_jax.audio import seal
from msdm_jax.audio.tags import id3
from msdm_jax.errors import MsdmError, one_line


class Format(NamedTuple):
    suffix: str
    container: str
    subtype: str
    ceiling: float = np.inf  # the highest peak that it holds without clipping
    channels: int = 1024


FORMATS = {
    "wav": Format(".wav", "WAV", "FLOAT"),
    "wav16": Format(".wav", "WAV", "PCM_16", 0.9999),
    "wav24": Format(".wav", "WAV", "PCM_24", 0.9999),
    "flac": Format(".flac", "FLAC", "PCM_24", 0.9999, channels=8),
    "mp3": Format(".mp3", "MP3", "MPEG_LAYER_III", 0.95, channels=2),
}
_MP3_RATES = (8_000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000)
_WAV_SAMPLES = 10**9  # beyond this, a float WAV file nears 4 GB and must be RF64
_OURS = "msdm-jax: "
GIVEN = "given"  # the tag of a stem that an accompaniment was given


class Shape(NamedTuple):
    rate: int
    channels: int
    frames: int


def check_format(name: object, form: str, shape: Shape) -> None:
    if shape.channels > FORMATS[form].channels:
        raise MsdmError(f"{name}: {form} cannot hold {shape.channels} channels; use --format=wav")
    if form == "mp3" and shape.rate not in _MP3_RATES:
        raise MsdmError(f"{name}: mp3 cannot hold a rate of {shape.rate} Hz; use --format=flac")


def write_stems(
    folder: Path,
    names: Sequence[str],
    blocks: Iterable[Float[np.ndarray, "stem channel time"]],
    shape: Shape,
    form: str = "wav",
    tags: Mapping[str, str] | None = None,
    song_tags: Mapping[str, str] | None = None,
) -> tuple[dict[str, Path], float]:
    """Returns the files, and the one gain that all were given to keep the loudest from clipping.

    `tags` has a note for some of the stems, which `read_tag` returns. All get the `song_tags`.
    """
    check_format(folder, form, shape)
    final = FORMATS[form]
    paths = {name: folder / f"{name}{final.suffix}" for name in names}
    titles = {name: {"title": f"{_OURS}{note}"} for name, note in (tags or {}).items()}
    texts = [{"comment": seal.BLANK, **titles.get(name, {}), **(song_tags or {})} for name in names]
    try:
        with contextlib.ExitStack() as stack:
            partials = [stack.enter_context(files.atomic(path)) for path in paths.values()]
            if form == "wav":
                _write(partials, texts, blocks, shape, final)
                return paths, 1.0
            # The gain is known only at the end, so the stems wait on disk as floats.
            spools = [partial.with_suffix(".float") for partial in partials]
            for spool in spools:
                stack.callback(files.remove, spool)
            peak = _write(spools, texts, blocks, shape, FORMATS["wav"])
            gain = min(1.0, final.ceiling / max(peak, 1e-9))
            for spool, partial, text in zip(spools, partials, texts, strict=True):
                parts = soundfile.blocks(os.fsencode(spool), 1 << 16, always_2d=True)
                scaled = (gain * part.T[None] for part in parts)
                _write([partial], [{} if form == "mp3" else text], scaled, shape, final)
                if form == "mp3":
                    _prepend(id3(text), partial, spool)
            return paths, gain
    except soundfile.SoundFileError as error:
        raise MsdmError(f"{folder}: cannot write there ({one_line(error)})") from error


def read_tag(path: Path) -> str:
    """What `write_stems` noted in a file's title about its origin, or ""."""
    if path.suffix in (form.suffix for form in FORMATS.values()) and _OURS.encode() in seal.head(
        path
    ):
        with (
            contextlib.suppress(soundfile.SoundFileError, OSError),
            path.open("rb") as raw,
            soundfile.SoundFile(raw) as file,
        ):
            return file.title.removeprefix(_OURS) if file.title.startswith(_OURS) else ""
    return ""


def _write(
    paths: Sequence[Path],
    texts: Sequence[Mapping[str, str]],
    blocks: Iterable[np.ndarray],
    shape: Shape,
    form: Format,
) -> float:
    """Returns the peak."""
    large = form.container == "WAV" and shape.frames * shape.channels > _WAV_SAMPLES
    options: dict[str, object] = {
        "format": "RF64" if large else form.container,
        "subtype": form.subtype,
    }
    if form.container == "MP3":
        options |= {"bitrate_mode": "CONSTANT", "compression_level": 0}
    peak = 0.0
    with contextlib.ExitStack() as stack:
        outputs = []
        for path, text in zip(paths, texts, strict=True):
            handle = stack.enter_context(path.open("w+b")).fileno()
            # libsndfile calls a full disk "System error", and in some formats says nothing.
            stack.callback(files.check_room, path)
            file = soundfile.SoundFile(handle, "w", *shape[:2], closefd=False, **options)
            outputs.append(stack.enter_context(file))
            for name, value in text.items():
                setattr(file, name, value)
        for block in blocks:
            peak = max(peak, float(np.abs(block).max(initial=0)))
            for file, stem in zip(outputs, block, strict=True):
                file.write(np.ascontiguousarray(stem.T))
    return peak


def _prepend(tag: bytes, path: Path, scratch: Path) -> None:
    with scratch.open("wb") as tagged, path.open("rb") as sound:
        tagged.write(tag)
        shutil.copyfileobj(sound, tagged)
    scratch.replace(path)
