"""What is timed. Both sides take their sizes and their inputs from here."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

PAPER: dict[str, Any] = dict(  # the arguments of the authors' `AudioDiffusionModel`
    in_channels=4,
    channels=256,
    patch_blocks=1,
    patch_factor=16,
    multipliers=[1, 2, 4, 4, 4, 4, 4],
    factors=[4, 4, 4, 2, 2, 2],
    num_blocks=[2, 2, 2, 2, 2, 2],
    attentions=[False, False, False, True, True, True],
    attention_features=128,
    diffusion_sigma_data=0.2,
)
TINY = PAPER | dict(
    channels=32,
    patch_factor=4,
    multipliers=[1, 1],
    factors=[2],
    num_blocks=[1],
    attentions=[False],
    attention_features=4,
)
RATE, SIGMA = 22_050, 0.2
LOSS_WEIGHT = 1 / SIGMA**2 + 1 / PAPER["diffusion_sigma_data"] ** 2
LEVELS = np.linspace(1, 1e-4 ** (1 / 7), 150) ** 7  # of the paper's sampler
CHURN = 20 / len(LEVELS)  # at each level
TASKS = ("evaluate", "separate", "train")
WARM_CALLS = 4  # on a card, before any is timed; the last of them captures the CUDA graph


class Form(NamedTuple):
    side: str  # the module that runs it
    precision: str
    compiles: bool


FORMS = {
    "eager": Form("theirs", "float32", compiles=False),  # as the authors ran it
    "autocast": Form("theirs", "bfloat16", compiles=False),
    "compiled": Form("theirs", "bfloat16", compiles=True),  # PyTorch at its fastest
    "float32": Form("ours", "float32", compiles=True),
    "bfloat16": Form("ours", "bfloat16", compiles=True),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """What all the cases of a run share."""

    device: str  # "cuda" or "cpu"
    folder: Path  # for the weights
    network: dict[str, Any]
    length: int  # of a chunk, in samples
    song: int  # the samples to separate
    steps: int  # how many of the sampler's noise levels to take; each has two evaluations
    tuned: bool  # whether glibc's allocator is set as the `msdm` command sets it


class Case(NamedTuple):
    task: str
    batch: int  # the chunks that it works on
    form: str


class Job(NamedTuple):
    """A case, ready to run."""

    start: Callable[[], Any]  # begins one call, which the device may finish later
    finish: Callable[[Any], np.ndarray]  # waits for it, and returns what the sides must agree on
    peak_bytes: Callable[[], float]  # of a card's memory
    warm_up: Callable[[], object] | None = None  # if something briefer than a call will do


def stems(case: Case, setup: Setup) -> np.ndarray:
    return 0.2 * np.random.default_rng(0).standard_normal((case.batch, 4, setup.length), np.float32)


def song(setup: Setup) -> np.ndarray:
    return 0.1 * np.random.default_rng(0).standard_normal(setup.song, np.float32)
