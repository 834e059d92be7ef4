"""The jobs that `modes.py` times, and their inputs."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from msdm_jax import bundled
from msdm_jax.audio.arrays import resample

RATE = 44_100
_BAND = "{stem: f'stems-%s/{stem}.wav' for stem in ('bass', 'drums')}"


class Job(NamedTuple):
    """One piece of work, as the command's flags and as the same in Python, where Python has it."""

    name: str
    flags: str
    program: str = ""


def jobs() -> Iterator[Job]:
    """Yields each mode with a small input and a large one."""
    for seconds in (5, 240):
        yield Job(
            f"separate {seconds} s",
            f"--mode=separate --input=song-{seconds}.wav",
            f"load().separate('song-{seconds}.wav')",
        )
    for model, seconds in (("mini", 1), ("mini", 16), ("cascade", 1)):
        yield Job(
            f"{model}, the paper's sampler, {seconds} s",
            f"--mode=separate --checkpoint={model} --input=band-{seconds}.wav",
            f"load('{model}').separate('band-{seconds}.wav')",
        )
    for seconds in (5, 30):
        stems = _BAND % seconds
        yield Job(
            f"generate {seconds} s",
            f"--mode=generate --seconds={seconds}",
            f"load().generate(seconds={seconds})",
        )
        yield Job(
            f"accompany {seconds} s",
            f"--mode=accompany --input=stems-{seconds}",
            f"load().accompany({stems})",
        )
        yield Job(
            f"edit {seconds} s",
            f"--mode=edit --input=stems-{seconds} --redo=bass:2-4",
            f"load().edit({stems}, redo=dict(bass=(2, 4)))",
        )
    for seconds in (1, 8):
        yield Job(
            f"restore {seconds} s",
            f"--mode=restore --task=declipping --input=clipped-{seconds}.wav",
            f"load().restore('clipped-{seconds}.wav', task='declipping')",
        )
    for songs in (2, 16):
        yield Job(
            f"evaluate {songs} songs",
            f"--mode=evaluate --checkpoint=mini --preset=fast --input=songs --count={songs}",
            f"load('mini').evaluate('songs', sampler='fast', count={songs})",
        )
    for seconds in (60, 600):
        yield Job(
            f"score estimates of {seconds} s",
            f"--mode=evaluate --input=truth-{seconds} --estimates=estimates-{seconds}",
        )
    yield Job("prepare 16 songs", "--mode=prepare --config=tones --input=songs")
    for steps in (10, 500):
        yield Job(
            f"train {steps} steps",
            f"--mode=train --config=tones --input=training --config.train.steps={steps}",
        )
    yield Job("export", "--mode=export --checkpoint=mini --output=output/mini.safetensors")
    yield Job(
        "benchmark 2 methods",
        "--mode=benchmark --suite=methods --preset=paper+fast",
        "compare(GaussianMixture.random(), ['paper', 'fast'])",
    )
    yield Job(
        "benchmark all methods",
        "--mode=benchmark --suite=methods",
        "compare(GaussianMixture.random())",
    )


def write_inputs(folder: Path) -> None:
    """Writes the jobs' inputs, which loop the example song and the mini band's test songs."""

    def write(name: str, audio: np.ndarray, rate: int, seconds: int) -> None:
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(path, np.resize(audio.T, (seconds * rate, len(audio))), rate)

    stems, rate = bundled.example()
    mixture = np.sum(list(stems.values()), axis=0)
    stereo = resample(np.stack([mixture, mixture - stems["guitar"] / 2]), rate, RATE)
    for seconds in (5, 240):
        write(f"song-{seconds}.wav", stereo, RATE, seconds)
    for stem in ("bass", "drums"):
        for seconds in (5, 30):
            write(f"stems-{seconds}/{stem}.wav", stems[stem][None], rate, seconds)
        for seconds in (60, 600):
            estimate = stems[stem] + mixture / 10
            write(f"truth-{seconds}/song/{stem}.wav", stems[stem][None], rate, seconds)
            write(f"estimates-{seconds}/song/{stem}.wav", estimate[None], rate, seconds)

    _, stems, rate = bundled.example_for("mini")
    band = np.sum(list(stems.values()), axis=0)[None]
    ceiling = np.quantile(np.abs(band), 0.9)
    for seconds in (1, 16):
        write(f"band-{seconds}.wav", band, rate, seconds)
    for seconds in (1, 8):
        write(f"clipped-{seconds}.wav", np.clip(band, -ceiling, ceiling), rate, seconds)
    shutil.copytree(bundled.MINI_SONGS, folder / "songs")
    for number, song in enumerate(sorted(bundled.MINI_SONGS.iterdir())):
        shutil.copytree(song, folder / "training" / f"song{number}")
