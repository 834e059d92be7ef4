"""Any audio file as blocks of samples: libsndfile for plain formats, FFmpeg for the rest."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import av
import numpy as np
import soundfile
import soxr
from jaxtyping import Float

from msdm_jax.errors import MsdmError, one_line

Block = Float[np.ndarray, "channel time"]

_SUFFIXES = (
    "wav wave rf64 w64 flac aif aiff aifc au caf mp2 mp3 ogg oga opus m4a m4b aac ac3 wma wv ape"
    " amr mka mp4 m4v mov mkv webm avi wmv flv mpg 3gp"
)
MAX_HOURS = 12
MAX_CHANNELS = 32
MIN_RATE, MAX_RATE = 1_000, 768_000
_BLOCK = 1 << 16
_PLAIN = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b"fLaC", b"OggS", b"caff", b".snd")


def is_audio(path: Path) -> bool:
    """Whether a file met in a folder is worth trying."""
    return "." in path.name and path.name.rsplit(".")[-1].strip().lower() in _SUFFIXES.split()


def check_limits(name: object, rate: float, channels: int, frames: float) -> None:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise MsdmError(f"{name}: sample rate {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")
    if not 1 <= channels <= MAX_CHANNELS:
        raise MsdmError(f"{name}: {channels} channels; the limit is 1 to {MAX_CHANNELS}")
    if frames > MAX_HOURS * 3600 * rate:
        raise MsdmError(f"{name}: {frames / rate / 3600:.1f} hours long; the limit is {MAX_HOURS}")


@dataclasses.dataclass(frozen=True)
class AudioFile:
    """A file whose header has been checked. Make one with `probe`."""

    path: Path
    stream: int
    rate: int
    channels: int
    plain: bool

    def blocks(self) -> Iterator[Block]:
        frames = 0
        with _blame(self.path):
            for block in self._sndfile_blocks() if self.plain else self._ffmpeg_blocks():
                if not np.isfinite(block).all():
                    raise MsdmError(f"{self.path}: holds NaN or infinite samples")
                frames += block.shape[1]
                check_limits(self.path, self.rate, self.channels, frames)
                yield block
        if not frames:
            raise MsdmError(f"{self.path}: holds no audio samples")

    def _sndfile_blocks(self) -> Iterator[Block]:
        with self.path.open("rb") as raw, soundfile.SoundFile(raw.fileno(), closefd=False) as file:
            while len(block := file.read(_BLOCK, "float32", always_2d=True)):
                yield block.T

    def _ffmpeg_blocks(self) -> Iterator[Block]:
        """Like a player, this passes over a few bad packets, such as a tag read as audio."""
        good = bad = 0
        with _container(self.path) as container:
            stream = container.streams.audio[self.stream]
            layout, form, converter = stream.codec_context.layout, None, None
            for packet in container.demux(stream):
                try:
                    frames = packet.decode()
                except av.InvalidDataError:
                    bad += 1
                    continue
                for frame in frames:
                    good += 1
                    if form != (form := (frame.format.name, frame.layout.name, frame.rate)):
                        same = frame.layout.nb_channels == self.channels
                        target = frame.layout if same else layout
                        converter = av.AudioResampler("flt", target, self.rate)
                    assert converter is not None
                    for converted in converter.resample(frame):
                        yield converted.to_ndarray().reshape(-1, self.channels).T
        if bad > 3 + good // 50:
            raise MsdmError(f"{self.path}: damaged, {bad} of {good + bad} packets do not decode")


def probe(path: Path, stream: int = 0) -> AudioFile:
    """Read a file's header. The content decides the format, whatever the extension."""
    with _blame(path):
        with path.open("rb") as raw:
            magic = raw.read(4)
        if not magic:
            raise MsdmError(f"{path}: the file is empty")
        header = _sndfile_header(path) if magic in _PLAIN and not stream else None
        rate, channels, frames = header or _ffmpeg_header(path, stream)
    check_limits(path, rate, channels, frames)
    return AudioFile(path, stream, rate, channels, plain=header is not None)


def read(path: Path, stream: int = 0) -> tuple[Block, int]:
    file = probe(path, stream)
    return np.concatenate(list(file.blocks()), axis=1), file.rate


def read_mono(path: Path, rate: int, stream: int = 0) -> Float[np.ndarray, " time"]:
    file = probe(path, stream)
    mono = np.concatenate([block.mean(axis=0) for block in file.blocks()])
    return resample(mono[None], file.rate, rate)[0]


def resample(audio: Block, source: int, target: int, length: int | None = None) -> Block:
    """Change the rate of [channel, time] audio, then trim or pad it to `length` if given."""
    if source != target:
        audio = soxr.resample(np.ascontiguousarray(audio.T), source, target).T
    return audio if length is None else fit(audio, length)


def align(
    stems: Mapping[str, tuple[Block, int]], rate: int, shape: tuple[int, ...] | None = None
) -> dict[str, Block]:
    """Stems with their own rates, brought to `rate` and to `shape`, by default their largest."""
    blocks = {stem: resample(audio, own, rate) for stem, (audio, own) in stems.items()}
    channels, frames = shape or np.max([(0, 0), *(b.shape for b in blocks.values())], axis=0)
    for stem, block in blocks.items():
        if len(block) not in (1, channels):
            raise MsdmError(f"{stem}: has {len(block)} channels, where {channels} or 1 would fit")
    return {s: np.repeat(fit(b, frames), channels // len(b), axis=0) for s, b in blocks.items()}


def fit(audio: Float[np.ndarray, "*rows _"], length: int) -> Float[np.ndarray, "*rows length"]:
    if (missing := length - audio.shape[-1]) <= 0:
        return audio[..., :length]
    return np.pad(audio, [(0, 0)] * (audio.ndim - 1) + [(0, missing)])


def _sndfile_header(path: Path) -> tuple[int, int, float] | None:
    """None where FFmpeg does better: Opus, odd codecs, and headers that give no length."""
    try:
        with path.open("rb") as raw, soundfile.SoundFile(raw) as file:
            if 0 < file.frames < 1 << 62 and not file.subtype.startswith(("OPUS", "MPEG")):
                return file.samplerate, file.channels, file.frames
    except soundfile.SoundFileError:
        pass
    return None


def _ffmpeg_header(path: Path, number: int) -> tuple[int, int, float]:
    with _container(path) as container:
        if number >= len(container.streams.audio):
            raise MsdmError(f"{path}: has no audio stream" + (f" {number}" if number else ""))
        codec = container.streams.audio[number].codec_context
        if codec is None or not codec.rate:
            raise MsdmError(f"{path}: not audio in any format that can be decoded")
        return codec.rate, codec.channels, (container.duration or 0) / av.time_base * codec.rate


@contextlib.contextmanager
def _container(path: Path) -> Iterator[av.container.InputContainer]:
    """With no protocol allowed, a playlist cannot make FFmpeg open other files or the network."""
    settings: dict[str, Any] = {"options": {"protocol_whitelist": "none"}}
    if int(av.__version__.split(".")[0]) < 19:  # These stop at a tag that is not UTF-8.
        settings["metadata_errors"] = "ignore"
    with (
        path.open("rb") as raw,
        open(raw.fileno(), "rb", closefd=False) as unnamed,
        av.open(unnamed, "r", **settings) as container,
    ):
        yield container


@contextlib.contextmanager
def _blame(path: Path) -> Iterator[None]:
    try:
        yield
    except (av.FFmpegError, soundfile.SoundFileError) as error:
        raise MsdmError(f"{path}: not audio, or damaged ({one_line(error)})") from error
    except OSError as error:
        raise MsdmError(f"{path}: cannot be read ({one_line(error)})") from error
