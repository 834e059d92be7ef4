"""The network's settings, from a Lightning checkpoint's `hyper_parameters`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from msdm_jax.checkpoints.pickles import Record
from msdm_jax.errors import MsdmError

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


def apply(stored: Any, network: ConfigDict) -> bool:
    """Set `network` as a file says. False if it says nothing about the network."""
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
