"""MIDI files that players accept, and pretty_midi alone misreads or refuses."""

import struct

import mido
import pytest

from msdm_jax import MsdmError
from msdm_jax.songs.midi.reading import read_midi


def note(pitch, ticks, channel=0, wait=0):
    on = mido.Message("note_on", channel=channel, note=pitch, velocity=0x55, time=wait)
    return [on, mido.Message("note_off", channel=channel, note=pitch, time=ticks)]


def program(number, wait=0):
    return [mido.Message("program_change", program=number, time=wait)]


@pytest.fixture
def read(tmp_path):
    """Saves and reads tracks. It returns each part's program, or "drums", and its notes' starts."""

    def run(*tracks, ticks=100, edit=lambda content: content):
        path = tmp_path / "song.mid"
        mido.MidiFile(ticks_per_beat=ticks, tracks=list(map(mido.MidiTrack, tracks))).save(path)
        path.write_bytes(edit(path.read_bytes()))
        return [
            ("drums" if part.is_drum else part.program, [round(n.start, 3) for n in part.notes])
            for part in read_midi(path).instruments
        ]

    return run


def test_drum_hits_need_no_length_and_no_end(read):
    hits = note(36, 0, 9) + note(36, 0, 9, wait=100) + note(38, 0, 9, wait=100)[:1]
    assert read(hits) == [("drums", [0, 0.5, 1])]


def test_programs_and_tempos_count_in_any_track(read):
    tune = note(40, 100) + note(41, 100)
    slow = [mido.MetaMessage("set_tempo", tempo=1_000_000)]
    assert read(tune, program(34) + program(26, wait=100), slow) == [(34, [0]), (26, [1])]
    assert read(program(34) + tune, program(26) + tune) == [(34, [0, 0.5]), (26, [0, 0.5])]


def test_any_resolution_is_read(read):
    assert read(note(40, 30_000, wait=30_000 * 400), ticks=30_000) == [(0, [200])]
    smpte = struct.unpack(">h", struct.pack("bB", -25, 40))[0]  # a tick a millisecond
    assert read(note(40, 100, wait=1500), ticks=smpte) == [(0, [1.5])]


@pytest.mark.parametrize(
    "edit",
    [
        lambda content: content.replace(b"\x28\x55", b"\x28\x80"),
        lambda content: content.replace(b"\xff\x59\x02\0\0", b"\xff\x59\x02\x0c\xff"),
        lambda content: b"RIFF\0\0\0\0RMIDdata\0\0\0\0" + content,
    ],
)
def test_a_byte_out_of_range_or_a_wrapper_does_no_harm(read, edit):
    assert read([mido.MetaMessage("key_signature"), *note(40, 100)], edit=edit) == [(0, [0])]


def test_a_cut_file_gets_one_line(read):
    with pytest.raises(MsdmError, match=r"song\.mid: not a readable MIDI file \(it is cut short"):
        read(note(40, 100), edit=lambda content: content[:-6])
