"""Writing a set of stems, with their tags."""

import contextlib
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import av
import numpy as np
from jaxtyping import Float

from msdm_jax.errors import MsdmError
from msdm_jax.storage import files

Blocks = Iterable[Float[np.ndarray, "stem channel time"]]


class Format(NamedTuple):
    """An output format, in FFmpeg's names, and its limits."""

    container: str
    codec: str
    samples: str  # the sample format that the codec takes
    ceiling: float = 0.9999  # the highest peak that it holds without clipping
    channels: int = 64


class Shape(NamedTuple):
    """The sample rate, channel count and length that all the stems of a song share."""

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
_NOTE_PREFIX = "msdm-jax: "
_INHERITED_TAGS = ("artist", "album", "date", "genre", "track")
_MAX_WAV_SAMPLES = 10**9  # beyond this, a float WAV file nears 4 GB and must be RF64
_MAX_OPEN_FILES = 64  # macOS allows a process 256


def check_format(name: object, form: str, shape: Shape) -> None:
    """Raises an error about `name` if the format cannot hold this rate or channel count."""
    if shape.channels > FORMATS[form].channels:
        raise MsdmError(f"{name}: {form} cannot hold {shape.channels} channels; use --format=wav")
    rates = av.Codec(FORMATS[form].codec, "w").audio_rates
    if rates and shape.rate not in rates:
        raise MsdmError(f"{name}: {form} cannot hold a rate of {shape.rate} Hz; use --format=flac")


def write_stems(
    folder: Path,
    names: Sequence[str],
    blocks: Blocks,
    shape: Shape,
    form: str = "wav",
    given: Collection[str] = (),
    song_tags: Mapping[str, str] | None = None,
    extras: Sequence[str] = (),
) -> tuple[dict[str, Path], float]:
    """Writes one file for each stem.

    Args:
        folder: Where the files go. It is made if it is missing.
        names: The stems' names, which become the files' names.
        blocks: The audio, as consecutive blocks of [stem, channel, time].
        shape: The rate, channel count and total length of the blocks.
        form: A key of `FORMATS`.
        given: The stems that get the note `GIVEN`.
        song_tags: The song's tags. Every stem gets those that libraries are sorted by.
        extras: Subfolders for other versions of the same stems. In each block, the stems of each
            follow those of the one before.

    Returns:
        Each stem's file, and the one gain that all were given to keep the loudest from clipping.
    """
    check_format(folder, form, shape)
    file_format = FORMATS[form]
    tags = _inherited_tags(song_tags or {})
    given_tags = tags | {"title": _NOTE_PREFIX + GIVEN}
    paths = {name: folder / f"{name}.{file_format.container}" for name in names}
    targets = []
    for subfolder in ("", *extras):
        (folder / subfolder).mkdir(parents=True, exist_ok=True)
        for name, path in paths.items():
            targets.append((folder / subfolder / path.name, given_tags if name in given else tags))
    if extras:
        top_folders = sorted({Path(subfolder).parts[0] for subfolder in extras})
        files.write_text(folder / files.EXTRAS, "\n".join(top_folders))

    if form == "wav" and len(targets) <= _MAX_OPEN_FILES:
        _write_files(targets, blocks, file_format, shape)
        return paths, 1.0
    with tempfile.TemporaryFile(dir=folder) as spool:
        replay, gain = _limit_peak(blocks, file_format.ceiling, spool)
        for start in range(0, len(targets), _MAX_OPEN_FILES):
            rows = slice(start, start + _MAX_OPEN_FILES)
            _write_files(targets[rows], replay(rows), file_format, shape)
    return paths, gain


def read_tag(path: Path) -> str:
    """Returns the note that `write_stems` put in a file's title, or ""."""
    if path.suffix[1:] in FORMATS and path.is_file():
        with contextlib.suppress(av.FFmpegError, ValueError), av.open(f"file:{path}") as file:
            _, _, note = file.metadata.get("title", "").partition(_NOTE_PREFIX)
            return note
    return ""


def _inherited_tags(song_tags: Mapping[str, str]) -> dict[str, str]:
    """Returns the tags that stems take from their song. The artist defaults to the album's."""
    tags = {"artist": song_tags.get("album_artist", ""), **song_tags}
    return {key: tags[key] for key in _INHERITED_TAGS if tags.get(key)}


def _limit_peak(
    blocks: Blocks, ceiling: float, spool: IO[bytes]
) -> tuple[Callable[[slice], Blocks], float]:
    """Returns a reader of the blocks' rows, and the gain by which it keeps peaks under `ceiling`.

    The gain is known only at the end, so the blocks wait on disk in `spool`.
    """
    peaks = []
    for block in blocks:
        np.save(spool, block)
        peaks.append(float(np.abs(block).max(initial=1e-9)))
    gain = min(1.0, ceiling / max(peaks))

    def replay(rows: slice) -> Iterator[Float[np.ndarray, "stem channel time"]]:
        spool.seek(0)
        for _ in peaks:
            yield gain * np.load(spool)[rows]

    return replay, gain


def _write_files(
    targets: Sequence[tuple[Path, Mapping[str, str]]], blocks: Blocks, form: Format, shape: Shape
) -> None:
    """Writes each row of the blocks to a path, with that path's tags."""
    with contextlib.ExitStack() as stack:
        streams = [_open(stack, path, form, shape, tags) for path, tags in targets]
        for block in blocks:
            if block.size:
                for stream, stem in zip(streams, block, strict=True):
                    _encode(stream, stem, shape.rate)
        for stream in streams:
            _flush(stream)


def _open(
    stack: contextlib.ExitStack, path: Path, form: Format, shape: Shape, tags: Mapping[str, str]
) -> Any:
    """Returns the stream of a new file, which `stack` closes."""
    options = {"rf64": "always"} if shape.frames * shape.channels > _MAX_WAV_SAMPLES else {}
    file = stack.enter_context(av.open(f"file:{path}", "w", form.container, options))
    file.metadata.update(tags)
    layout = {1: "mono", 2: "stereo"}.get(shape.channels, f"{shape.channels} channels")
    return file.add_stream(
        form.codec, shape.rate, layout=layout, format=form.samples, bit_rate=320_000
    )


def _encode(stream: Any, audio: Float[np.ndarray, "channel time"], rate: int) -> None:
    """Appends audio to a file's stream."""
    interleaved = np.stack(list(audio), axis=1, dtype=np.float32).reshape(1, -1)
    frame = av.AudioFrame.from_ndarray(interleaved, "flt", stream.codec_context.layout.name)
    frame.rate = rate
    stream.container.mux(stream.encode(frame))


def _flush(stream: Any) -> None:
    """Writes what the encoder still holds. An MP3 frame of padding alone is left out.

    Such a frame has bytes but no duration, and would lengthen the file.
    """
    packets = stream.encode(None)
    stream.container.mux([packet for packet in packets if packet.duration or not packet.size])
