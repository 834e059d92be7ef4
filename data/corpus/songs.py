"""Write the MIDI songs that the bundled model trains on: MMA arrangements and game music.

    python data/corpus/songs.py data/sources/midi

`make packages` installs what this reads.
"""

import argparse
import re
import shutil
import struct
import subprocess
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import parts
import pretty_midi
from tqdm import tqdm

from msdm_jax.songs.music.chords import NOTES, parse_chord
from msdm_jax.storage import files

GROOVES = Path("/usr/share/mma/lib")
WADS = Path("/usr/share/games/doom")
GAMES = {
    "openmsx": Path("/usr/share/games/openttd/baseset/openmsx"),
    "simutrans": Path("/usr/share/games/simutrans/music"),
    "blupi": Path("/usr/share/planetblupi/music"),
}
POP = re.compile("pop|rock|beat|ballad|bald|funk|soul|dance|r.?n?b|blues|fus|hop|house|reggae")
MAJOR = (0, 2, 4, 5, 7, 9, 11)
TRIADS = ("", "m", "m", "", "", "m")
SEVENTHS = ("M7", "m7", "m7", "M7", "7", "m7")
COLOURS = (
    "Bb",
    "Eb",
    "Ab",
    "D",
    "E",
    "A",
    "E7",
    "Fm",
    "Gm",
    "Gsus4",
    "Csus2",
    "C/G",
    "G/B",
    "Bm7b5",
)
BARS = 12


def choose_groove(rng: np.random.Generator) -> tuple[Path, str, int]:
    """A style file, one of its grooves, and its beats to the bar. Pop styles are favoured."""
    styles = sorted(GROOVES.glob("*/*.mma"))
    odds = np.array([4.0 if POP.search(file.stem) else 1.0 for file in styles])
    while True:
        file = styles[rng.choice(len(styles), p=odds / odds.sum())]
        text = file.read_text(errors="replace")
        names = re.findall(r"(?im)^\s*DefGroove\s+(\S+)", text)
        names = [name for name in names if not re.search("(?i)intro|end|metronome|count", name)]
        if names:
            beats = re.search(r"(?im)^\s*Time\s+(\d+)", text)
            return file, str(rng.choice(names)), int(beats[1]) if beats else 4


def run_mma(script: str) -> pretty_midi.PrettyMIDI | None:
    """None when MMA cannot play the groove, as with a few in its library."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        Path(folder, "song.mma").write_text(script)
        subprocess.run(["mma", "song.mma"], cwd=folder, capture_output=True, check=False)
        output = Path(folder, "song.mid")
        return pretty_midi.PrettyMIDI(str(output)) if output.exists() else None


def choose_chord(rng: np.random.Generator, size: int) -> str:
    """Mostly one of C major's own."""
    if rng.random() < 0.15:
        return str(rng.choice(COLOURS))
    degree = rng.choice([0, 0, 1, 2, 3, 3, 4, 4, 5, 5])
    return NOTES[MAJOR[degree]] + (TRIADS if size == 3 else SEVENTHS)[degree]


def scale_around(tones: tuple[int, ...]) -> tuple[int, ...]:
    """C major, with any note beside one of the chord's foreign tones giving way to it."""
    foreign = set(tones) - set(MAJOR)
    clashes = {(tone + step) % 12 for tone in foreign for step in (-1, 1)}
    return tuple(sorted({*tones, *(set(MAJOR) - clashes)}))


def arrange(number: int, output: Path) -> None:
    """Write one song in C major; rendering transposes it."""
    path, rng = output / f"mma-{number:04d}.mid", np.random.default_rng(number)
    if path.exists():
        return
    song = None
    while not song or not song.instruments:
        file, groove, beats = choose_groove(rng)
        tempo, size = int(rng.triangular(60, 110, 165)), rng.choice([3, 3, 4])
        chords = [choose_chord(rng, size) for _ in range(rng.choice([4, 8]))]
        chords = [chords[bar % len(chords)] for bar in range(BARS)]
        script = [f"RndSeed {number}", f"Tempo {tempo}", f"Use {file}", f"Groove {groove}", *chords]
        song = run_mma("\n".join(script) + "\n")

    onsets = song.get_onsets()
    onsets = onsets[np.diff(onsets, prepend=-1) > 0.06]
    bars, seconds = [], beats * 60 / tempo
    for index, name in enumerate(chords):
        start, end, tones = index * seconds, (index + 1) * seconds, parse_chord(name).tones
        inside = onsets[(onsets >= start - 0.03) & (onsets < end - 0.03)]
        bars.append(parts.Bar(start, end, tones, scale_around(tones), inside[:64]))
    song.time_signature_changes = [pretty_midi.TimeSignature(beats, 4, 0)]
    song.instruments += [write(rng, bars) for odds, write in parts.WRITERS if rng.random() < odds]
    with files.atomic(path) as partial:
        song.write(str(partial))


def copy_game_music(output: Path, most: int) -> None:
    """At most this many of each game's songs. Those already there are left untouched."""
    songs = {}  # keyed by content, since Freedoom's two WADs share songs
    for game, folder in GAMES.items():
        for file in sorted(folder.glob("*.mid"))[:most]:
            songs[file.read_bytes()] = f"{game}-{file.stem}"
    most += len(songs)
    for wad in sorted(WADS.glob("freedoom*.wad")):
        data = wad.read_bytes()
        count, table = struct.unpack_from("<ii", data, 4)
        for start, size, name in struct.iter_unpack("<ii8s", data[table : table + 16 * count]):
            if data[start : start + 4] == b"MThd":
                songs[data[start : start + size]] = wad.stem + "-" + name.rstrip(b"\0").decode()
    for content, name in list(songs.items())[:most]:
        if not (path := output / f"{name}.mid").exists():
            with files.atomic(path) as partial:
                partial.write_bytes(content)


def main() -> None:
    parser = argparse.ArgumentParser(description="Write the bundled model's MIDI corpus.")
    parser.add_argument("output", type=Path)
    parser.add_argument("--songs", type=int, default=1200, help="how many MMA arrangements")
    args = parser.parse_args()
    if not shutil.which("mma"):
        raise SystemExit("the mma program is missing; run `make packages`")
    args.output.mkdir(parents=True, exist_ok=True)
    copy_game_music(args.output, most=max(2, args.songs // 10))
    with ProcessPoolExecutor() as pool:
        done = pool.map(arrange, range(args.songs), [args.output] * args.songs)
        list(tqdm(done, "arranging", args.songs))


if __name__ == "__main__":
    main()
