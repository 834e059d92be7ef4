"""Starting from a checkpoint: a config that suits fine-tuning, and the weights, stem by stem."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from ml_collections import ConfigDict

from msdm_jax import families
from msdm_jax.checkpoints import store
from msdm_jax.config import EACH, model_stems, override
from msdm_jax.errors import MsdmError
from msdm_jax.families.weights import (
    CustomNetwork,
    Weights,
    init_weights,
    network_difference,
    weight_shapes,
)
from msdm_jax.inference.loading import read_for

_MANY = 101  # stems; an axis that grows with so many is a stem axis


def origin(spec: str | Path, target: str) -> store.Checkpoint | None:
    """Returns the checkpoint that `spec` names, if it is not empty. Of ISDM's, the target's."""
    found = store.find(spec) if spec else []
    return min(found, key=lambda one: one.config.data.target != target, default=None)


def tuning_config(spec: str | Path, overrides: Mapping[str, str]) -> ConfigDict:
    """Returns a checkpoint's config, for a short and gentle run on the user's own songs."""
    found, target = store.find(spec), overrides.get("data.target", "")
    source = min(found, key=lambda one: one.config.data.target != target)
    config = copy.deepcopy(source.config)
    name = Path(spec).name.removesuffix(".safetensors") or "model"
    config.workdir = str(Path("runs", f"{name}-tuned", target))
    data, optimizer, train = config.data, config.optimizer, config.train
    data.update(dir="data", name=Path(data.name).name, weights=(), overdubs=(), level=source.level)
    if len(found) > 1:
        data.target = EACH
    band, data.default_stems = data.default_stems, ()
    optimizer.update(warmup_steps=20, decay_share=0.5, ema=min(optimizer.ema, 0.99))
    optimizer.learning_rate = min(optimizer.learning_rate, 2e-4)
    train.update(init=str(spec), steps=500, log_every=10, save_every=50, sample_every=0)
    if set(band) <= set(override(config, overrides).data.stems):
        data.default_stems = data.default_stems or band
    return config


def keep_order(config: ConfigDict, stored: ConfigDict) -> None:
    """The same stems in another order take the stored one, in which the weights are exact."""
    if set(config.data.stems) == set(stored.data.stems):
        config.data.stems = stored.data.stems


def carry_over(source: store.Checkpoint, config: ConfigDict, own: CustomNetwork) -> Weights:
    """Returns the source's weights, rearranged for the config's stems."""
    old, new = model_stems(source.config), model_stems(config)
    rows = _donors(old, new)
    if own is None and (difference := network_difference(source.config, config)):
        raise MsdmError(f"{source.path}: cannot fine-tune from it: {difference}")
    if own is not None and any(row not in (None, at) for at, row in enumerate(rows)):
        raise MsdmError(
            f"{source.path}: its stems are {', '.join(old)}, and a network of your own cannot be"
            " rearranged; give each stem the same place in data.stems"
        )
    if own is not None or rows == list(range(len(old))):
        return read_for(own, source, weight_shapes(config, own))

    crowded = copy.deepcopy(config)
    crowded.data.update(stems=tuple(map(str, range(_MANY))), target="")
    stored, grown, weights = (
        flatten_dict(tree, sep=".")
        for tree in (
            source.read("weights", weight_shapes(source.config)),
            weight_shapes(crowded),
            init_weights(jax.random.key(config.train.seed), config),
        )
    )
    for name in weights.keys() & stored.keys():
        was, value, places = np.asarray(stored[name]), np.array(weights[name]), []
        for axis, (size, more) in enumerate(zip(was.shape, grown[name].shape, strict=True)):
            each = (more - size) // (_MANY - len(old))
            shared = size - each * len(old)
            layout = families.recipe(config).stem_layout(name, shared) if each else (0, 1)
            places.append(_entries(rows, len(old), size, each, *layout))
            if axis < was.ndim - 1:  # An input, so a new stem does not disturb the others at first.
                np.moveaxis(value, axis, 0)[places[-1] < 0] = 0
        value[np.ix_(*(p >= 0 for p in places))] = was[np.ix_(*(p[p >= 0] for p in places))]
        weights[name] = value
    return unflatten_dict(weights, sep=".")


def _donors(old: Sequence[str], new: Sequence[str]) -> list[int | None]:
    """Gives each new stem the row of its name, or else of a stem that was dropped, or else None."""
    rows = {stem.lower(): row for row, stem in enumerate(old)}
    named = [rows.get(stem.lower()) for stem in new]
    dropped = (row for row in rows.values() if row not in named)
    return [next(dropped, None) if row is None else row for row in named]


def _entries(
    rows: Sequence[int | None], stems: int, size: int, each: int, first: int, runs: int
) -> np.ndarray:
    """Returns the old entry for each entry of a new axis, or -1. Each stem has `each` of them."""
    before, blocks, after = np.split(np.arange(size), [first, first + stems * each])
    blocks = blocks.reshape(runs, stems, each // runs)
    moved = [np.full_like(blocks[:, 0], -1) if row is None else blocks[:, row] for row in rows]
    return np.concatenate([before, np.stack(moved, axis=1).ravel(), after])
