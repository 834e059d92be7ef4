"""Write the MIDI songs that the bundled model trains on: MMA arrangements and game music.

    python data/corpus/build.py data/midi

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

GROOVES = Path("/usr/share/mma/lib")
WADS = Path("/usr/share/games/doom")
GAMES = {
    "openmsx": Path("/usr/share/games/openttd/baseset/openmsx"),
    "simutrans": Path("/usr/share/games/simutrans/music"),
    "blupi": Path("/usr/share/planetblupi/music"),
}
POP = re.compile("pop|rock|beat|ballad|bald|funk|soul|dance|r.?n?b|blues|fus|hop|house|reggae")
NOTE_NAMES = ("C", "Db", "D", "Eb", "E", "F", "Gb", "G", "Ab", "A", "Bb", "B")
MAJOR = (0, 2, 4, 5, 7, 9, 11)
TRIADS = ("", "m", "m", "", "", "m")
SEVENTHS = ("M7", "m7", "m7", "M7", "7", "m7")
BARS = 12


def choose_groove(rng: np.random.Generator) -> tuple[Path, str, int]:
    """A style file, one of its grooves, and its beats to the bar. Pop styles are favoured."""
    files = sorted(GROOVES.glob("*/*.mma"))
    odds = np.array([4.0 if POP.search(file.stem) else 1.0 for file in files])
    while True:
        file = files[rng.choice(len(files), p=odds / odds.sum())]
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


def arrange(number: int, output: Path) -> None:
    """Write one song in C major; rendering transposes it."""
    rng = np.random.default_rng(number)
    song = None
    while not song or not song.instruments:
        file, groove, beats = choose_groove(rng)
        tempo, size = int(rng.triangular(60, 110, 165)), rng.choice([3, 3, 4])
        degrees = np.resize(rng.choice([0, 0, 1, 2, 3, 3, 4, 4, 5, 5], rng.choice([4, 8])), BARS)
        script = [f"RndSeed {number}", f"Tempo {tempo}", f"Use {file}", f"Groove {groove}"]
        script += [NOTE_NAMES[MAJOR[d]] + (TRIADS if size == 3 else SEVENTHS)[d] for d in degrees]
        song = run_mma("\n".join(script) + "\n")

    onsets = song.get_onsets()
    onsets = onsets[np.diff(onsets, prepend=-1) > 0.06]
    bars, seconds = [], beats * 60 / tempo
    for index, degree in enumerate(degrees):
        start, end = index * seconds, (index + 1) * seconds
        chord = tuple(MAJOR[(degree + 2 * third) % 7] for third in range(size))
        inside = onsets[(onsets >= start - 0.03) & (onsets < end - 0.03)]
        bars.append(parts.Bar(start, end, chord, MAJOR, inside[:64]))
    song.instruments = [part for part in song.instruments if part.is_drum or part.program < 40]
    song.instruments += [write(rng, bars) for odds, write in parts.WRITERS if rng.random() < odds]
    song.write(str(output / f"mma-{number:04d}.mid"))


def copy_game_music(output: Path) -> None:
    for game, folder in GAMES.items():
        for file in sorted(folder.glob("*.mid")):
            shutil.copyfile(file, output / f"{game}-{file.name}")
    songs = {}  # keyed by content, since Freedoom's two WADs share songs
    for wad in sorted(WADS.glob("freedoom*.wad")):
        data = wad.read_bytes()
        count, table = struct.unpack_from("<ii", data, 4)
        for start, size, name in struct.iter_unpack("<ii8s", data[table : table + 16 * count]):
            if data[start : start + 4] == b"MThd":
                songs[data[start : start + size]] = wad.stem + "-" + name.rstrip(b"\0").decode()
    for content, name in songs.items():
        (output / f"{name}.mid").write_bytes(content)


def main() -> None:
    parser = argparse.ArgumentParser(description="Write the bundled model's MIDI corpus.")
    parser.add_argument("output", type=Path)
    parser.add_argument("--songs", type=int, default=700, help="how many MMA arrangements")
    args = parser.parse_args()
    if not shutil.which("mma"):
        raise SystemExit("the mma program is missing; run `make packages`")
    args.output.mkdir(parents=True, exist_ok=True)
    copy_game_music(args.output)
    with ProcessPoolExecutor() as pool:
        done = pool.map(arrange, range(args.songs), [args.output] * args.songs)
        list(tqdm(done, "arranging", args.songs))


if __name__ == "__main__":
    main()
