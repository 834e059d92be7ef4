"""Decoding with FFmpeg as a player does: the default track, on time, and on through damage."""

import contextlib
import dataclasses
import math
import mmap
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import av
import numpy as np
from av.container import InputContainer
from av.format import Flags
from av.stream import Disposition
from jaxtyping import Float

from msdm_jax.errors import MsdmError

Block = Float[np.ndarray, "channel time"]

BLOCK = 1 << 16  # samples
_SCALES = {"s16": 2**-15, "s32": 2**-31, "flt": 1, "fltp": 1}
_UNTIMED = ("mp3", "aac", "ac3", "eac3", "dts")  # bare packets, whose times FFmpeg only counts up
_GUESSED = (*_UNTIMED, "mpeg", "mpegts", "amr", "asf")  # formats whose length FFmpeg estimates
_CHECKSUMMED = ("flac", "wavpack", "tta", "tak", "ape", "ac3", "eac3")
_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LYRICS")  # which some formats hand over as packets
_OPEN_ENDED = re.compile(rb"RIFF|caff.*data\xff{8}", re.DOTALL)  # whose last packet may look cut
_FIRST_PAGE = re.compile(rb"OggS\x00\x02\x00{8}")  # of a stream in an Ogg file
_AVI_HEAD = 1 << 27  # bytes in which to look for the start of the sound
_JITTER = 0.015  # seconds by which timestamps may stray
_LONGEST_GAP = 10  # seconds; in a broadcast format, a longer jump is a new clock
_SHORTFALL = 0.2  # seconds by which a whole file may fall short of its header


def skip_id3(file: IO[bytes]) -> bytes:
    """Seeks past any ID3v2 tags and the zeros that pad them, and returns what begins there."""
    start = file.seek(0)
    while (head := file.read(1 << 13)).startswith(b"ID3"):
        size = sum(byte << 7 * place for place, byte in enumerate(reversed(head[6:10])))
        end, after = file.seek(start + 10 + size), file.read(BLOCK)
        start = file.seek(end + len(after) - len(after.lstrip(b"\0")))
    file.seek(start)
    return head


def chain(path: Path) -> list[int]:
    """Returns the byte at which each recording of a chained Ogg file begins; for others, [0]."""
    with path.open("rb") as file:
        if not _FIRST_PAGE.match(file.read(16)):
            return [0]
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            firsts = [page.start() for page in _FIRST_PAGE.finditer(content)]
            # A recording's picture and sound have a first page each, with no page between.
            return [start for start in firsts if content.rfind(b"OggS", 0, start) not in firsts]


@contextlib.contextmanager
def open_track(path: Path, number: int | None) -> Iterator[tuple[InputContainer, av.AudioStream]]:
    """Opens one audio track. The content decides the format, since FFmpeg is shown no name."""
    # With no protocol allowed, a playlist cannot make FFmpeg open other files or the network.
    options = {"protocol_whitelist": "none"}
    # Before version 19, PyAV stops at a tag that is not UTF-8.
    lenient: Any = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    with path.open("rb") as file:
        if file.read(12).endswith(b"WAVE"):  # Or FFmpeg searches its samples for another codec.
            options |= {"max_probe_packets": "1", "probesize": "32", "max_size": "32768"}
    with (
        path.open("rb") as file,
        open(file.fileno(), "rb", closefd=False) as unnamed,
        av.open(unnamed, "r", options=options, **lenient) as container,
    ):
        tracks = container.streams.audio
        if (number or 0) >= len(tracks):
            raise MsdmError("has no audio stream" + (f" {number}" if number else ""))
        default = next((t for t in tracks if t.disposition & Disposition.default), tracks[0])
        track = default if number is None else tracks[number]
        if track.codec_context is None or not track.codec_context.rate:
            raise MsdmError("not audio in any format that can be decoded")
        yield container, track


def blocks(path: Path, number: int | None, faults: list[str]) -> Iterator[Block]:
    """Yields a track's samples, and adds to `faults` any damage that does not stop the decoding."""
    with open_track(path, number) as (container, track):
        codec = track.codec_context
        rate, channels, layout = codec.rate, codec.channels, codec.layout
        if codec.name in _CHECKSUMMED:
            codec.options = {"err_detect": "crccheck+explode"}
        player = _Player(path, container, track, faults)
        held, converter, form = av.AudioFifo(), None, (0, 0, "")

        def release() -> Iterator[Block]:
            """Frames wait in `held` and are converted together, since each call costs time."""
            frames = [frame] if (frame := held.read()) else []
            for frame in converter.resample(frames[0]) if converter and frames else frames:
                samples = np.multiply(frame.to_ndarray(), _SCALES[frame.format.name], dtype="f")
                yield samples if frame.format.is_planar else samples.reshape(-1, channels).T

        for gap, frame in player.frames():
            if gap or held.samples >= BLOCK:
                yield from release()
                yield from silence(channels, round(gap * rate))
            before, form = form, (frame.rate, frame.layout.nb_channels, frame.format.name)
            if form != before:  # This is the first frame, or a broadcast has changed its format.
                yield from release()
                usual = form[:2] == (rate, channels) and channels <= 2 and form[2] in _SCALES
                wanted = frame.layout if form[1] == channels else layout
                converter = None if usual else av.AudioResampler("flt", wanted, rate)
                held = av.AudioFifo()
            frame.pts = None
            held.write(frame)
        yield from release()
        missing = (container.duration or 0) / av.time_base - player.played
        if codec.name == "vorbis" and missing < _JITTER:  # FFmpeg trims a short file too far.
            yield from silence(channels, round(missing * rate))


def silence(channels: int, frames: int) -> Iterator[Block]:
    for start in range(0, frames, BLOCK):
        yield np.zeros((channels, min(BLOCK, frames - start)), np.float32)


@dataclasses.dataclass
class _Player:
    """Decodes packets, finds how much silence keeps each frame at its time, and notes damage."""

    path: Path
    container: InputContainer
    track: av.AudioStream
    faults: list[str]
    played: float = 0  # seconds so far, with the silences
    origin: float | None = None  # the timestamp at which `played` was zero
    due: float = 0  # the timestamp at which the last frame ended
    longest: float = 0  # of the frames so far, in seconds

    def frames(self) -> Iterator[tuple[float, av.AudioFrame]]:
        """Yields each frame, after the seconds of silence that go before it."""
        with self.path.open("rb") as file:
            head = skip_id3(file)
        form, reached = self.container.format.name, 0.0
        good = bad = 0  # packets
        decoded = lost = 0  # bytes: in all, and since the last frame
        for packet in self.container.demux():
            if packet.stream.index != self.track.index:
                if packet.pts is not None and form != "avi":  # A picture may outlast its sound.
                    end = (packet.pts + (packet.duration or 0)) * (packet.time_base or 0)
                    reached = max(reached, float(end))
                continue
            if packet.is_corrupt and not _OPEN_ENDED.match(head):
                self._damaged()
            try:
                frames: list[Any] = packet.decode()
            except av.FFmpegError:
                if not bytes(packet).lstrip(b"\0").startswith(_TAGS):
                    self._damaged()
                    bad, lost = bad + 1, lost + packet.size
                continue
            good, decoded = good + 1, decoded + packet.size
            for frame in frames:
                seconds = frame.samples / frame.rate
                # Without timestamps, lost bytes count as that many packets of the usual size.
                missed = round(lost * good / max(decoded, 1)) * seconds
                gap = missed if form in _UNTIMED else self._gap(frame)
                self.played += gap + seconds
                self.longest, lost = max(self.longest, seconds), 0
                yield gap, frame
        if bad > max(3, good):
            raise MsdmError(f"damaged, {bad} of {good + bad} packets do not decode")
        self._check_end(max(reached, self.played, self.due), head)

    def _gap(self, frame: av.AudioFrame) -> float:
        """Returns the silence that the frame's timestamp asks for."""
        time, due = self.due if frame.time is None else frame.time, self.due
        self.due = time + frame.samples / frame.rate
        if self.origin is None:
            lead = self._lead(time)
            self.origin = time - lead if lead > _JITTER else time
            return time - self.origin
        jump, late = time - due, time - self.origin - self.played
        if abs(jump) < _JITTER:
            return 0
        restarts = Flags.ts_discont in Flags(self.container.format.flags)
        length = (self.container.duration or math.inf) / av.time_base
        if jump < -_SHORTFALL or jump > (_LONGEST_GAP if restarts else length):
            self.origin = time - self.played
        elif min(jump, late) > max(_JITTER, 0.75 * self.longest):
            self._damaged()
            return late
        return 0

    def _lead(self, time: float) -> float:
        """Returns how long the picture runs before the sound, which begins at this timestamp."""
        if self.container.format.name == "avi" and len(self.track.index_entries) > 1:
            # AVI has no timestamps. Late sound has empty chunks before its second packet.
            with self.path.open("rb") as file:
                head = file.read(min(self.track.index_entries[1].pos, _AVI_HEAD))
            empty = head.partition(b"movi")[2].count(b"%02dwb\0\0\0\0" % self.track.index)
            return float(empty * (self.track.time_base or 0))
        videos = self.container.streams.video
        moving = [video for video in videos if not video.disposition & Disposition.attached_pic]
        starts = [(video.start_time or 0) * (video.time_base or 0) for video in moving]
        return time - min(starts, default=time)

    def _damaged(self) -> None:
        self.faults.append(
            f"damaged, first at {round(self.played, 2):g} s; silence stands in for what is lost"
        )

    def _check_end(self, reached: float, head: bytes) -> None:
        """Notes a file that is cut short. FFmpeg takes the end of the bytes for a proper end."""
        with self.path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - BLOCK))
            tail = file.read()
        form, promised = self.container.format.name, (self.container.duration or 0) / av.time_base
        if form in _GUESSED and not re.search(rb"Xing|Info|VBRI", head[:64]):
            promised = 0
        elif form == "wav" and head.startswith(b"RIFF"):  # FFmpeg goes by the file's size.
            said = int.from_bytes(head[4:8], "little") + 8
            piped = any(0.99 < said / 2**bits < 1.001 for bits in (31, 32))  # so, unknown
            promised = 0 if piped else reached * said / size
        if reached < promised - (_JITTER if form == "wav" else _SHORTFALL):
            held, promised = round(self.played, 2), round(promised, 2)
            self.faults.append(f"holds {held:g} s, but its header promises {promised:g} s")
        elif form == "ogg" and not re.search(rb"OggS\0[\4-\7]", tail):  # It has no last page.
            self.faults.append("cut short, or damaged at its end")
