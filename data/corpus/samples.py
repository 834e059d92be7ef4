"""Sampled instruments: recordings of single notes, and of drum hits, played from MIDI."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pretty_midi
import scipy.signal
import soxr

from msdm_jax.audio import decode
from msdm_jax.songs.midi.effects import Signal, log_uniform

RATE = 22_050
KITS = Path("/usr/share/hydrogen/data/drumkits")
SONIC_PI = Path("/usr/share/sonic-pi/samples")

# What to add to the octave in a file's name.
_OCTAVES = {"growlybass": -1, "splendid-grand": 1, "legato": -1}
_FORCES = {"pp": 0.3, "p": 0.4, "mp": 0.55, "mf": 0.7, "f": 0.85, "ff": 1.0}
_FORCES |= {f"vl{layer}": 0.2 + 0.2 * layer for layer in range(1, 5)}
# Each piece of a kit: a pattern for its name, its General MIDI keys, and its range of levels.
_PIECES = {
    "kick": (r"kick|bass ?drum", (35, 36), (0.7, 1.4)),
    "snare": (r"snare(?! roll)", (38, 40), (0.5, 1.3)),
    "stick": (r"stick|click", (37,), (0.15, 0.5)),
    "clap": (r"clap", (39,), (0.2, 0.8)),
    "tom": (r"tom", (41, 43, 45, 47, 48, 50), (0.4, 1.1)),
    "closed": (r"closed|pedal h|hat pedal|hat \d cl", (42, 44, 54, 69, 70, 82), (0.05, 0.4)),
    "open": (r"open|hat (\d )?op", (46,), (0.08, 0.4)),
    "crash": (r"crash|china|splash", (49, 52, 55, 57), (0.1, 0.5)),
    "ride": (r"ride", (51, 53, 59), (0.06, 0.35)),
    "hand": (r"conga|bongo|djembe|cajon|cowbell|clave|block|tamb|agogo", range(56, 82), (0.1, 0.5)),
}


@functools.cache
def load(path: Path) -> Signal:
    """A note or a hit, from its onset on, with a peak of 1."""
    x = decode.read_mono(path, RATE)[: 5 * RATE]
    x = x / (np.abs(x).max() + 1e-9)
    x = x[max(0, np.argmax(np.abs(x) > 0.05) - 20) :]
    return x * np.minimum(1, np.arange(len(x), 0, -1) / (len(x) / 8)).astype(np.float32)


@functools.lru_cache(maxsize=1500)
def retuned(path: Path, semitones: int) -> Signal:
    return soxr.resample(load(path), RATE * 2 ** (semitones / 12), RATE, quality="MQ")


@functools.cache
def notes_in(folder: Path) -> tuple[list[Path], np.ndarray, np.ndarray]:
    """Each file, with the pitch and the force that its name gives."""
    paths, pitches, forces = sorted(filter(decode.is_audio, folder.iterdir())), [], []
    for path in paths:
        words = re.split(r"[ _]", path.stem.lower())
        name = next(word for word in words if re.fullmatch(r"[a-g][#b]?-?\d", word))
        pitches.append(pretty_midi.note_name_to_number(name) + 12 * _OCTAVES.get(folder.name, 0))
        forces.append(next((_FORCES[word] for word in words if word in _FORCES), 0.7))
    return paths, np.array(pitches), np.array(forces)


def play(
    rng: np.random.Generator,
    part: pretty_midi.Instrument,
    folder: Path,
    length: int,
    muted: float = 0.0,
) -> Signal:
    """With a player's small errors. `muted` is the share of notes damped by the palm."""
    paths, pitches, forces = notes_in(folder)
    size, release = (
        rng.integers(-3, 4),
        log_uniform(rng, 0.01, 0.03 if folder.parent.name == "bass" else 0.12),
    )
    looseness, vibrato = rng.uniform(0, 0.008), rng.uniform(0, 0.5) * (rng.random() < 0.2)
    bent = bend(part, length)
    pedal = [(c.time, c.value >= 64) for c in part.control_changes if c.number == 64]
    out, detuning = np.zeros(length, np.float32), rng.normal(0, 0.05, 12)
    for note in part.notes:
        force, end = note.velocity / 127, note.end
        misfit = np.abs(pitches - note.pitch - size) + 6 * np.abs(forces - force)
        choice = np.argmin(misfit + rng.uniform(0, 1.5, len(paths)))
        start = max(0, round((note.start + looseness * rng.normal()) * RATE))
        if abs(shift := int(note.pitch - pitches[choice])) > 14 or start >= length - 1:
            continue
        if next((down for time, down in reversed(pedal) if time <= end), False):
            end = next((time for time, down in pedal if time > end and not down), end)
        held = end - note.start
        x = retuned(paths[choice], shift)[: min(length - start, int((held + 5 * release) * RATE))]
        time = np.arange(len(x), dtype=np.float32) / RATE
        if bent is not None or vibrato or (len(part.notes) < 60 and "piano" not in folder.parts):
            wobble = vibrato * np.sin(rng.uniform(28, 40) * time) * np.clip(3 * time - 0.5, 0, 1)
            wobble += detuning[note.pitch % 12] + (0 if bent is None else bent[start:][: len(x)])
            place = np.cumsum(2 ** (wobble / 12), dtype=np.float64)
            x = np.interp(place, np.arange(len(x)), x, right=0).astype(np.float32)
        if rng.random() < muted:
            x = scipy.signal.lfilter([0.2], [1, -0.85], x) * np.exp(-time / 0.09)
        fade = np.exp(-np.maximum(time - held, 0) / release)
        out[start : start + len(x)] += force**1.5 * x * fade
    return out


def play_drums(
    rng: np.random.Generator, notes: Sequence[pretty_midi.Note], length: int
) -> dict[str, Signal]:
    """Each piece by itself, from a kit put together at random, at its level in the mix."""
    pieces, looseness = {}, rng.uniform(0, 0.006)
    for piece, (_, _, levels) in _PIECES.items():
        hits = [note for note in notes if _piece_of(note.pitch) == piece]
        if not hits:
            continue
        choices, out = _kit_pieces()[piece], np.zeros(length, np.float32)
        layers, tuning = choices[rng.integers(len(choices))], int(rng.integers(-4, 4))
        ring = log_uniform(rng, 0.06, 3)
        for note in hits:
            force = np.clip(note.velocity / 127 + rng.normal(0, 0.06), 0.1, 1)
            step = (note.pitch - 45) * (piece == "tom") + (note.pitch % 5) * (piece == "hand")
            x = retuned(layers[round(force * (len(layers) - 1))], tuning + step)
            start = min(max(0, round((note.start + looseness * rng.normal()) * RATE)), length)
            x = x[: min(length - start, int(5 * ring * RATE))]
            fade = np.exp(np.arange(len(x), dtype=np.float32) / np.float32(-ring * RATE))
            out[start : start + len(x)] += np.float32(force**1.5) * x * fade
        pieces[piece] = out * np.float32(log_uniform(rng, *levels))
    return pieces


def _piece_of(key: int) -> str | None:
    return next((piece for piece, (_, keys, _) in _PIECES.items() if key in keys), None)


@functools.cache
def _kit_pieces() -> dict[str, list[list[Path]]]:
    """For each piece, every version of it: its samples, from soft to hard."""
    found: dict[str, list[list[Path]]] = {piece: [] for piece in _PIECES}
    for description in sorted(KITS.glob("*/drumkit.xml")):
        for drum in ElementTree.parse(description).iterfind(".//{*}instrument"):
            name, kit = (drum.findtext("{*}name") or "").lower(), description.parent
            layers = sorted(drum.iterfind(".//{*}layer"), key=lambda x: x.findtext("{*}min") or "")
            paths = [kit / (layer.findtext("{*}filename") or "") for layer in layers]
            piece = next((p for p, (named, _, _) in _PIECES.items() if re.search(named, name)), "")
            if piece and (paths := [path for path in paths if path.is_file()]):
                found[piece] += [paths] * (3 if len(paths) > 2 else 1)  # Acoustic kits have layers.
    for piece, prefix in (("kick", "bd"), ("snare", "sn")):
        found[piece] += [[path] for path in sorted(SONIC_PI.glob(f"{prefix}_*.flac"))]
    return found


def bend(part: pretty_midi.Instrument, length: int) -> Signal | None:
    """In semitones, for each sample."""
    bends = sorted((b.time, b.pitch / 4096) for b in part.pitch_bends if b.time < length / RATE)
    if not any(amount for time, amount in bends if time > 0):
        return None
    times, amounts = np.transpose([(-np.inf, 0), *bends])
    return amounts[np.searchsorted(times, np.arange(length) / RATE) - 1].astype(np.float32)
