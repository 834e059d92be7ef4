"""FluidSynth, called as a library: starting its program costs more than playing a part."""

import ctypes
import ctypes.util
import functools
import threading
from ctypes import c_char_p, c_double, c_float, c_int, c_void_p
from typing import Any

import numpy as np
import pretty_midi
from jaxtyping import Float

from msdm_jax.errors import MsdmError

_COARSE_TUNE = 51  # a SoundFont generator
_CONTROLS = (1, 64)  # vibrato and the sustain pedal; levels are ours to set
_BLOCK = 64  # FluidSynth acts on events once a block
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


@functools.cache
def library() -> ctypes.CDLL:
    if not (name := ctypes.util.find_library("fluidsynth")):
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
    fluid, (settings, sounds) = library(), _load(soundfont, rate, threading.get_ident())
    synth = fluid.new_fluid_synth(settings)  # A used one would remember its last part.
    font = fluid.fluid_synth_add_sfont(synth, sounds)
    # A font without the program plays its standard kit, or whatever it holds first.
    bank = 128 if part.is_drum else 0
    for preset in ((bank, int(part.program)), (bank, 0), (0, 0)):
        if fluid.fluid_synth_program_select(synth, 0, font, *preset) == 0:
            break
    fluid.fluid_synth_set_gen(synth, 0, _COARSE_TUNE, -shift)

    up = 0 if part.is_drum else shift
    strike, control, bend = (
        fluid.fluid_synth_noteon,
        fluid.fluid_synth_cc,
        fluid.fluid_synth_pitch_bend,
    )
    events = [(n.end, strike, [n.pitch + up, 0]) for n in part.notes if not part.is_drum]
    events += [
        (c.time, control, [c.number, c.value])
        for c in part.control_changes
        if c.number in _CONTROLS
    ]
    events += [(b.time, bend, [b.pitch + 8192]) for b in part.pitch_bends]
    events += [(n.start, strike, [n.pitch + up, n.velocity]) for n in part.notes]
    events.sort(key=lambda event: event[0])

    stereo = np.zeros((2, -(-length // _BLOCK) * _BLOCK), np.float32)
    left, right, done = stereo[0].ctypes.data, stereo[1].ctypes.data, 0
    for time, send, values in [*events, (2 * stereo.shape[1] / rate, control, [120, 0])]:
        until = min(int(time * rate) // _BLOCK * _BLOCK, stereo.shape[1])
        if until > done:
            fluid.fluid_synth_write_float(synth, until - done, left, done, 1, right, done, 1)
            done = until
        send(synth, 0, *map(int, values))
    fluid.fluid_synth_remove_sfont(synth, sounds)
    fluid.delete_fluid_synth(synth)
    return stereo.sum(axis=0)[:length]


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
