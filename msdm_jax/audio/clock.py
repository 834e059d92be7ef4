"""Following a track's timestamps, to tell a pause or a late start from a hole."""

import dataclasses
import math

import av
from av.container import InputContainer
from av.format import Flags
from av.stream import Disposition

from msdm_jax.audio import bare, damage
from msdm_jax.audio.ffmpeg import FrameFormat
from msdm_jax.audio.span import Span

JITTER = 0.015  # seconds by which timestamps may stray
SLACK = 0.2  # seconds by which a container's times may differ from those of its sound
_LONGEST_PAUSE = 10  # seconds; in a broadcast format, a longer jump is a new clock
_AVI_HEAD = 1 << 27  # bytes in which to look for the start of the sound
_FRAMING = 64  # bytes that Matroska may put between two packets


@dataclasses.dataclass
class Clock:
    """Counts the seconds that a track has played, and compares them with its timestamps."""

    span: Span
    container: InputContainer
    track: av.AudioStream
    played: float = 0  # seconds so far, with the pauses
    paused: float = 0  # seconds of pauses so far
    origin: float | None = None  # the timestamp at which `played` was zero
    last_end: float = 0  # the timestamp at which the last frame ended
    longest_frame: float = 0  # so far, in seconds
    has_paused: bool = False  # since the first frame
    next_byte: int | None = None  # where the last packet of any stream ended
    skipped_bytes: bool = False  # whether FFmpeg has passed over some since the last frame

    def note_position(self, packet: av.Packet) -> None:
        if packet.pos is None:
            return
        if self.next_byte is not None and packet.pos > self.next_byte + _FRAMING:
            self.skipped_bytes = True
        self.next_byte = packet.pos + packet.size

    def advance(self, frame: av.AudioFrame) -> tuple[float, FrameFormat]:
        """Counts a frame. Returns the seconds of all the pauses before it, and its format."""
        pause = 0.0 if self.container.format.name in bare.FORMATS else self._pause_before(frame)
        seconds = frame.samples / frame.rate
        self.paused += pause
        self.played += pause + seconds
        self.longest_frame = max(self.longest_frame, seconds)
        self.skipped_bytes = False
        return self.paused, FrameFormat.of(frame)

    def _pause_before(self, frame: av.AudioFrame) -> float:
        """Returns the seconds of silence that the frame's timestamp asks for."""
        expected = self.last_end
        time = expected if frame.time is None else frame.time
        self.last_end = time + frame.samples / frame.rate
        if self.origin is None:
            self.origin = self._find_origin(time)
            return time - self.origin
        jump = time - expected
        if abs(jump) < JITTER:
            return 0
        clock_may_restart = Flags.ts_discont in Flags(self.container.format.flags)
        if jump < -JITTER and self.has_paused and not clock_may_restart:
            raise damage.damaged_at(self.played)  # The pause was a wrong timestamp.
        if jump < -SLACK or (clock_may_restart and jump > _LONGEST_PAUSE):
            self.origin = time - self.played
            return 0
        delay = time - self.origin - self.played
        if min(jump, delay) < max(JITTER, 0.75 * self.longest_frame):
            return 0
        length = (self.container.duration or math.inf) / av.time_base
        if delay > length or not self._lost_nothing():
            raise damage.damaged_at(self.played)
        self.has_paused = True
        return delay

    def _lost_nothing(self) -> bool:
        """Returns whether it is certain that no packet lay between the last frame and this one."""
        names = self.container.format.name.split(",")
        if "ogg" in names or "mp4" in names:  # Ogg numbers its pages, and MP4 lists its packets.
            return True
        return "matroska" in names and not self.skipped_bytes

    def _find_origin(self, time: float) -> float:
        """Returns when the file begins, given the first frame's timestamp."""
        lead = self._video_lead(time)
        origin = time - lead if lead > JITTER else time
        name = self.container.format.name
        file_start = (self.container.start_time or 0) / av.time_base
        if (name in ("flac", "wv") and time > 0) or ("matroska" in name and file_start > SLACK):
            raise damage.damaged(f"at its start: its first {round(origin, 2):g} s are missing")
        return origin

    def _video_lead(self, time: float) -> float:
        """Returns how long the picture runs before the sound, which begins at this timestamp."""
        if self.container.format.name == "avi" and len(self.track.index_entries) > 1:
            # AVI has no timestamps. Late sound has empty chunks before its second packet.
            head = self.span.head(min(self.track.index_entries[1].pos, _AVI_HEAD))
            _, _, chunks = head.partition(b"movi")
            empty_chunks = chunks.count(b"%02dwb\0\0\0\0" % self.track.index)
            return float(empty_chunks * (self.track.time_base or 0))
        videos = self.container.streams.video
        moving = [video for video in videos if not video.disposition & Disposition.attached_pic]
        starts = [(video.start_time or 0) * (video.time_base or 0) for video in moving]
        return time - min(starts, default=time)
