"""From a config to a network and its weights."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray
from ml_collections import ConfigDict

from msdm_jax.config import flatten, model_stems
from msdm_jax.diffusion.observation import Kind, Scalar, Stems
from msdm_jax.errors import MsdmError
from msdm_jax.networks.bands import BandNet
from msdm_jax.networks.spectral import SpectralNet
from msdm_jax.networks.wave import WaveUNet

Weights = dict[str, Any]


def build_network(config: ConfigDict, precision: str = "float32", remat: bool = False) -> nn.Module:
    shared = dict(sigma_data=config.network.sigma_data, dtype=jnp.dtype(precision))
    if config.network.kind == "spectral":
        return SpectralNet(**config.network.spectral, **shared)
    if config.network.kind == "bands":
        return BandNet(**config.network.bands, **shared)
    wave = config.network.wave
    if {len(wave.blocks), len(wave.attention), len(wave.multipliers) - 1} != {len(wave.factors)}:
        raise MsdmError(
            "network.wave: factors, blocks and attention need one entry a level,"
            " and multipliers one more"
        )
    if wave.channels % wave.patch_factor or any(
        wave.channels * m % wave.groups for m in wave.multipliers[1:]
    ):
        raise MsdmError("network.wave.channels: must be a multiple of patch_factor and of groups")
    if wave.multipliers[0] != 1 or wave.kernel_multiplier % 2:
        raise MsdmError(
            "network.wave: multipliers must start with 1, and kernel_multiplier be even"
        )
    return WaveUNet(**wave, **shared, stems=len(model_stems(config)), remat=remat)


def init_weights(key: PRNGKeyArray, config: ConfigDict) -> Weights:
    stems = len(model_stems(config))
    kind = Kind.nothing(stems) if config.network.observation_aware else None
    example = jax.eval_shape(lambda: (jnp.zeros((stems, 1024)), jnp.ones(()), kind))
    return dict(build_network(config).lazy_init(key, *example)["params"])


def weight_shapes(config: ConfigDict) -> Weights:
    return jax.eval_shape(lambda: init_weights(jax.random.key(0), config))


def as_denoiser(network: nn.Module, weights: Weights, aware: bool) -> Callable[..., Stems]:
    """To an observation-aware network, the prior is the posterior given nothing."""

    def denoise(x: Stems, sigma: Scalar, kind: Kind | None = None, **cues: Any) -> Stems:
        if aware and kind is None:
            kind = Kind.nothing(len(x))
        denoised: Any = network.apply({"params": weights}, x, sigma, kind, **cues)
        return denoised

    return denoise


def network_difference(stored: ConfigDict, wanted: ConfigDict) -> str:
    """The first setting that keeps two configs from sharing weights, in words, or ""."""

    def settings(config: ConfigDict) -> dict[str, Any]:
        network = config.network.to_dict()
        for kind in {"wave", "spectral", "bands"} - {network["kind"]}:
            del network[kind]
        flat = {"network.kind": network["kind"], **dict(flatten(network, "network."))}
        return {**flat, "the number of stems": len(model_stems(config))}

    ours = settings(wanted)
    for key, value in settings(stored).items():
        if (tuple(ours[key]) if isinstance(ours[key], list) else ours[key]) != value:
            return f"{key} is {value} there, but {ours[key]} here"
    return ""
