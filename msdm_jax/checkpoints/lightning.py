"""Turn the authors' Lightning checkpoints into ours."""

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from flax import traverse_util
from ml_collections import ConfigDict

from msdm_jax import files
from msdm_jax.checkpoints import archives, hyperparameters, roles
from msdm_jax.checkpoints.pytorch import Tensor, open_torch
from msdm_jax.checkpoints.store import Checkpoint
from msdm_jax.config import check, restore_config
from msdm_jax.errors import MsdmError
from msdm_jax.networks.build import Weights, weight_shapes

_STEM_LEVEL = 0.04  # the RMS of a typical Slakh stem; the files do not record their data's
_FIRST_KERNEL = "to_in.module_list.0.block.block1.project.weight"  # [out, stem, tap]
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


class Imported(NamedTuple):
    role: roles.Role
    folder: Path
    config: ConfigDict
    described: bool  # whether the network's settings came from the file


def import_checkpoints(paths: Sequence[Path], output: Path, base: ConfigDict) -> None:
    """One file gives one checkpoint. One file a stem gives ISDM, in a subfolder for each stem.

    The files name neither stems nor sample rate, so those come from `base`.
    """
    import_models(roles.assign(archives.find(paths), base.data), output, base)


def import_models(models: roles.Models, output: Path, base: ConfigDict) -> list[Imported]:
    """All of them, or none. MSDM and ISDM together get a subfolder each."""
    homes = {name: output / name if len(models) > 1 else output for name in models}
    for home in homes.values():
        check_vacant(home)
    imported = []
    with contextlib.ExitStack() as stack:
        for name, home in homes.items():
            partial = stack.enter_context(files.atomic(home.resolve()))
            for role in models[name]:
                config, described = _import(role, partial, base)
                imported.append(Imported(role, home / role.folder, config, described))
    return imported


def check_vacant(output: Path) -> None:
    if output.exists() and (output.is_file() or any(output.iterdir())):
        raise MsdmError(f"{output}: already exists; choose another --output")


def _import(role: roles.Role, home: Path, base: ConfigDict) -> tuple[ConfigDict, bool]:
    config, path = restore_config(base.to_dict()), role.file.path
    config.network.update(kind="wave", observation_aware=False)
    config.augment.remix = 0.0  # It needs an observation-aware network.
    with open_torch(path, role.file.open(home.parent)) as content:
        try:
            tensors = _network_tensors(content)
            config.data.target = _target(role, tensors[_FIRST_KERNEL].shape[1], config.data.stems)
            described = hyperparameters.apply(content.get("hyper_parameters"), config.network)
            check(config)
            weights = _convert(tensors, config, described)
        except MsdmError as error:
            raise MsdmError(f"{path}: {error}") from error
    one_stem = config.data.target in config.data.stems
    if one_stem and base.data.target == "":
        config.separate.churn = 40.0  # the paper's setting for ISDM
    level = _STEM_LEVEL * math.sqrt(1 if one_stem else len(config.data.stems))
    Checkpoint(home / role.folder, config, level).write(weights=weights)
    return config, described


def _network_tensors(content: Any) -> dict[str, Tensor]:
    """Each weight is stored twice, under `model.unet.` and under a longer prefix."""
    state = content.get("state_dict", content) if isinstance(content, dict) else None
    items = state.items() if isinstance(state, dict) else ()
    tensors = {name: value for name, value in items if isinstance(value, Tensor)}
    if not (firsts := [name for name in tensors if name.endswith(_FIRST_KERNEL)]):
        raise MsdmError("not a Lightning checkpoint of audio-diffusion-pytorch 0.0.43's U-Net")
    prefix = min(firsts, key=len).removesuffix(_FIRST_KERNEL)
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}


def _target(role: roles.Role, channels: int, stems: Sequence[str]) -> str:
    if channels == 1 and role.target:
        return role.target
    if channels != len(stems):
        raise MsdmError(f"has {channels} stems; name them with --config.data.stems=A,B,...")
    if role.target and role.folder:
        raise MsdmError("holds all the stems; import it on its own")
    return ""


def _convert(tensors: Mapping[str, Tensor], config: ConfigDict, described: bool) -> Weights:
    def misfit(cause: str) -> MsdmError:
        if described:
            return MsdmError(f"does not fit the network that it describes: {cause}")
        return MsdmError(
            f"has no hyper_parameters, and does not fit the network.wave of --config: {cause}"
        )

    shapes = traverse_util.flatten_dict(weight_shapes(config), sep=".")
    weights = {}
    for theirs, tensor in tensors.items():
        ours = _rename(theirs, len(config.network.wave.factors))
        if ours not in shapes or ours in weights:
            raise misfit(f"there is no place for {theirs}")
        weights[ours] = value = _rearrange(theirs, tensor.numpy())
        if value.shape != shapes[ours].shape:
            raise misfit(f"{ours} is {list(value.shape)}, not {list(shapes[ours].shape)}")
        if not np.isfinite(value).all():
            raise MsdmError(f"{theirs} holds NaN or infinite values")
    if missing := sorted(set(shapes) - set(weights)):
        raise misfit(f"it lacks {len(missing)} of the weights, such as {missing[0]}")
    return traverse_util.unflatten_dict(weights, sep=".")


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
