"""The public face of a trained model: arrays in, stems by name out."""

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from msdm_jax.audio import decode, stream
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.inference import composition
from msdm_jax.inference.runner import Runner, find_checkpoints, load_runner
from msdm_jax.inference.separation import Separation
from msdm_jax.progress import progress_bar

Audio = Float[np.ndarray, "*channel time"]
Folder = str | os.PathLike[str]


class Model:
    """Get one from `load`.

    Audio is [time] or [channel, time]. `sampler` is a `Sampler` or a preset's name ("paper",
    "fast", or for separation "gaussian"); by default it is the one in the checkpoint's config.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    @property
    def stems(self) -> tuple[str, ...]:
        return self._runner.stems

    @property
    def sample_rate(self) -> int:
        return self._runner.rate

    def separate(
        self,
        audio: ArrayLike,
        sample_rate: int,
        seed: int = 0,
        *,
        known: Mapping[str, ArrayLike] | None = None,
        sampler: Sampler | str | None = None,
        progress: bool = True,
    ) -> dict[str, Audio]:
        """Stems shaped like `audio` that sum to it. Those in `known` help, and are kept."""
        mixture, rate = _as_block("audio", audio, sample_rate), int(sample_rate)
        stems = _same_shape(known or {}, rate, mixture.shape)
        for stem, own in (known or {}).items():
            if misfit := decode.misfit(
                np.atleast_1d(own).shape[-1] / rate, mixture.shape[1] / rate
            ):
                warnings.warn(f"the known {stem} {misfit}", stacklevel=2)
        chosen = self._runner.sampler("separate", sampler)
        measure = stream.measure([mixture], rate, centred=True)
        separation = Separation(self._runner, chosen, _seed(seed), rate, measure, stems)
        with progress_bar("separating", progress) as report:
            result = np.concatenate(list(separation.run([mixture], report)), axis=-1)
        return dict(zip(self.stems, result.reshape(-1, *np.shape(audio)), strict=True))

    def generate(
        self,
        seconds: float = 12,
        seed: int = 0,
        *,
        sampler: Sampler | str | None = None,
        progress: bool = True,
    ) -> dict[str, Audio]:
        """New mono stems at `sample_rate`."""
        chosen = self._runner.sampler("generate", sampler)
        with progress_bar("generating", progress) as report:
            song = composition.generate(self._runner, chosen, _seed(seed), [0], seconds, report)[0]
        return dict(zip(self.stems, song, strict=True))

    def accompany(
        self,
        stems: Mapping[str, ArrayLike],
        sample_rate: int,
        seed: int = 0,
        *,
        sampler: Sampler | str | None = None,
        progress: bool = True,
    ) -> dict[str, Audio]:
        """The given stems untouched, padded to one length, and new ones to go with them."""
        given, chosen = _same_shape(stems, sample_rate), self._runner.sampler("accompany", sampler)
        with progress_bar("accompanying", progress) as report:
            song = composition.accompany(
                self._runner, chosen, _seed(seed), given, int(sample_rate), report
            )
        mono = all(np.ndim(audio) == 1 for audio in stems.values())
        return {stem: audio[0] if mono else audio for stem, audio in song.items()}

    def denoise(self, x: ArrayLike, sigma: ArrayLike) -> Float[np.ndarray, "batch stem time"]:
        """The prior's D(x, sigma), for x of [batch, stem, time] and sigma of [batch]."""
        x, sigma = np.asarray(x, np.float32), np.asarray(sigma, np.float32)
        if x.ndim != 3 or x.shape[1] != len(self.stems) or not x.size:
            raise MsdmError(f"x: must be [batch, {len(self.stems)}, time], not {list(x.shape)}")
        if sigma.shape not in ((), (len(x),)) or not (sigma > 0).all():
            raise MsdmError(f"sigma: must be one positive number, or {len(x)} of them")
        return self._runner.engine.denoise(x, np.broadcast_to(sigma, len(x)))


def load(checkpoint: Folder | Sequence[Folder] | None = None) -> Model:
    """The bundled model, a checkpoint or workdir, or for ISDM one of those for each stem."""
    folders = [checkpoint] if isinstance(checkpoint, str | os.PathLike) else checkpoint or []
    return Model(load_runner(find_checkpoints([Path(folder).expanduser() for folder in folders])))


def _as_block(name: str, audio: ArrayLike, rate: int) -> decode.Block:
    block = np.atleast_2d(np.array(audio, np.float32))
    if block.ndim > 2 or not block.size or len(block) > decode.MAX_CHANNELS:
        raise MsdmError(f"{name}: must be [time] or [channel, time], not {list(np.shape(audio))}")
    decode.check_limits(name, rate, *block.shape)
    if not np.isfinite(block).all():
        raise MsdmError(f"{name}: holds NaN or infinite samples")
    return block


def _same_shape(
    stems: Mapping[str, ArrayLike], rate: int, shape: tuple[int, ...] | None = None
) -> dict[str, decode.Block]:
    return decode.align(
        {s: (_as_block(s, audio, rate), rate) for s, audio in stems.items()}, rate, shape
    )


def _seed(seed: int) -> int:
    if not 0 <= seed < 2**32:
        raise MsdmError(f"seed: must be from 0 to {2**32 - 1}, not {seed}")
    return seed
