"""Turn the authors' Lightning checkpoints into ours."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from flax import traverse_util
from ml_collections import ConfigDict

from msdm_jax import files
from msdm_jax.checkpoints.pytorch import Record, open_torch
from msdm_jax.checkpoints.store import Checkpoint
from msdm_jax.config import MIXTURE, check, restore_config
from msdm_jax.errors import MsdmError
from msdm_jax.networks.build import Weights, weight_shapes

_STEM_LEVEL = 0.04  # the RMS of a typical Slakh stem; the files do not record their data's
_PREFIX = "model.unet."
_SETTINGS = {  # ours: theirs
    "channels": "channels",
    "patch_blocks": "patch_blocks",
    "patch_factor": "patch_factor",
    "multipliers": "multipliers",
    "factors": "factors",
    "blocks": "num_blocks",
    "attention": "attentions",
    "heads": "attention_heads",
    "head_features": "attention_features",
    "expansion": "attention_multiplier",
    "groups": "resnet_groups",
    "kernel_multiplier": "kernel_multiplier_downsample",
    "nearest_upsample": "use_nearest_upsample",
    "scale_skips": "use_skip_scale",
    "bottleneck_attention": "use_attention_bottleneck",
}
_RENAMES = (  # theirs to ours, applied in order
    (r"^to_time\.0\.0\.weights", "frequencies"),
    (r"^to_time\.0\.1", "embed0"),
    (r"^to_mapping\.0", "embed1"),
    (r"^to_mapping\.2", "embed2"),
    (r"^to_in\.module_list\.(\d+)\.block", r"patch\1"),
    (r"^to_out\.module_list\.(\d+)\.block", r"unpatch\1"),
    (r"^bottleneck\.pre_block", "middle_block0"),
    (r"^bottleneck\.post_block", "middle_block1"),
    (r"^bottleneck\.", "middle_"),
    (r"^(down|up)samples\.(\d+)\.", r"\1\2_"),
    (r"_(downsample|upsample(\.1)?)", "_resample"),
    (r"_blocks\.", "_block"),
    (r"\.block(\d)\.groupnorm\.weight", r".norm\1.scale"),
    (r"\.block(\d)\.groupnorm", r".norm\1"),
    (r"\.block(\d)\.project", r".conv\1"),
    (r"to_scale_shift\.to_scale_shift\.1", "film"),
    (r"fn\.attention\.to_out\.0", "out"),
    (r"fn\.attention\.to_out\.1", "out_norm"),
    (r"fn\.to_q", "query"),
    (r"fn\.to_kv", "key_value"),
    (r"fn\.norm", "norm"),
    (r"feed_forward\.0", "norm1"),
    (r"feed_forward\.1", "expand"),
    (r"feed_forward\.3", "norm2"),
    (r"feed_forward\.4", "contract"),
    (r"\.to_out", ".skip"),
    (r"\.g$", ".scale"),
    (r"\.weight$", ".kernel"),
)


def import_checkpoints(paths: Sequence[Path], output: Path, base: ConfigDict) -> None:
    """One file gives one checkpoint. One file a stem gives ISDM, in a subfolder for each stem.

    The files name neither stems nor sample rate, so those come from `base`.
    """
    if output.exists() and (output.is_file() or any(output.iterdir())):
        raise MsdmError(f"{output}: already exists; choose another --output")
    targets = _targets(paths, base)
    with files.atomic(output.resolve()) as partial:
        for path, target in zip(paths, targets, strict=True):
            config, weights = _convert(path, base, target)
            if len(paths) > 1 and not config.data.target:
                raise MsdmError(f"{path}: holds all the stems; import it on its own")
            sources = 1 if config.data.target in config.data.stems else len(config.data.stems)
            folder = partial / target if len(paths) > 1 else partial
            Checkpoint(folder, config, _STEM_LEVEL * math.sqrt(sources)).write(weights=weights)


def _targets(paths: Sequence[Path], base: ConfigDict) -> list[str]:
    """What each one-channel file models: by its name or its folder's, or else by the order."""
    stems = list(base.data.stems)

    def named(path: Path) -> str:
        for text in (path.name, path.parent.name):
            if len(hits := [stem for stem in stems if stem.lower() in text.lower()]) == 1:
                return hits[0]
        return ""

    names = [named(path) for path in paths]
    if len(paths) == 1:
        return [base.data.target if base.data.target in (*stems, MIXTURE) else names[0] or MIXTURE]
    if len(paths) != len(stems):
        raise MsdmError(f"--input: give one file, or one for each of {', '.join(stems)}")
    return names if sorted(names) == sorted(stems) else stems


def _convert(path: Path, base: ConfigDict, target: str) -> tuple[ConfigDict, Weights]:
    with open_torch(path) as content:
        if not isinstance(content, dict) or not {"hyper_parameters", "state_dict"} <= set(content):
            raise MsdmError(f"{path}: not a Lightning checkpoint with hyper_parameters")
        config = _read_settings(path, _plain(content["hyper_parameters"]), base, target)
        shapes = traverse_util.flatten_dict(weight_shapes(config), sep=".")
        weights = {}
        for theirs, tensor in content["state_dict"].items():
            if theirs.startswith(_PREFIX):
                ours = _rename(theirs.removeprefix(_PREFIX), len(config.network.wave.factors))
                weights[ours] = _rearrange(theirs, tensor.numpy())
                if ours not in shapes or weights[ours].shape != shapes[ours].shape:
                    raise MsdmError(f"{path}: {theirs} does not fit the network that it describes")
                if not np.isfinite(weights[ours]).all():
                    raise MsdmError(f"{path}: {theirs} holds NaN or infinite values")
    if missing := sorted(set(shapes) - set(weights)):
        raise MsdmError(f"{path}: lacks {len(missing)} of the network's weights, as {missing[0]}")
    return config, traverse_util.unflatten_dict(weights, sep=".")


def _read_settings(path: Path, theirs: dict[str, Any], base: ConfigDict, target: str) -> ConfigDict:
    if missing := {*_SETTINGS.values(), "in_channels", "diffusion_sigma_data"} - set(theirs):
        raise MsdmError(f"{path}: not an MSDM checkpoint; it has no setting {min(missing)}")
    if theirs.get("diffusion_dynamic_threshold"):
        raise MsdmError(f"{path}: uses dynamic thresholding, which MSDM does not")
    if (channels := theirs["in_channels"]) not in (1, len(base.data.stems)):
        raise MsdmError(f"{path}: has {channels} stems; name them with --config.data.stems=A,B,...")
    config = restore_config(base.to_dict())
    config.data.target = target if channels == 1 else ""
    if config.data.target in config.data.stems and base.data.target == "":
        config.separate.churn = 40.0  # the paper's setting for ISDM
    config.network.update(
        kind="wave", observation_aware=False, sigma_data=theirs["diffusion_sigma_data"]
    )
    config.network.wave.update({ours: theirs[name] for ours, name in _SETTINGS.items()})
    check(config)
    return config


def _plain(value: Any) -> Any:
    """OmegaConf containers and nodes as dictionaries, tuples and numbers."""
    if isinstance(value, Record):
        state = value.state if isinstance(value.state, dict) else {}
        return _plain(state.get("_content", state.get("_val")))
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _rename(name: str, levels: int) -> str:
    for pattern, replacement in _RENAMES:
        name = re.sub(pattern, replacement, name)
    # They number the upward levels from the bottom; we give them the number of their twin.
    return re.sub(r"^up(\d+)", lambda match: f"up{levels - 1 - int(match[1])}", name)


def _rearrange(name: str, value: np.ndarray) -> np.ndarray:
    """PyTorch keeps [out, in, tap], and [in, out, tap] when transposed. We keep [tap, in, out]."""
    if name.endswith(".g"):
        return value.reshape(-1)
    if name.endswith("upsample.weight") and value.shape[-1] != 3:
        return np.ascontiguousarray(value.transpose(2, 0, 1))
    return np.ascontiguousarray(value[..., 0].T if "feed_forward" in name else value.T)
