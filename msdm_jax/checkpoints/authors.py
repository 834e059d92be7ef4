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


class _Setting(NamedTuple):
    """One setting of the U-Net, under both of its names."""

    ours: str
    theirs: str
    default: Any  # what their `AudioDiffusionModel` takes when a run leaves it out


_SETTINGS = (
    _Setting("channels", "channels", 128),
    _Setting("patch_blocks", "patch_blocks", 4),
    _Setting("patch_factor", "patch_factor", 2),
    _Setting("multipliers", "multipliers", (1, 2, 4, 4, 4, 4, 4)),
    _Setting("factors", "factors", (4, 4, 4, 2, 2, 2)),
    _Setting("blocks", "num_blocks", (2, 2, 2, 2, 2, 2)),
    _Setting("attention", "attentions", (False, False, False, True, True, True)),
    _Setting("heads", "attention_heads", 8),
    _Setting("head_features", "attention_features", 64),
    _Setting("expansion", "attention_multiplier", 2),
    _Setting("groups", "resnet_groups", 8),
    _Setting("kernel_multiplier", "kernel_multiplier_downsample", 2),
    _Setting("nearest_upsample", "use_nearest_upsample", False),
    _Setting("scale_skips", "use_skip_scale", True),
    _Setting("bottleneck_attention", "use_attention_bottleneck", True),
)
_SIGMA_DATA = 0.1
# Far beyond any real network. They bound the time that it takes to work out its shapes.
_MAX_VALUE = 1 << 16
_MAX_LEVELS = 16
_MAX_BLOCKS = 128
_MAX_STRIDE = 1 << 22


class Place(NamedTuple):
    """The name and layout that PyTorch gives to one of our weights."""

    name: str
    order: tuple[int, ...] | None = None  # our axes in their order, if that differs
    ones: tuple[int, ...] = ()  # the axes of length 1 that only their tensor has

    def to_theirs(self, ours: np.ndarray) -> np.ndarray:
        """Returns a contiguous copy of our array, in their layout."""
        transposed = ours.transpose(self.order or range(ours.ndim))
        return np.expand_dims(transposed, self.ones).copy()

    def to_ours(self, theirs: np.ndarray) -> np.ndarray:
        """Returns their tensor in our layout."""
        squeezed = theirs.squeeze(self.ones)
        if not self.order:
            return squeezed
        return squeezed.transpose(np.argsort(self.order)).copy()


def can_load(config: ConfigDict) -> bool:
    """Returns whether the authors' code can build this config's network."""
    network = config.network
    return network.kind == "wave" and not (network.observation_aware or network.condition_size)


def place(key: str, wave: ConfigDict) -> Place:
    """Returns where they keep the weight with this dotted path, for both import and export."""
    # They number the upward levels from the bottom; we give them the number of their twin.
    name = re.sub(r"^up(\d+)", lambda up: f"up{len(wave.factors) - 1 - int(up[1])}", key)
    for pattern, replacement in _RENAMES:
        name = re.sub(pattern, replacement, name)

    resampler = re.match(r"up(\d+)_resample", key)
    upsamples = resampler is not None and wave.factors[int(resampler[1])] > 1
    if upsamples and wave.nearest_upsample:
        name = name.replace(".upsample.", ".upsample.1.")

    feed_forward = "feed_forward" in name
    if not key.endswith(".kernel"):
        return Place(name, ones=(0, 2) if feed_forward else ())
    if re.search(r"conv\d|skip|resample", key):
        # We keep [tap, in, out]. They keep [out, in, tap], or [in, out, tap] when transposed.
        transposed = upsamples and not wave.nearest_upsample
        return Place(name, order=(1, 2, 0) if transposed else (2, 1, 0))
    return Place(name, order=(1, 0), ones=(2,) if feed_forward else ())


def hyperparameters(config: ConfigDict) -> dict[str, Any]:
    """Returns the arguments that their `AudioDiffusionModel` needs to build this network."""
    arguments = {setting.theirs: config.network.wave[setting.ours] for setting in _SETTINGS}
    arguments["in_channels"] = len(model_stems(config)) * config.data.channels
    arguments["diffusion_sigma_data"] = config.network.sigma_data
    return arguments


def apply(stored: Any, network: ConfigDict) -> bool:
    """Sets `network` as a file's `hyper_parameters` say. Returns False if they say nothing."""
    theirs = _unwrap(stored)
    if not isinstance(theirs, dict) or not any(setting.theirs in theirs for setting in _SETTINGS):
        return False
    if _read(theirs, "diffusion_dynamic_threshold", 0.0):
        raise MsdmError("uses dynamic thresholding, which MSDM does not")
    network.sigma_data = _read(theirs, "diffusion_sigma_data", _SIGMA_DATA)
    wave = network.wave
    wave.update(
        {setting.ours: _read(theirs, setting.theirs, setting.default) for setting in _SETTINGS}
    )
    # The blocks are counted first, since that bounds the exponent of the stride.
    if (
        wave.patch_blocks + sum(wave.blocks) > _MAX_BLOCKS
        or wave.patch_factor**wave.patch_blocks * math.prod(wave.factors) > _MAX_STRIDE
    ):
        raise MsdmError("its settings describe an impossibly deep network")
    return True


def _read(theirs: Mapping[str, Any], name: str, default: Any) -> Any:
    """Returns one of their settings, with the same type as its default."""
    problem = f"its setting {name} is out of range, or not like {default}"

    def number(value: Any, kind: type) -> Any:
        if isinstance(value, int | float) and 0 <= value <= _MAX_VALUE and kind(value) == value:
            return kind(value)
        raise MsdmError(problem)

    value = _unwrap(theirs.get(name, default))
    if not isinstance(default, tuple):
        return number(value, type(default))
    if not isinstance(value, list | tuple) or len(value) > _MAX_LEVELS:
        raise MsdmError(problem)
    return tuple(number(_unwrap(item), type(default[0])) for item in value)


def _unwrap(value: Any) -> Any:
    """Returns the value inside an OmegaConf object, an argparse namespace or a NumPy scalar."""
    match value:
        case Record(state={"_content": content} | {"_val": content}):
            return content
        case Record(name="argparse.Namespace", state=content):
            return content
        case Record(arguments=[Record(name="numpy.dtype", arguments=[str(code), *_]), data]):
            return _scalar(code, data)
    return value


def _scalar(code: str, data: Any) -> Any:
    """Returns the number in a pickled NumPy scalar, or None if its type is not a plain one."""
    match data:
        case Record(name="_codecs.encode", arguments=[str(text), _]):  # bytes, in protocol 2
            data = text.encode("latin-1")
    known = code in ("b1", "i4", "i8", "f4", "f8") and isinstance(data, bytes)
    return np.frombuffer(data, code, 1).item() if known else None
