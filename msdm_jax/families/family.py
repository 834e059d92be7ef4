"""The interface of a family of models. The base class behaves as the paper's model does."""

import dataclasses
import pkgutil
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import flax.linen as nn
import numpy as np
from jaxtyping import Float, PyTree
from ml_collections import ConfigDict

from msdm_jax.audio.arrays import Block, fit
from msdm_jax.config import OWN, model_stems
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.networks.cascade.blocks import HEAD_FEATURES
from msdm_jax.networks.cascade.network import Cascade
from msdm_jax.networks.wave import WaveUNet

if TYPE_CHECKING:
    from msdm_jax.families.recipe import Recipe

Signal = Float[np.ndarray, " time"]
Controls = Mapping[str, Any]  # what the user asked of new music, such as its tempo
Conditioning = Mapping[str, PyTree] | None  # further keyword arguments for a network

# Recipes are imported by name, since they need TFDS and Grain, which inference never loads.
_PAPER_RECIPE = "msdm_jax.families.recipe:Recipe"
SONG_RECIPE = "msdm_jax.songs.recipe:SongRecipe"


class Passage(Protocol):
    """A part of a chunk that is separated by itself, perhaps at another gain."""

    def apply(self, audio: Block) -> Block:
        """Returns the network's input for this part of the chunk."""

    def undo(self, audio: Block) -> Block:
        """Returns this part's contribution to the chunk, from the network's output."""


class Whole:
    """A passage that covers the whole chunk and leaves it unchanged."""

    def apply(self, audio: Block) -> Block:
        return audio

    def undo(self, audio: Block) -> Block:
        return audio


def _unconditioned(start: int, length: int) -> Conditioning:
    return None


class SongConditioning(NamedTuple):
    """The conditioning of a song that is being generated.

    Attributes:
        hints: Returns the conditioning of the chunk of `length` samples that begins at `start`.
        summary: A description for the user, such as the tempo and the chords.
    """

    hints: Callable[[int, int], Conditioning] = _unconditioned
    summary: str = ""


@dataclasses.dataclass(frozen=True)
class Family:
    """Everything that differs between kinds of model, for training and for inference.

    This class is the paper's U-Net, or a network of the user's own. A subclass overrides what it
    does differently.

    Attributes:
        config: The model's config.
        extras: The arrays in its checkpoint other than the weights.
        threads: How many batches inference has under way at once.
    """

    config: ConfigDict
    extras: PyTree = None
    threads: ClassVar[int] = 1

    def network(self, dtype: Any, remat: bool) -> nn.Module:
        """Returns the denoiser. Its products are in `dtype`, and `remat` recomputes activations."""
        settings = self.config.network
        if settings.kind == OWN:
            raise MsdmError(
                f"network.kind: {OWN!r} stands for a network of your own, so name it with"
                " --network=FILE.py:NAME, or in Python with network=..."
            )
        _check_wave(settings.wave)
        return WaveUNet(
            **settings.wave,
            stems=len(model_stems(self.config)) * self.config.data.channels,
            sigma_data=settings.sigma_data,
            dtype=dtype,
            remat=remat,
        )

    def recipe(self) -> "Recipe":
        """Returns the training examples and the loss.

        Remixes, overdubs and the log loss belong to the song model, so a config that asks for one
        of them gets that model's recipe.
        """
        config = self.config
        if config.augment.remix or config.data.overdubs or config.loss.form != "edm":
            return pkgutil.resolve_name(SONG_RECIPE)(config)
        return pkgutil.resolve_name(_PAPER_RECIPE)(config)

    def with_extras(self, read: Callable[[str, PyTree], PyTree]) -> Self:
        """Returns the family with its extra arrays, which `read(name, like)` loads."""
        return self

    def fill(self, audio: Block, length: int) -> Block:
        """Pads a short chunk to `length` samples."""
        return fit(audio, length)

    def passages(self, mixture: Signal, level: float | None) -> list[Passage]:
        """Splits a chunk into parts to separate. `level` is the RMS of the training mixtures."""
        return [Whole()]

    def should_downmix(
        self, pair: Float[np.ndarray, "2 time"], rate: int, sampler: Sampler
    ) -> bool:
        """Returns whether to separate two channels' mean and `spread` it, and not each channel."""
        return False

    def spread(
        self, stems: Float[np.ndarray, "stem time"], pair: Float[np.ndarray, "2 time"]
    ) -> Float[np.ndarray, "stem 2 time"]:
        """Returns stereo stems from those of the downmix. Only `should_downmix` leads here."""
        raise NotImplementedError

    def separation_warnings(self, sampler: Sampler) -> list[str]:
        """Returns the warnings to show before separating with this sampler."""
        return []

    def check_controls(self, controls: Controls) -> None:
        """Refuses controls, such as a tempo, that the network has no input for."""
        if controls:
            name = next(iter(controls))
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
        """Returns the conditioning of one new song.

        Args:
            controls: What the user asked for.
            seed: Seeds whatever the user left open.
            song: The song's number among those of this seed.
            length: The song's length in samples.
            given: Stems that begin the song, or fill it.
            continued: Stems whose new audio should sound like this audio.
        """
        return SongConditioning()


class CascadeFamily(Family):
    """The cascade. It is a plain prior, so only its network differs from the paper's."""

    def network(self, dtype: Any, remat: bool) -> nn.Module:
        settings = self.config.network
        _check_cascade(settings.cascade)
        return Cascade(
            **settings.cascade,
            stereo=self.config.data.channels == 2,
            sigma_data=settings.sigma_data,
            dtype=dtype,
            remat=remat,
        )


def _check_cascade(cascade: ConfigDict) -> None:
    sizes = [*cascade.windows, cascade.token_hop]
    if not cascade.windows or any(size.bit_count() != 1 for size in sizes):
        raise MsdmError("network.cascade: token_hop and each of the windows must be a power of two")
    if cascade.features % HEAD_FEATURES:
        raise MsdmError(f"network.cascade.features: must be a multiple of {HEAD_FEATURES}")


def _check_wave(wave: ConfigDict) -> None:
    levels = len(wave.factors)
    if not len(wave.blocks) == len(wave.attention) == len(wave.multipliers) - 1 == levels:
        raise MsdmError(
            "network.wave: factors, blocks and attention need one entry a level,"
            " and multipliers one more"
        )
    widths = [wave.channels * multiplier for multiplier in wave.multipliers[1:]]
    if wave.channels % wave.patch_factor or any(width % wave.groups for width in widths):
        raise MsdmError("network.wave.channels: must be a multiple of patch_factor and of groups")
    if wave.multipliers[0] != 1 or wave.kernel_multiplier % 2:
        raise MsdmError(
            "network.wave: multipliers must start with 1, and kernel_multiplier be even"
        )
