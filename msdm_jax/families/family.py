"""What the core asks of a kind of model, answered here as the paper does."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import flax.linen as nn
import numpy as np
from jaxtyping import Float, PyTree
from ml_collections import ConfigDict

from msdm_jax.audio.decode import Block, fit
from msdm_jax.config import OWN, model_stems
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.networks.cascade.blocks import HEAD_FEATURES
from msdm_jax.networks.cascade.network import Cascade
from msdm_jax.networks.wave import WaveUNet

Signal = Float[np.ndarray, " time"]
Controls = Mapping[str, Any]  # what the user asked of new music, such as its tempo
Conditioning = Mapping[str, PyTree] | None  # further keyword arguments for a network


class Passage(Protocol):
    """A part of a chunk that the network hears by itself."""

    def apply(self, audio: Block) -> Block: ...

    def undo(self, audio: Block) -> Block: ...


class Whole:
    """The passage that is all of a chunk, as it is."""

    def apply(self, audio: Block) -> Block:
        return audio

    def undo(self, audio: Block) -> Block:
        return audio


class SongConditioning(NamedTuple):
    """What a network is told about a song that it makes."""

    hints: Callable[[int, int], Conditioning] = lambda start, length: (
        None
    )  # for a chunk of the song
    summary: str = ""  # for the user


@dataclasses.dataclass(frozen=True)
class Family:
    """The paper's U-Net, or a network of one's own. A subclass overrides what it does otherwise."""

    config: ConfigDict
    extras: PyTree = None  # its arrays in a checkpoint, other than the weights
    threads: ClassVar[int] = 1  # how many batches to have under way

    def network(self, dtype: Any, remat: bool) -> nn.Module:
        if self.config.network.kind == OWN:
            raise MsdmError(
                f"network.kind: {OWN!r} stands for a network of your own, so name it with"
                " --network=FILE.py:NAME, or in Python with network=..."
            )
        wave, sigma_data = self.config.network.wave, self.config.network.sigma_data
        _check_wave(wave)
        stems = len(model_stems(self.config))
        return WaveUNet(**wave, stems=stems, sigma_data=sigma_data, dtype=dtype, remat=remat)

    def with_extras(self, read: Callable[[str, PyTree], PyTree]) -> Self:
        """Returns the family with its extra arrays, which `read(name, like)` loads."""
        return self

    def fill(self, audio: Block, length: int) -> Block:
        """Pads a short chunk."""
        return fit(audio, length)

    def passages(self, mixture: Signal, level: float | None) -> list[Passage]:
        """Splits a chunk that is to be separated into the parts that the network hears."""
        return [Whole()]

    def should_downmix(
        self, pair: Float[np.ndarray, "2 time"], rate: int, sampler: Sampler
    ) -> bool:
        """Whether to separate the mean of two channels and `spread` it, and not each channel."""
        return False

    def spread(
        self, stems: Float[np.ndarray, "stem time"], pair: Float[np.ndarray, "2 time"]
    ) -> Float[np.ndarray, "stem 2 time"]:
        raise NotImplementedError

    def separation_warnings(self, sampler: Sampler) -> list[str]:
        """Returns what to warn of, before separating with this sampler."""
        return []

    def check_controls(self, controls: Controls) -> None:
        for name in controls:
            raise MsdmError(f"{name}: this checkpoint has no input for it; the bundled model has")

    def condition_song(
        self,
        controls: Controls,
        seed: int,
        song: int,
        length: int,
        given: Mapping[str, Signal],
        continued: Mapping[str, Signal],
    ) -> SongConditioning:
        """For a song of `length` samples, which the `given` stems begin or fill.

        New audio in one of the `continued` stems should sound as that stem does.
        """
        return SongConditioning()


class CascadeFamily(Family):
    """The cascade. It is a plain prior, so only its network differs from the paper's."""

    def network(self, dtype: Any, remat: bool) -> nn.Module:
        settings = self.config.network
        _check_cascade(settings.cascade)
        return Cascade(**settings.cascade, sigma_data=settings.sigma_data, dtype=dtype, remat=remat)


def _check_cascade(cascade: ConfigDict) -> None:
    sizes = [*cascade.windows, cascade.token_hop]
    if not cascade.windows or any(size.bit_count() != 1 for size in sizes):
        raise MsdmError("network.cascade: token_hop and each of the windows must be a power of two")
    if cascade.features % HEAD_FEATURES:
        raise MsdmError(f"network.cascade.features: must be a multiple of {HEAD_FEATURES}")


def _check_wave(wave: ConfigDict) -> None:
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
