"""The paper's network as audio-diffusion-pytorch 0.0.43 has it: its tensors and its settings."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from msdm_jax.checkpoints.pickles import Record
from msdm_jax.config import model_stems
from msdm_jax.errors import MsdmError

_RENAMES = (  # from our names to theirs, applied in order
    (r"^frequencies", "to_time.0.0.weights"),
    (r"^embed0", "to_time.0.1"),
    (r"^embed1", "to_mapping.0"),
    (r"^embed2", "to_mapping.2"),
    (r"^patch(\d+)", r"to_in.module_list.\1.block"),
    (r"^unpatch(\d+)", r"to_out.module_list.\1.block"),
    (r"^middle_block0", "bottleneck.pre_block"),
    (r"^middle_block1", "bottleneck.post_block"),
    (r"^middle_", "bottleneck."),
    (r"^(down|up)(\d+)_resample", r"\1\2_\1sample"),
    (r"^(down|up)(\d+)_", r"\1samples.\2."),
    (r"\.block(\d+)", r".blocks.\1"),
    (r"attention\.(.+)", r"attention.fn.\1"),
    (r"\.query", ".to_q"),
    (r"\.key_value", ".to_kv"),
    (r"\.out\.", ".attention.to_out.0."),
    (r"\.out_norm", ".attention.to_out.1"),
    (r"transformer\.norm1", "transformer.feed_forward.0"),
    (r"\.expand", ".feed_forward.1"),
    (r"transformer\.norm2", "transformer.feed_forward.3"),
    (r"\.contract", ".feed_forward.4"),
    (r"\.norm(\d)", r".block\1.groupnorm"),
    (r"\.conv(\d)", r".block\1.project"),
    (r"\.film", ".to_scale_shift.to_scale_shift.1"),
    (r"\.skip", ".to_out"),
    (r"\.kernel$|(?<=groupnorm)\.scale$", ".weight"),
    (r"\.scale$", ".g"),
)
# Ours, theirs, and what their `AudioDiffusionModel` takes when a run leaves it out.
_SETTINGS: tuple[tuple[str, str, Any], ...] = (
    ("channels", "channels", 128),
    ("patch_blocks", "patch_blocks", 4),
    ("patch_factor", "patch_factor", 2),
    ("multipliers", "multipliers", (1, 2, 4, 4, 4, 4, 4)),
    ("factors", "factors", (4, 4, 4, 2, 2, 2)),
    ("blocks", "num_blocks", (2, 2, 2, 2, 2, 2)),
    ("attention", "attentions", (False, False, False, True, True, True)),
    ("heads", "attention_heads", 8),
    ("head_features", "attention_features", 64),
    ("expansion", "attention_multiplier", 2),
    ("groups", "resnet_groups", 8),
    ("kernel_multiplier", "kernel_multiplier_downsample", 2),
    ("nearest_upsample", "use_nearest_upsample", False),
    ("scale_skips", "use_skip_scale", True),
    ("bottleneck_attention", "use_attention_bottleneck", True),
)
_SIGMA_DATA = 0.1
# Far beyond any real network. They bound the time that it takes to work out its shapes.
_LARGEST, _MOST_LEVELS, _MOST_BLOCKS, _LONGEST_STRIDE = 1 << 16, 16, 128, 1 << 22


class Place(NamedTuple):
    """One of their tensors: ours with its axes in another order, and with some of length 1."""

    name: str
    order: tuple[int, ...] | None = None
    ones: tuple[int, ...] = ()

    def to_theirs(self, ours: np.ndarray) -> np.ndarray:
        return np.expand_dims(ours.transpose(self.order or range(ours.ndim)), self.ones).copy()

    def to_ours(self, theirs: np.ndarray) -> np.ndarray:
        theirs = theirs.squeeze(self.ones)
        return theirs.transpose(np.argsort(self.order)).copy() if self.order else theirs


def can_load(config: ConfigDict) -> bool:
    return config.network.kind == "wave" and not config.network.observation_aware


def place(key: str, wave: ConfigDict) -> Place:
    """Where they keep the weight with this dotted path. Import and export both go by this."""
    # They number the upward levels from the bottom; we give them the number of their twin.
    name = re.sub(r"^up(\d+)", lambda up: f"up{len(wave.factors) - 1 - int(up[1])}", key)
    for pattern, replacement in _RENAMES:
        name = re.sub(pattern, replacement, name)
    widens = (up := re.match(r"up(\d+)_resample", key)) and wave.factors[int(up[1])] > 1
    if widens and wave.nearest_upsample:
        name = name.replace(".upsample.", ".upsample.1.")
    if not key.endswith(".kernel"):
        return Place(name, ones=(0, 2) if "feed_forward" in name else ())
    if re.search(r"conv\d|skip|resample", key):
        # We keep [tap, in, out]. They keep [out, in, tap], or [in, out, tap] when transposed.
        return Place(name, (1, 2, 0) if widens and not wave.nearest_upsample else (2, 1, 0))
    return Place(name, (1, 0), (2,) if "feed_forward" in name else ())


def hyperparameters(config: ConfigDict) -> dict[str, Any]:
    """Returns the arguments that their `AudioDiffusionModel` needs to build this network."""
    theirs = {name: config.network.wave[ours] for ours, name, _ in _SETTINGS}
    stems, sigma_data = len(model_stems(config)), config.network.sigma_data
    return theirs | {"in_channels": stems, "diffusion_sigma_data": sigma_data}


def apply(stored: Any, network: ConfigDict) -> bool:
    """Sets `network` as a file's `hyper_parameters` say. Returns False if they say nothing."""
    theirs = _unwrap(stored)
    if not isinstance(theirs, dict) or not any(name in theirs for _, name, _ in _SETTINGS):
        return False
    if _read(theirs, "diffusion_dynamic_threshold", 0.0):
        raise MsdmError("uses dynamic thresholding, which MSDM does not")
    network.sigma_data = _read(theirs, "diffusion_sigma_data", _SIGMA_DATA)
    wave = network.wave
    wave.update({ours: _read(theirs, name, default) for ours, name, default in _SETTINGS})
    if (
        wave.patch_blocks + sum(wave.blocks) > _MOST_BLOCKS
        or wave.patch_factor**wave.patch_blocks * math.prod(wave.factors) > _LONGEST_STRIDE
    ):
        raise MsdmError("its settings describe an impossibly deep network")
    return True


def _read(theirs: Mapping[str, Any], name: str, default: Any) -> Any:
    """A setting, of the same type as its default."""

    def number(value: Any, like: Any) -> Any:
        if isinstance(value, int | float) and 0 <= value <= _LARGEST and type(like)(value) == value:
            return type(like)(value)
        raise MsdmError(f"its setting {name} is out of range, or not like {default}")

    value = _unwrap(theirs.get(name, default))
    if not isinstance(default, tuple):
        return number(value, default)
    items = value if isinstance(value, list | tuple) and len(value) <= _MOST_LEVELS else [None]
    return tuple(number(_unwrap(item), default[0]) for item in items)


def _unwrap(value: Any) -> Any:
    """What an OmegaConf container or node, an argparse namespace or a NumPy scalar holds."""
    match value:
        case Record(state={"_content": content} | {"_val": content}):
            return content
        case Record(name="argparse.Namespace", state=content):
            return content
        case Record(arguments=[Record(name="numpy.dtype", arguments=[str(code), *_]), data]):
            return _scalar(code, data)
    return value


def _scalar(code: str, data: Any) -> Any:
    match data:
        case Record(name="_codecs.encode", arguments=[str(text), _]):  # bytes, in protocol 2
            data = text.encode("latin-1")
    known = code in ("b1", "i4", "i8", "f4", "f8") and isinstance(data, bytes)
    return np.frombuffer(data, code, 1).item() if known else None
