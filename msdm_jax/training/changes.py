"""The settings that differ between a stored run and the command that resumes it."""

from ml_collections import ConfigDict

from msdm_jax.config import flatten
from msdm_jax.training.state import learning_rate

_TRAINING_SECTIONS = ("data.", "augment.", "optimizer.", "train.")
# These keys of those sections leave the trained weights as they are, up to rounding.
_INCIDENTAL = {
    "data.dir",
    "data.name",
    "data.split",
    "data.memory_gb",
    "train.accumulate",
    "train.remat",
    "train.change_rate",
    "train.log_every",
    "train.save_every",
    "train.sample_every",
    "train.validation_examples",
}


def changed_settings(stored: ConfigDict, current: ConfigDict) -> dict[str, str]:
    """Describes each setting that differs, by its key. A run's folder may move unremarked."""
    values = dict(flatten(current.to_dict()))
    return {
        key: f"{key} was {was!r}, and is now {values[key]!r}"
        for key, was in flatten(stored.to_dict())
        if key != "workdir" and was != values[key]
    }


def shapes_weights(key: str) -> bool:
    """Returns whether a setting that a resumed run may change has a bearing on its weights."""
    return key.startswith(_TRAINING_SECTIONS) and key not in _INCIDENTAL


def rate_jump(stored: ConfigDict, current: ConfigDict, step: int) -> str:
    """Describes how the learning rate leaves its stored schedule after `step`, or returns ""."""
    last = learning_rate(stored, step - 1)
    if step >= current.train.steps or last == learning_rate(current, step - 1):
        return ""
    return f"the learning rate jumps from {last:.3g} to {learning_rate(current, step):.3g}"
