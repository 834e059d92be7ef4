"""Time and peak memory at two sizes, a tenth apart: of preparing, and of separating a long file.

python benchmarks/scale.py prepare
python benchmarks/scale.py separate
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from msdm_jax.audio.arrays import resample
from msdm_jax.bundled import example

RUN = Path(__file__).parent.parent / "run.py"
RATE = 44_100


def measure(label: str, *flags: str) -> None:
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, RUN, *flags], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{label} failed")
    print(f"{label}: {time.perf_counter() - start:.1f} s, {usage.ru_maxrss * 1024 / 1e9:.2f} GB")


def write_looped(path: Path, audio: np.ndarray, minutes: int) -> None:
    with soundfile.SoundFile(path, "w", RATE, len(audio)) as file:
        for start in range(0, 60 * RATE * minutes, audio.shape[1]):
            file.write(audio[:, : 60 * RATE * minutes - start].T)


def prepare(folder: Path, stems: dict[str, np.ndarray]) -> None:
    (folder / "track").mkdir()
    for stem, audio in stems.items():
        write_looped(folder / "track" / f"{stem}.wav", audio, minutes=4)
    for count in (6, 60):
        for number in range(count):
            shutil.copytree(folder / "track", folder / f"{count}/{number}", copy_function=os.link)
        flags = f"--input={folder}/{count}", f"--config.data.dir={folder}/data{count}"
        measure(f"preparing {count} tracks of 4 minutes", "--mode=prepare", *flags)


def separate(folder: Path, stems: dict[str, np.ndarray]) -> None:
    left, right = sum(stems.values()) + np.array([[[0.5]], [[-0.5]]]) * stems["guitar"]
    for minutes in (1, 6, 60):  # The first fills the compilation cache.
        write_looped(folder / "song.wav", np.concatenate([left, right]), minutes)
        flags = f"--input={folder}/song.wav", f"--output={folder}"
        measure(f"separating {minutes} minutes of stereo", "--mode=separate", *flags)
        assert soundfile.info(folder / "song/bass.wav").frames == 60 * RATE * minutes


def main() -> None:
    song, rate = example()
    stems = {stem: resample(audio[None], rate, RATE) for stem, audio in song.items()}
    with tempfile.TemporaryDirectory() as folder:
        {"prepare": prepare, "separate": separate}[sys.argv[1]](Path(folder), stems)


if __name__ == "__main__":
    main()
