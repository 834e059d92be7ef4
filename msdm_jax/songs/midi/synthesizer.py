"""FluidSynth, called as a library: starting its program costs more than playing a part."""

import ctypes
import ctypes.util
import functools
import threading
from collections.abc import Callable
from ctypes import c_char_p, c_double, c_float, c_int, c_void_p
from typing import Any, NamedTuple

import numpy as np
import pretty_midi
from jaxtyping import Float

from msdm_jax.errors import MsdmError

_COARSE_TUNE = 51  # a SoundFont generator
_CONTROLS = (1, 64)  # vibrato and the sustain pedal; levels are ours to set
_BLOCK = 64  # FluidSynth acts on events once a block
_ALL_SOUND_OFF = 120  # a MIDI controller
_NO_BEND = 8192
_DRUM_BANK = 128
# Each function's result, and then its arguments.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "new_fluid_settings": (c_void_p,),
    "new_fluid_synth": (c_void_p, c_void_p),
    "fluid_set_log_function": (c_void_p, c_int, c_void_p, c_void_p),
    "fluid_settings_setint": (c_int, c_void_p, c_char_p, c_int),
    "fluid_settings_setnum": (c_int, c_void_p, c_char_p, c_double),
    "fluid_synth_sfload": (c_int, c_void_p, c_char_p, c_int),
    "delete_fluid_synth": (None, c_void_p),
    "fluid_synth_get_sfont_by_id": (c_void_p, c_void_p, c_int),
    "fluid_synth_add_sfont": (c_int, c_void_p, c_void_p),
    "fluid_synth_remove_sfont": (c_int, c_void_p, c_void_p),
    "fluid_synth_program_select": (c_int, c_void_p, *[c_int] * 4),
    "fluid_synth_set_gen": (c_int, c_void_p, c_int, c_int, c_float),
    "fluid_synth_noteon": (c_int, c_void_p, *[c_int] * 3),
    "fluid_synth_cc": (c_int, c_void_p, *[c_int] * 3),
    "fluid_synth_pitch_bend": (c_int, c_void_p, c_int, c_int),
    "fluid_synth_write_float": (c_int, c_void_p, c_int, *[c_void_p, c_int, c_int] * 2),
}
_LOADING = threading.Lock()


class _Event(NamedTuple):
    """A call to make at `time`, as `send(synth, channel, *values)`."""

    time: float
    send: Callable[..., int]
    values: list[int]


@functools.cache
def library() -> ctypes.CDLL:
    """Returns FluidSynth, with its functions typed and its log turned off."""
    name = ctypes.util.find_library("fluidsynth")
    if not name:
        raise MsdmError("rendering MIDI needs FluidSynth; install it, or run `make packages`")
    fluid = ctypes.CDLL(name)
    for function, (result, *arguments) in _SIGNATURES.items():
        getattr(fluid, function).restype = result
        getattr(fluid, function).argtypes = arguments
    for level in range(5):
        fluid.fluid_set_log_function(level, None, None)
    return fluid


def play(
    part: pretty_midi.Instrument, soundfont: str, rate: int, length: int, shift: int = 0
) -> Float[np.ndarray, " length"]:
    """Returns one part, dry and mono.

    Notes are struck `shift` semitones up and tuned as far down, so they sound as written, on what
    seems a larger or smaller instrument. Drums are only retuned.
    """
    fluid = library()
    settings, sounds = _load(soundfont, rate, threading.get_ident())
    synth = fluid.new_fluid_synth(settings)  # A used one would remember its last part.
    font = fluid.fluid_synth_add_sfont(synth, sounds)
    # A font without the program plays its standard kit, or whatever it holds first.
    bank = _DRUM_BANK if part.is_drum else 0
    for preset in ((bank, int(part.program)), (bank, 0), (0, 0)):
        if fluid.fluid_synth_program_select(synth, 0, font, *preset) == 0:
            break
    fluid.fluid_synth_set_gen(synth, 0, _COARSE_TUNE, -shift)

    stereo = _render(synth, _events(part, shift), rate, length)
    fluid.fluid_synth_remove_sfont(synth, sounds)
    fluid.delete_fluid_synth(synth)
    return stereo.sum(axis=0)[:length]


def _events(part: pretty_midi.Instrument, shift: int) -> list[_Event]:
    """Returns a part's events in order. At one time, notes end first and start last."""
    fluid = library()
    note_on = fluid.fluid_synth_noteon
    semitones = 0 if part.is_drum else shift
    events = []
    if not part.is_drum:
        for note in part.notes:
            events.append(_Event(note.end, note_on, [note.pitch + semitones, 0]))
    for change in part.control_changes:
        if change.number in _CONTROLS:
            events.append(_Event(change.time, fluid.fluid_synth_cc, [change.number, change.value]))
    for bend in part.pitch_bends:
        events.append(_Event(bend.time, fluid.fluid_synth_pitch_bend, [bend.pitch + _NO_BEND]))
    for note in part.notes:
        events.append(_Event(note.start, note_on, [note.pitch + semitones, note.velocity]))
    return sorted(events, key=lambda event: event.time)


def _render(synth: int, events: list[_Event], rate: int, length: int) -> Float[np.ndarray, "2 _"]:
    """Plays the events, and returns `length` samples, rounded up to whole blocks."""
    fluid = library()
    padded_length = length + -length % _BLOCK
    stereo = np.zeros((2, padded_length), np.float32)
    left = stereo[0].ctypes.data
    right = stereo[1].ctypes.data
    # This event lies beyond the end, so everything before it is written.
    last = _Event(2 * padded_length / rate, fluid.fluid_synth_cc, [_ALL_SOUND_OFF, 0])

    written = 0
    for event in [*events, last]:
        until = min(int(event.time * rate) // _BLOCK * _BLOCK, padded_length)
        if until > written:
            count = until - written
            fluid.fluid_synth_write_float(synth, count, left, written, 1, right, written, 1)
            written = until
        event.send(synth, 0, *map(int, event.values))
    return stereo


@functools.cache
def _load(soundfont: str, rate: int, thread: int) -> tuple[int, int]:
    """Returns settings and a font for each thread. The threads share its samples in memory."""
    fluid = library()
    with _LOADING:
        settings = fluid.new_fluid_settings()
        fluid.fluid_settings_setnum(settings, b"synth.sample-rate", rate)
        fluid.fluid_settings_setint(settings, b"synth.polyphony", 40)
        for switch in (b"synth.reverb.active", b"synth.chorus.active", b"synth.lock-memory"):
            fluid.fluid_settings_setint(settings, switch, 0)
        synth = fluid.new_fluid_synth(settings)
        font = fluid.fluid_synth_sfload(synth, soundfont.encode(), 0)
    if font < 0:
        raise MsdmError(f"{soundfont}: FluidSynth cannot load it as a soundfont")
    return settings, fluid.fluid_synth_get_sfont_by_id(synth, font)
