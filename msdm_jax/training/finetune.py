"""Starting from a checkpoint: a config that suits fine-tuning, and the weights, stem by stem."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict
from jaxtyping import Int
from ml_collections import ConfigDict

from msdm_jax.checkpoints import store
from msdm_jax.config import EACH, model_stems, override
from msdm_jax.errors import MsdmError
from msdm_jax.families import family_of
from msdm_jax.families.recipe import StemLayout
from msdm_jax.families.weights import (
    CustomNetwork,
    Weights,
    init_weights,
    network_difference,
    weight_shapes,
)
from msdm_jax.inference.loading import read_for

Donors = list[int | None]  # for each new stem, the old stem whose weights it takes, if any
Entries = Int[np.ndarray, " entry"]  # for each entry of a new axis, the old entry, or -1

_MANY_STEMS = 101  # An axis that grows in a network of this many stems is a stem axis.


def find_checkpoint(spec: str | Path, target: str) -> store.Checkpoint | None:
    """Returns the checkpoint that `spec` names, or None if `spec` is empty."""
    found = store.find(spec) if spec else []
    return _of_target(found, target) if found else None


def tuning_config(spec: str | Path, overrides: Mapping[str, str]) -> ConfigDict:
    """Returns a checkpoint's config, for a short and gentle run on the user's own songs."""
    found = store.find(spec)
    target = overrides.get("data.target", "")
    source = _of_target(found, target)
    name = Path(spec).name.removesuffix(".safetensors") or "model"

    config = copy.deepcopy(source.config)
    config.workdir = str(Path("runs", f"{name}-tuned", target))
    config.data.update(
        dir="data",
        name=Path(config.data.name).name,
        weights=(),
        overdubs=(),
        default_stems=(),
        level=source.level,
    )
    if len(found) > 1:
        config.data.target = EACH
    config.optimizer.update(
        learning_rate=min(config.optimizer.learning_rate, 2e-4),
        warmup_steps=20,
        decay_share=0.5,
        ema=min(config.optimizer.ema, 0.99),
    )
    config.train.update(init=str(spec), steps=500, log_every=10, save_every=50, sample_every=0)
    config.train.change_rate = False  # The checkpoint's own run may have set it.
    override(config, overrides)

    # The checkpoint's default stems stay, unless the user has dropped one or chosen others.
    default_stems = source.config.data.default_stems
    if not config.data.default_stems and set(default_stems) <= set(config.data.stems):
        config.data.default_stems = default_stems
    return config


def keep_order(config: ConfigDict, stored: ConfigDict) -> None:
    """If both have the same stems, gives `config` the stored order, which suits the weights."""
    if set(config.data.stems) == set(stored.data.stems):
        config.data.stems = stored.data.stems


def carry_over(
    source: store.Checkpoint, config: ConfigDict, custom_network: CustomNetwork
) -> Weights:
    """Returns the source's weights, rearranged for the config's stems."""
    old_stems = model_stems(source.config)
    donors = _donors(old_stems, model_stems(config))
    if custom_network is None:
        # A model that had no conditions gains a layer for them, which starts at zero.
        extended = copy.deepcopy(source.config)
        gains_conditions = config.network.condition_size and not extended.network.condition_size
        if gains_conditions:
            extended.network.condition_size = config.network.condition_size
        difference = network_difference(extended, config)
        if difference:
            raise MsdmError(f"{source.path}: cannot fine-tune from it: {difference}")
        if gains_conditions or donors != list(range(len(old_stems))):
            return _rearranged(source, config, donors)
    elif any(donor not in (None, row) for row, donor in enumerate(donors)):
        raise MsdmError(
            f"{source.path}: its stems are {', '.join(old_stems)}, and a network of your own cannot"
            " be rearranged; give each stem the same place in data.stems"
        )
    return read_for(custom_network, source, weight_shapes(config, custom_network))


def _of_target(found: Sequence[store.Checkpoint], target: str) -> store.Checkpoint:
    """Of ISDM's checkpoints, returns the one for the target stem. Otherwise, returns the first."""
    for checkpoint in found:
        if checkpoint.config.data.target == target:
            return checkpoint
    return found[0]


def _donors(old: Sequence[str], new: Sequence[str]) -> Donors:
    """Gives each new stem the row of its name, or else of a stem that was dropped, or else None."""
    rows = {stem.lower(): row for row, stem in enumerate(old)}
    donors = [rows.get(stem.lower()) for stem in new]
    dropped = [row for row in rows.values() if row not in donors]
    for index, donor in enumerate(donors):
        if donor is None and dropped:
            donors[index] = dropped.pop(0)
    return donors


def _rearranged(source: store.Checkpoint, config: ConfigDict, donors: Donors) -> Weights:
    """Returns new weights for the config, into which each stem's donor has been copied."""
    recipe = family_of(config).recipe()
    old_count = len(model_stems(source.config))
    many_stems = copy.deepcopy(config)
    many_stems.data.update(stems=tuple(map(str, range(_MANY_STEMS))), target="")

    stored = flatten_dict(source.read("weights", weight_shapes(source.config)), sep=".")
    grown = flatten_dict(weight_shapes(many_stems), sep=".")
    weights = flatten_dict(init_weights(jax.random.key(config.train.seed), config), sep=".")
    for name in weights.keys() & stored.keys():
        old = np.asarray(stored[name])
        axes = []
        for size, grown_size in zip(old.shape, grown[name].shape, strict=True):
            per_stem = (grown_size - size) // (_MANY_STEMS - old_count)
            shared = size - per_stem * old_count
            layout = recipe.stem_layout(name, shared) if per_stem else StemLayout()
            axes.append(_old_entries(donors, old_count, size, per_stem, layout))
        weights[name] = _copy_entries(old, np.array(weights[name]), axes)
    return unflatten_dict(weights, sep=".")


def _old_entries(
    donors: Donors, old_count: int, size: int, per_stem: int, layout: StemLayout
) -> Entries:
    """Rearranges an axis of `size` entries, of which each of the old stems has `per_stem`."""
    end = layout.offset + old_count * per_stem
    before, blocks, after = np.split(np.arange(size), [layout.offset, end])
    blocks = blocks.reshape(layout.repeats, old_count, per_stem // layout.repeats)
    missing = np.full_like(blocks[:, 0], -1)
    moved = [missing if donor is None else blocks[:, donor] for donor in donors]
    return np.concatenate([before, np.stack(moved, axis=1).ravel(), after])


def _copy_entries(old: np.ndarray, new: np.ndarray, axes: Sequence[Entries]) -> np.ndarray:
    """Copies a weight's old entries to their new places, and returns `new`."""
    # All axes but the last are inputs. At zero, a new stem does not disturb the others at first.
    for axis, entries in enumerate(axes[:-1]):
        np.moveaxis(new, axis, 0)[entries < 0] = 0
    targets = np.ix_(*(entries >= 0 for entries in axes))
    sources = np.ix_(*(entries[entries >= 0] for entries in axes))
    new[targets] = old[sources]
    return new
