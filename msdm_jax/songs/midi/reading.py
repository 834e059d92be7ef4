"""MIDI files, read as a player reads them.

pretty_midi reads each track by itself, and drops notes of no length or with no end. So the
messages that mido reads are put in order for it first.
"""

import collections
import io
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import mido
import pretty_midi

from msdm_jax.errors import MsdmError, one_line

SUFFIXES = (".mid", ".midi", ".kar", ".rmi")
_DRUMS = 9  # the channel
_FINEST = 1920  # ticks a beat; pretty_midi keeps a table of every tick
_TIMING = ("set_tempo", "time_signature")
_SETTINGS = ("program_change", "control_change", "pitchwheel")


class _Event(NamedTuple):
    tick: int  # since the song began
    message: mido.Message


Events = list[_Event]


class _ChannelUse(NamedTuple):
    """What one track sends on one channel."""

    track: int
    events: Events
    types: set[str]


def read_midi(path: Path) -> pretty_midi.PrettyMIDI:
    """Returns the song in a MIDI file, or raises an `MsdmError` that names the file."""
    try:
        file = _open(path.read_bytes())
        ticks_per_beat, tracks = _absolute_times(file)
        tracks = _share_settings(tracks)
        midi_tracks = [_as_track(_end_notes(track)) for track in tracks]
        tidy = mido.MidiFile(ticks_per_beat=ticks_per_beat, tracks=midi_tracks)
        return pretty_midi.PrettyMIDI(mido_object=tidy)
    except Exception as error:  # mido has no exception class of its own
        cause = "it is cut short" if isinstance(error, EOFError) else one_line(error)
        raise MsdmError(f"{path}: not a readable MIDI file ({cause})") from error


def _open(content: bytes) -> mido.MidiFile:
    start = content.find(b"MThd", 0, 1024)  # A RIFF or MacBinary header may come first.
    if start < 0:
        raise ValueError("it has no MThd header")
    content = content[start:]
    try:
        return mido.MidiFile(file=io.BytesIO(content), clip=True)
    except mido.KeySignatureError:  # We need no keys, so they become a sequencer's private data.
        content = re.sub(rb"\xff\x59(?=\x02)", b"\xff\x7f", content)
        return mido.MidiFile(file=io.BytesIO(content), clip=True)


def _absolute_times(file: mido.MidiFile) -> tuple[int, list[Events]]:
    """Returns the ticks in a beat, and the tracks. Tempos and meters are all in the first."""
    resolution = file.ticks_per_beat
    is_smpte = resolution < 0
    if is_smpte:
        frame_rate = -(resolution >> 8)
        if frame_rate == 29:
            frame_rate = 29.97
        ticks_per_frame = resolution & 0xFF
        resolution = frame_rate * ticks_per_frame / 2  # MIDI's default beat lasts 0.5 s.
    scale = _FINEST / resolution if is_smpte or resolution > _FINEST else 1

    tracks: list[Events] = [[] for _ in file.tracks]
    for events, track in zip(tracks, file.tracks, strict=True):
        tick = 0
        for message in track:
            tick += message.time
            event = _Event(round(tick * scale), message)
            if message.type not in _TIMING:
                events.append(event)
            elif not is_smpte and _is_valid_timing(message):
                tracks[0].append(event)
    return round(resolution * scale), [_in_order(events) for events in tracks]


def _is_valid_timing(message: mido.MetaMessage) -> bool:
    if message.type == "set_tempo":
        return message.tempo != 0
    return message.numerator != 0


def _share_settings(tracks: list[Events]) -> list[Events]:
    """Returns the tracks, each with the settings that other tracks make on its channels.

    A program or a pedal belongs to a channel, whichever track sets it. But tracks that play notes
    keep their own, since files with many parts use a channel twice.
    """
    borrowed: list[Events] = [[] for _ in tracks]
    for uses in _uses_by_channel(tracks):
        for borrower, lender in itertools.permutations(uses, 2):
            if "note_on" not in borrower.types:
                continue
            lent = {"program_change"} if "note_on" in lender.types else set(_SETTINGS)
            if "program_change" in borrower.types:
                lent.remove("program_change")
            settings = [event for event in lender.events if event.message.type in lent]
            borrowed[borrower.track] += settings
    return [_merge(track, settings) for track, settings in zip(tracks, borrowed, strict=True)]


def _uses_by_channel(tracks: list[Events]) -> list[list[_ChannelUse]]:
    """Returns, for each channel of each port, the tracks that play on it or change its settings."""
    uses = collections.defaultdict(list)
    for number, track in enumerate(tracks):
        messages = [event.message for event in track]
        port = next((message.port for message in messages if message.type == "midi_port"), 0)
        channels = {
            message.channel for message in messages if message.type in (*_SETTINGS, "note_on")
        }
        for channel in channels:
            events = [event for event in track if _is_on_channel(event.message, channel)]
            types = {event.message.type for event in events}
            uses[port, channel].append(_ChannelUse(number, events, types))
    return list(uses.values())


def _merge(track: Events, settings: Events) -> Events:
    """Puts settings into a track. At one tick, they follow notes' ends and precede their starts."""
    waiting = collections.deque(_in_order(settings))
    merged = []
    for event in track:
        due = event.tick if _starts_note(event.message) else event.tick - 1
        while waiting and waiting[0].tick <= due:
            merged.append(waiting.popleft())
        merged.append(event)
    return merged


def _end_notes(track: Events) -> Events:
    """Returns the track with an end for every note.

    A drum hit lasts at least a tick, and a note that is never let go ends with its track.
    """
    held: dict[tuple[int, int], list[int]] = {}  # the ticks of starts, by channel and note
    events = []
    for tick, message in track:
        if _starts_note(message):
            held.setdefault((message.channel, message.note), []).append(tick)
        elif message.type in ("note_on", "note_off"):
            key = message.channel, message.note
            starts = held.pop(key, [])
            if starts and starts[0] == tick:
                if message.channel == _DRUMS:
                    tick += 1
            elif tick in starts:  # It ends the earlier note, and this tick's goes on.
                held[key] = [tick]
        events.append(_Event(tick, message))
    for (channel, note), starts in held.items():
        end = starts[-1] + 1 if channel == _DRUMS else track[-1].tick
        events.append(_Event(end, mido.Message("note_off", channel=channel, note=note)))
    return _in_order(events)


def _in_order(events: Events) -> Events:
    return sorted(events, key=lambda event: event.tick)


def _is_on_channel(message: mido.Message, channel: int) -> bool:
    return not message.is_meta and getattr(message, "channel", None) == channel


def _starts_note(message: mido.Message) -> bool:
    return message.type == "note_on" and message.velocity > 0


def _as_track(events: Events) -> mido.MidiTrack:
    """Returns the events as mido keeps them, each timed from the one before."""
    if not events:
        events = [_Event(0, mido.MetaMessage("end_of_track"))]
    track = mido.MidiTrack()
    previous_tick = 0
    for event in events:
        message = event.message.copy()
        message.time = event.tick - previous_tick
        track.append(message)
        previous_tick = event.tick
    return track
