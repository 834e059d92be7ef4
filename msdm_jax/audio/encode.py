"""Writing a set of stems, with their tags."""

import contextlib
import tempfile
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np
from jaxtyping import Float

from msdm_jax.errors import MsdmError

Blocks = Iterable[Float[np.ndarray, "stem channel time"]]


class Format(NamedTuple):
    container: str
    codec: str
    samples: str  # the sample format that the codec takes
    ceiling: float = 0.9999  # the highest peak that it holds without clipping
    channels: int = 64


class Shape(NamedTuple):
    rate: int
    channels: int
    frames: int


FORMATS = {
    "wav": Format("wav", "pcm_f32le", "flt", np.inf),
    "wav16": Format("wav", "pcm_s16le", "s16"),
    "wav24": Format("wav", "pcm_s24le", "s32"),
    "flac": Format("flac", "flac", "s32", channels=8),
    "mp3": Format("mp3", "libmp3lame", "fltp", 0.95, channels=2),
}
GIVEN = "given"  # the note on a stem that the user gave, and that came back untouched
_OURS = "msdm-jax: "
_INHERITED = ("artist", "album", "date", "genre", "track")
_WAV_SAMPLES = 10**9  # beyond this, a float WAV file nears 4 GB and must be RF64


def check_format(name: object, form: str, shape: Shape) -> None:
    if shape.channels > FORMATS[form].channels:
        raise MsdmError(f"{name}: {form} cannot hold {shape.channels} channels; use --format=wav")
    if shape.rate not in (av.Codec(FORMATS[form].codec, "w").audio_rates or [shape.rate]):
        raise MsdmError(f"{name}: {form} cannot hold a rate of {shape.rate} Hz; use --format=flac")


def write_stems(
    folder: Path,
    names: Sequence[str],
    blocks: Blocks,
    shape: Shape,
    form: str = "wav",
    given: Collection[str] = (),
    song_tags: Mapping[str, str] | None = None,
) -> tuple[dict[str, Path], float]:
    """Returns the files, and the one gain that all were given to keep the loudest from clipping.

    Every stem gets the `song_tags` that libraries are sorted by. The `given` ones get a note too.
    """
    check_format(folder, form, shape)
    song = {"artist": (song_tags or {}).get("album_artist", ""), **(song_tags or {})}
    tags = {key: song[key] for key in _INHERITED if song.get(key)}
    noted = tags | {"title": _OURS + GIVEN}
    paths, gain = {name: folder / f"{name}.{FORMATS[form].container}" for name in names}, 1.0
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        streams = [
            _open(stack, path, FORMATS[form], shape, noted if name in given else tags)
            for name, path in paths.items()
        ]
        if form != "wav":  # The gain is known only at the end, so the stems wait on disk.
            spool, peaks = stack.enter_context(tempfile.TemporaryFile(dir=folder)), []
            for block in blocks:
                np.save(spool, block)
                peaks.append(float(np.abs(block).max(initial=1e-9)))
            spool.seek(0)
            gain = min(1.0, FORMATS[form].ceiling / max(peaks))
            blocks = (gain * np.load(spool) for _ in peaks)
        for block in filter(np.size, blocks):
            for stream, stem in zip(streams, block, strict=True):
                interleaved = np.ascontiguousarray(stem.T, np.float32).reshape(1, -1)
                frame = av.AudioFrame.from_ndarray(interleaved, "flt", stream.layout.name)
                frame.rate = shape.rate
                stream.container.mux(stream.encode(frame))
        for stream in streams:  # An MP3 frame of padding alone would lengthen the file.
            stream.container.mux([p for p in stream.encode(None) if p.duration or not p.size])
    return paths, gain


def read_tag(path: Path) -> str:
    """Returns the note that `write_stems` put in a file's title, or ""."""
    if path.suffix[1:] in FORMATS and path.is_file():
        with contextlib.suppress(av.FFmpegError, ValueError), av.open(f"file:{path}") as file:
            return file.metadata.get("title", "").partition(_OURS)[2]
    return ""


def _open(
    stack: contextlib.ExitStack, path: Path, form: Format, shape: Shape, tags: Mapping[str, str]
) -> Any:
    """Returns the stream of a new file, which `stack` closes."""
    options = {"rf64": "always"} if shape.frames * shape.channels > _WAV_SAMPLES else {}
    file = stack.enter_context(av.open(f"file:{path}", "w", form.container, options))
    file.metadata.update(tags)
    layout = {1: "mono", 2: "stereo"}.get(shape.channels, f"{shape.channels} channels")
    return file.add_stream(
        form.codec, shape.rate, layout=layout, format=form.samples, bit_rate=320_000
    )
