"""MIDI files, read as a player reads them.

pretty_midi reads each track by itself, and drops notes of no length or with no end. So the
messages that mido reads are put in order for it first.
"""

import collections
import io
import itertools
import re
from pathlib import Path

import mido
import pretty_midi

from msdm_jax.errors import MsdmError, one_line

Events = list[tuple[int, mido.Message]]  # each at its tick

SUFFIXES = (".mid", ".midi", ".kar", ".rmi")
_DRUMS = 9  # the channel
_FINEST = 1920  # ticks a beat; pretty_midi keeps a table of every tick
_TIMING = ("set_tempo", "time_signature")
_SETTINGS = ("program_change", "control_change", "pitchwheel")


def read_midi(path: Path) -> pretty_midi.PrettyMIDI:
    try:
        file = _open(path.read_bytes())
        resolution, tracks = _timed(file)
        tracks = [_ended(track) for track in _share_settings(tracks)]
        tidy = mido.MidiFile(ticks_per_beat=resolution, tracks=list(map(_as_track, tracks)))
        return pretty_midi.PrettyMIDI(mido_object=tidy)
    except Exception as error:  # mido has no exception class of its own
        cause = "it is cut short" if isinstance(error, EOFError) else one_line(error)
        raise MsdmError(f"{path}: not a readable MIDI file ({cause})") from error


def _open(content: bytes) -> mido.MidiFile:
    content = content[max(0, content.find(b"MThd", 0, 1024)) :]  # past a RIFF or MacBinary header
    if not content.startswith(b"MThd"):
        raise ValueError("it has no MThd header")
    try:
        return mido.MidiFile(file=io.BytesIO(content), clip=True)
    except mido.KeySignatureError:  # We need no keys, so they become a sequencer's private data.
        content = re.sub(rb"\xff\x59(?=\x02)", b"\xff\x7f", content)
        return mido.MidiFile(file=io.BytesIO(content), clip=True)


def _timed(file: mido.MidiFile) -> tuple[int, list[Events]]:
    """Returns the ticks in a beat, and the tracks. Tempos and meters are all in the first."""
    resolution, framed = file.ticks_per_beat, file.ticks_per_beat < 0
    if framed:  # SMPTE: frames a second, and ticks a frame. MIDI's default beat lasts 0.5 s.
        frames = -(resolution >> 8)
        resolution = (29.97 if frames == 29 else frames) * (resolution & 0xFF) / 2
    scale = _FINEST / resolution if framed or resolution > _FINEST else 1
    tracks: list[Events] = [[] for _ in file.tracks]
    for events, track in zip(tracks, file.tracks, strict=True):
        tick = 0
        for message in track:
            tick += message.time
            if message.type not in _TIMING:
                events.append((round(tick * scale), message))
            elif not framed and getattr(message, "tempo", getattr(message, "numerator", 0)):
                tracks[0].append((round(tick * scale), message))
    return round(resolution * scale), [sorted(own, key=lambda event: event[0]) for own in tracks]


def _share_settings(tracks: list[Events]) -> list[Events]:
    """A program or a pedal belongs to a channel, whichever track sets it.

    Tracks that play notes keep their own, since files with many parts use a channel twice.
    """
    channels = collections.defaultdict(list)
    for number, track in enumerate(tracks):
        port = next((message.port for _, message in track if message.type == "midi_port"), 0)
        for channel in {
            message.channel for _, message in track if message.type in (*_SETTINGS, "note_on")
        }:
            own = [
                (t, m) for t, m in track if not m.is_meta and getattr(m, "channel", None) == channel
            ]
            channels[port, channel].append((number, own, {message.type for _, message in own}))
    borrowed: list[Events] = [[] for _ in tracks]
    for users in channels.values():
        for (number, _, kinds), (_, events, theirs) in itertools.permutations(users, 2):
            lent = set(_SETTINGS[:1] if "note_on" in theirs else _SETTINGS)
            if "note_on" in kinds:
                lent -= kinds & {"program_change"}
                borrowed[number] += [event for event in events if event[1].type in lent]
    return list(map(_merged, tracks, borrowed))


def _merged(track: Events, settings: Events) -> Events:
    """At one tick, the settings come after the notes that end, and before those that start."""
    waiting, merged = collections.deque(sorted(settings, key=lambda event: event[0])), []
    for tick, message in track:
        while waiting and waiting[0][0] < tick + _strikes(message):
            merged.append(waiting.popleft())
        merged.append((tick, message))
    return merged


def _ended(track: Events) -> Events:
    """A drum hit lasts at least a tick, and a note that is never let go ends with its track."""
    held: dict[tuple[int, int], list[int]] = {}
    events = []
    for tick, message in track:
        if _strikes(message):
            held.setdefault((message.channel, message.note), []).append(tick)
        elif message.type in ("note_on", "note_off"):
            starts = held.pop(key := (message.channel, message.note), [])
            if starts[:1] == [tick]:
                tick += message.channel == _DRUMS
            elif tick in starts:  # It ends the earlier note, and this tick's goes on.
                held[key] = [tick]
        events.append((tick, message))
    for (channel, note), starts in held.items():
        end = starts[-1] + 1 if channel == _DRUMS else track[-1][0]
        events.append((end, mido.Message("note_off", channel=channel, note=note)))
    return sorted(events, key=lambda event: event[0])


def _strikes(message: mido.Message) -> bool:
    return message.type == "note_on" and message.velocity > 0


def _as_track(events: Events) -> mido.MidiTrack:
    track, before = mido.MidiTrack(), 0
    for tick, message in events or [(0, mido.MetaMessage("end_of_track"))]:
        track.append(message.copy())
        track[-1].time, before = tick - before, tick
    return track
