"""Compile the documented programs for GPUs that are not there, and fail if one does not fit.

    make test-gpu
    make test-gpu FLAGS="--cards t4 --programs train --set train.accumulate=8"

Nothing runs, so there are no timings. Nothing is autotuned either, so cuDNN's workspace is not
counted, and a program must leave a margin for it.
"""

import argparse
import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import traffic
from cards import CARDS
from ml_collections import ConfigDict

from msdm_jax import Observation, log_likelihood, sample
from msdm_jax.config import load_config, model_stems, override
from msdm_jax.datasets.loader import Batch
from msdm_jax.devices import parallel
from msdm_jax.diffusion.sampler import preset
from msdm_jax.families.weights import weight_shapes
from msdm_jax.inference import loading
from msdm_jax.inference.denoiser import TrainedDenoiser
from msdm_jax.reports.tables import table
from msdm_jax.training.state import initial_state
from msdm_jax.training.step import make_step

Devices = Sequence[Any]
Program = Callable[[ConfigDict, Devices], jax.stages.Lowered]

MARGIN = 1e9  # bytes
CHUNKS = 4  # at once, unless a flag says otherwise; a real card picks its own number
# What docs/training.md tells the user of each card: the share of it to give JAX, and the flags.
SHARES = {"h100": 0.75, "a100": 0.75, "t4": 0.95}
SETTINGS = {
    "h100": {"inference.precision": "bfloat16"},
    "a100": {"inference.precision": "bfloat16"},
    "t4": {
        "train.precision": "float32",
        "train.accumulate": "16",
        "train.remat": "True",
        "inference.precision": "float32",
    },
}
# The XLA flag that the training notebook sets.
OPTIONS: dict[str, Any] = {"colab-train": {"xla_gpu_enable_triton_gemm": False}}


def training(config: ConfigDict, devices: Devices) -> jax.stages.Lowered:
    """The cards share the batch, so each takes its share in fewer parts."""
    config.train.accumulate = max(1, config.train.accumulate // len(devices))
    each = len(devices), config.train.batch_size // len(devices)
    stems = np.zeros((*each, len(model_stems(config)), config.data.length), np.float32)
    flags, numbers = np.zeros(each, bool), np.zeros(each, np.uint32)
    state = jax.eval_shape(lambda weights: initial_state(weights, config), weight_shapes(config))
    step = parallel.map_shares(make_step(config), donate=True, devices=devices)
    return step.lower(state, (Batch(stems, numbers), flags))


def evaluation(config: ConfigDict, devices: Devices) -> jax.stages.Lowered:
    prior, chunks = _prior(config), _chunks(config)
    x = jax.ShapeDtypeStruct((*chunks[:2], len(prior.stems), chunks[2]), "float32")
    evaluate = parallel.map_examples(lambda prior, point: prior(*point), devices)
    return evaluate.lower(prior, (x, jax.ShapeDtypeStruct(chunks[:2], "float32")))


def separation(name: str, config: ConfigDict, devices: Devices) -> jax.stages.Lowered:
    prior, chunks = _prior(config), _chunks(config)
    sampler = preset(name, "separate", prior.independent, prior.aware)

    def separate(prior: TrainedDenoiser, example: tuple[jax.Array, jax.Array]) -> jax.Array:
        observation = Observation.of_mixture(example[1], len(prior.stems))
        return sample(jax.random.key(example[0]), prior, observation, sampler)

    examples = jax.ShapeDtypeStruct(chunks[:2], "uint32"), jax.ShapeDtypeStruct(chunks, "float32")
    return parallel.map_examples(separate, devices).lower(prior, examples)


def likelihood(config: ConfigDict, devices: Devices) -> jax.stages.Lowered:
    """One chunk at a time, as `--mode=reproduce` asks for it."""
    prior = _prior(config)
    x = jax.ShapeDtypeStruct((1, 1, len(prior.stems), _chunks(config)[2]), "float32")
    nats = functools.partial(log_likelihood, jax.random.key(0))
    return parallel.map_examples(nats, devices).lower(prior, x)


# Each program's config, its number of cards, and how to lower it.
PROGRAMS: dict[str, tuple[str, int, Program]] = {
    "train": ("msdm", 1, training),
    "train-in-bf16": ("msdm", 1, training),
    "train-on-8": ("msdm", 8, training),
    "evaluate": ("msdm", 1, evaluation),
    "msdm-dirac": ("msdm", 1, functools.partial(separation, "paper")),
    "msdm-gaussian": ("msdm", 1, functools.partial(separation, "gaussian")),
    "isdm-dirac": ("isdm", 1, functools.partial(separation, "paper")),
    "isdm-gaussian": ("isdm", 1, functools.partial(separation, "gaussian")),
    "msdm-dps": ("msdm", 1, functools.partial(separation, "dps")),
    "isdm-likelihood": ("isdm", 1, likelihood),
    "bundled": ("bundled", 1, functools.partial(separation, "fast")),
    "mini-dirac": ("mini", 1, functools.partial(separation, "paper")),
    "cascade-train": ("cascade", 1, training),
    "cascade-dirac": ("cascade", 1, functools.partial(separation, "paper")),
    "colab-train": ("colab", 1, training),
}


def measure(card: str, program: str, settings: dict[str, str]) -> dict[str, Any]:
    name, count, lower = PROGRAMS[program]
    flags = SETTINGS[card] if name in ("msdm", "isdm") else {}  # The small models need none.
    if program == "train-in-bf16":  # the default, even on a card that has no bf16
        flags = flags | {"train.precision": "bfloat16"}
    config = override(load_config(name), flags | settings)
    compiled = lower(config, CARDS[card].devices(count)).compile(OPTIONS.get(program))
    memory: Any = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return {
        "card": card,
        "program": program,
        "held, GB": held / 1e9,
        "scratch, GB": memory.temp_size_in_bytes / 1e9,
        # A sampler's loops have lengths that only running it would tell.
        "moved, GB": traffic.moved(compiled.as_text() or "") / 1e9
        if lower in (training, evaluation)
        else "",
        "fits": held + memory.temp_size_in_bytes + MARGIN <= SHARES[card] * CARDS[card].memory,
    }


def _prior(config: ConfigDict) -> TrainedDenoiser:
    """The shapes of what `msdm_jax.load` would put on the card."""
    stems = tuple(config.data.stems)
    if independent := config.data.target == "each":
        config.data.target = stems[0]
    weights = jax.eval_shape(loading.arrangement(config, "gpu"), loading.shapes_in_use(config))
    if not independent:
        return TrainedDenoiser.of(config, weights)
    stacked = jax.eval_shape(
        lambda w: jax.tree.map(lambda *rows: jnp.stack(rows), *w), [weights] * 4
    )
    one = TrainedDenoiser.of(config, stacked)
    return dataclasses.replace(one, stems=stems, learnt=stems, independent=True)


def _chunks(config: ConfigDict) -> tuple[int, int, int]:
    """The number of devices, of chunks on each, and of samples."""
    inference = config.inference
    return 1, inference.batch or CHUNKS, inference.chunk or config.data.length


def main() -> None:
    parser = argparse.ArgumentParser(description="Compile for GPUs, without one.")
    parser.add_argument("--cards", nargs="+", choices=CARDS, default=list(CARDS))
    parser.add_argument("--programs", nargs="+", choices=PROGRAMS, default=list(PROGRAMS))
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE", help="of the config")
    args = parser.parse_args()
    settings, rows = dict(setting.split("=", 1) for setting in args.set), []
    for card in args.cards:
        for program in args.programs:
            print(f"Compiling {program} for {CARDS[card].name}", end=": ", flush=True)
            rows.append(measure(card, program, settings))
            print(f"{rows[-1]['held, GB'] + rows[-1]['scratch, GB']:.2f} GB", flush=True)
            jax.clear_caches()
    print(table(rows))
    if misfits := [f"{row['program']} on {row['card']}" for row in rows if not row["fits"]]:
        sys.exit(f"These do not fit: {', '.join(misfits)}")


if __name__ == "__main__":
    main()
