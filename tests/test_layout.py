"""The paper's models and the cascade import nothing of the song model."""

import os
import subprocess
import sys

import pytest
from helpers import ROOT, TINY, write_track

from msdm_jax.cli import main

pytestmark = pytest.mark.usefixtures("quick_compiles")

AUGMENTATIONS = [
    "--config.augment.flip=0.5",
    "--config.augment.gain_db=2",
    "--config.augment.silence=0.1",
    "--config.augment.semitones=2",
]

# Trains by the flags that it gets, then loads and samples the result.
TRAIN_AND_SAMPLE = """
import sys

import numpy as np

import msdm_jax
from msdm_jax.cli import main

assert main(["--mode=train", "--workdir=run", *sys.argv[1:]]) == 0
model = msdm_jax.load("run")
sampler = msdm_jax.Sampler(steps=10, churn=0.0, corrections=0)
mixture = 0.1 * np.sin(np.arange(64.0))
model.separate(mixture, model.sample_rate, sampler=sampler)
model.generate(64 / model.sample_rate, sampler=sampler)
"""

# Reads a batch for each of the paper's configs, with and without augmentation.
READ_EXAMPLES = """
import sys

import numpy as np

from msdm_jax.config import load_config
from msdm_jax.families import family_of

for name in ("msdm", "isdm:bass", "mixture"):
    for flip in (0.0, 0.5):
        config = load_config(name)
        config.data.update(dir=sys.argv[1], length=64)
        config.augment.flip = flip
        family_of(config).recipe().examples("train").batch(np.arange(2))
"""

ASSERT_NO_SONGS = """
imported = [name for name in sys.modules if name.startswith("msdm_jax.songs")]
assert not imported, imported
"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """A prepared dataset. Preparing reads beats and chords, so it does import the song model."""
    root = tmp_path_factory.mktemp("tones")
    for number in range(2):
        write_track(root / f"in/{number}", seed=number, seconds=0.05)
    assert main(["--mode=prepare", f"--input={root}/in", f"--config.data.dir={root}"]) == 0
    return root


def run_without_songs(program, *arguments, folder):
    command = [sys.executable, "-c", program + ASSERT_NO_SONGS, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    "changes", [AUGMENTATIONS, ["--config.network.kind=cascade"]], ids=["augmented", "cascade"]
)
def test_training_loading_and_sampling_leave_the_song_model_alone(data, tmp_path, changes):
    flags = ["--config=msdm", f"--config.data.dir={data}", *TINY, *changes]
    flags += ["--config.train.steps=1", "--config.train.precision=float32"]
    run_without_songs(TRAIN_AND_SAMPLE, *flags, folder=tmp_path)


def test_the_papers_examples_leave_the_song_model_alone(data, tmp_path):
    run_without_songs(READ_EXAMPLES, data, folder=tmp_path)
