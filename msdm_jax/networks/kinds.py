"""Every value of `network.kind`: how to build that network, and how it likes to be run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
from ml_collections import ConfigDict

from msdm_jax.config import OWN, model_stems
from msdm_jax.errors import MsdmError
from msdm_jax.networks import layouts
from msdm_jax.networks.wave import WaveUNet
from msdm_jax.songs.networks.bands import BandNet
from msdm_jax.songs.networks.plain import SpectralNet


class NetworkKind(NamedTuple):
    build: Callable[[ConfigDict, Any, bool], nn.Module]  # from a config, a dtype and `remat`
    threads: int = 1  # batches to have under way; a spectral network alone leaves cores idle
    any_length: bool = True  # whether a short input may get a shorter chunk
    # Long silence misleads some networks, so their chunks are evened out, and a short one is filled
    # with its mirror images. The others keep silence, so that their answers stay as released.
    mirrored: bool = False
    short_way: bool = False  # whether it spares work when told that it separates in one step
    hears_noise: bool = False  # whether it takes noise that is louder than sigma for sound
    for_gpu: Callable[[Any, str], Any] | None = None  # lays weights out there, for a precision


def network_kind(config: ConfigDict) -> NetworkKind:
    return _KINDS[config.network.kind]


def _wave(config: ConfigDict, dtype: Any, remat: bool) -> nn.Module:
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
    stems, sigma_data = len(model_stems(config)), config.network.sigma_data
    return WaveUNet(**wave, stems=stems, sigma_data=sigma_data, dtype=dtype, remat=remat)


def _spectral(config: ConfigDict, dtype: Any, _: bool) -> nn.Module:
    return SpectralNet(**config.network.spectral, sigma_data=config.network.sigma_data, dtype=dtype)


def _bands(config: ConfigDict, dtype: Any, _: bool) -> nn.Module:
    return BandNet(**config.network.bands, sigma_data=config.network.sigma_data, dtype=dtype)


def _own(*_: Any) -> nn.Module:
    raise MsdmError(
        f"network.kind: {OWN!r} stands for a network of your own, so pass that in Python, as in"
        " msdm_jax.train(config, network=...)"
    )


_KINDS = {
    "wave": NetworkKind(_wave, for_gpu=layouts.for_cudnn),
    "spectral": NetworkKind(_spectral, threads=2),
    "bands": NetworkKind(_bands, threads=2, mirrored=True, short_way=True, hears_noise=True),
    OWN: NetworkKind(_own, any_length=False),
}
