"""The public face of a trained model: arrays in, stems by name out."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import flax.linen as nn
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from tqdm import tqdm

from msdm_jax.audio import decode
from msdm_jax.config import TASKS
from msdm_jax.devices import parallel
from msdm_jax.diffusion.observation import Scalar, Stems
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import protocol
from msdm_jax.evaluation.embeddings import Embed
from msdm_jax.families.family import Controls
from msdm_jax.inference import arguments, editing, loading
from msdm_jax.inference.arguments import Sound
from msdm_jax.inference.batches import denoise_all
from msdm_jax.inference.composition import Composition
from msdm_jax.inference.denoiser import TrainedDenoiser
from msdm_jax.inference.engine import Engine
from msdm_jax.inference.jobs import job_for, separate_whole
from msdm_jax.progress import progress_bar
from msdm_jax.storage import paths

Audio = Float[np.ndarray, "*channel time"]
Folder = str | os.PathLike[str]


class Model:
    """Get one from `load`, or from `Model.of`.

    Audio is an array of [time] or [channel, time] at `sample_rate`, or the path of a file. Integer
    samples are scaled from their type's range, and results are float32. `sampler` is a `Sampler`
    or a preset's name; by default it is the one in the checkpoint's config.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    @classmethod
    def of(
        cls,
        denoise: Callable[[Stems, Scalar], Stems],
        stems: Sequence[str],
        sample_rate: int,
        chunk: int,
        *,
        level: float | None = None,
    ) -> "Model":
        """A model of any denoiser in JAX: `(x[stem, chunk], sigma) -> [stem, chunk]`.

        With a `level`, mixtures are brought to that RMS for it. Its samplers are the paper's.
        """
        if not callable(denoise):
            raise MsdmError(f"denoise: must be a function (x, sigma), not {denoise!r:.60}")
        if isinstance(stems, str) or not all(isinstance(stem, str) for stem in stems):
            raise MsdmError(f"stems: must be a list of names, not {stems!r:.60}")
        if level is not None and not 0 < level < np.inf:
            raise MsdmError(f"level: must be a positive RMS, or None, not {level}")
        rate = arguments.whole("sample_rate", sample_rate, 1)
        return cls(
            loading.engine_of(denoise, stems, rate, arguments.whole("chunk", chunk, 16), level)
        )

    @property
    def stems(self) -> tuple[str, ...]:
        """The stems that `separate` returns."""
        return tuple(self._engine.outputs)

    @property
    def sample_rate(self) -> int:
        return self._engine.sample_rate

    @property
    def denoiser(self) -> TrainedDenoiser:
        """The prior, as a pytree: `(x[stem, time], sigma) -> [stem, time]`, for its `.stems`."""
        return self._engine.denoiser

    @property
    def level(self) -> float | None:
        """The RMS that mixtures are brought to for the denoiser, unless the config forbids it."""
        return self._engine.level

    @property
    def chunk(self) -> int:
        """The samples that the denoiser gets at a time."""
        return self._engine.chunk

    def sampler(self, preset: Sampler | str | None = None, task: str = "separate") -> Sampler:
        """This model's form of a preset, or by default, the sampler in its config."""
        parallel.check_not_forked()  # Every task begins here.
        return self._engine.sampler(task, preset)

    def fill(self, audio: decode.Block, length: int) -> decode.Block:
        """[row, time] brought to this length, as `separate` pads a short chunk for this model."""
        return self._engine.family.fill(audio, length)

    def separate(
        self,
        audio: Sound,
        sample_rate: int | None = None,
        seed: int = 0,
        *,
        known: Mapping[str, Sound] | None = None,
        sampler: Sampler | str | None = None,
        shifts: int = 1,
        progress: bool = True,
    ) -> dict[str, Audio]:
        """Stems shaped like `audio` that sum to it. Those in `known` help, and are kept.

        More `shifts` average that many separations, each at another pitch.
        """
        seed = arguments.seed(seed)
        mixture, rate, flat = arguments.clip("audio", audio, sample_rate)
        have = arguments.clips("known", {} if known is None else known, rate)
        for stem, own in have.items():
            if misfit := decode.misfit(own.block.shape[1] / rate, mixture.shape[1] / rate):
                warnings.warn(f"the known {stem} {misfit}", stacklevel=2)
        stems, chosen = arguments.aligned(have, rate, mixture.shape), self.sampler(sampler)
        for warning in self._engine.separation_warnings(chosen):
            warnings.warn(warning, stacklevel=2)
        with progress_bar("separating", progress) as report:
            job = job_for(self._engine, chosen, seed, mixture, rate, stems, shifts, report)
            result = separate_whole(job)
        return dict(zip(self.stems, result[:, 0] if flat else result, strict=True))

    def generate(
        self,
        seconds: float = 12,
        seed: int = 0,
        *,
        tempo: float | None = None,
        chords: str | Sequence[str] | None = None,
        meter: int | None = None,
        sampler: Sampler | str | None = None,
        progress: bool = True,
    ) -> dict[str, Audio]:
        """New mono stems at `sample_rate`. Each of `chords` lasts a bar of `meter` beats."""
        controls = dict(tempo=tempo, chords=chords, meter=meter)
        composition = self._composition("generate", sampler, seed, controls, progress)
        with progress_bar("generating", progress) as report:
            return composition.generate([0], seconds, report)[0]

    def accompany(
        self,
        stems: Mapping[str, Sound],
        sample_rate: int | None = None,
        seed: int = 0,
        *,
        tempo: float | None = None,
        chords: str | Sequence[str] | None = None,
        meter: int | None = None,
        sampler: Sampler | str | None = None,
        progress: bool = True,
    ) -> dict[str, Audio]:
        """The given stems untouched, padded to one length, and new ones to go with them."""
        given, rate, flat = _song(stems, sample_rate)
        controls = dict(tempo=tempo, chords=chords, meter=meter)
        composition = self._composition("accompany", sampler, seed, controls, progress)
        with progress_bar("accompanying", progress) as report:
            song = composition.accompany(given, rate, report)
        return {stem: audio[0] if flat else audio for stem, audio in song.items()}

    def edit(
        self,
        stems: Mapping[str, Sound],
        sample_rate: int | None = None,
        seed: int = 0,
        *,
        redo: editing.Redo | None = None,
        seconds: float | None = None,
        tempo: float | None = None,
        chords: str | Sequence[str] | None = None,
        meter: int | None = None,
        sampler: Sampler | str | None = None,
        progress: bool = True,
    ) -> dict[str, Audio]:
        """The song with the spans in `redo` made anew, and continued until it lasts `seconds`.

        `redo` gives a stem `(start, end)` in seconds, or a list of those. Every other sample comes
        back untouched. A stem that is neither given nor redone is silent, and is not returned.
        """
        given, rate, flat = _song(stems, sample_rate)
        controls = dict(tempo=tempo, chords=chords, meter=meter)
        composition = self._composition("edit", sampler, seed, controls, progress)
        length = max((audio.shape[1] for audio in given.values()), default=0)
        edit = editing.Edit(composition, list(given), rate, length, redo or {}, seconds)
        with progress_bar("editing", progress) as report:
            song = np.concatenate(list(edit.run([np.stack(list(given.values()))], report)), axis=-1)
        return dict(zip(edit.names, song[:, 0] if flat else song, strict=True))

    def denoise(self, x: ArrayLike, sigma: ArrayLike) -> Float[np.ndarray, "batch stem time"]:
        """The prior's D(x, sigma), for x of [batch, stem, time].

        `sigma` is one number or [batch]. It may be [batch, stem] for ISDM, and for a model that
        was trained with `loss.independent_share`, such as "cascade".
        """
        x, sigma = np.asarray(x, np.float32), np.asarray(sigma, np.float32)
        rows = len(self.denoiser.stems)
        if x.ndim != 3 or x.shape[1] not in (rows, len(self.denoiser.band)) or not x.size:
            raise MsdmError(f"x: must be [batch, {rows}, time], not {list(x.shape)}")
        if sigma.shape not in ((), x.shape[:1], x.shape[:2]) or not (sigma > 0).all():
            raise MsdmError(
                f"sigma: must be one positive number, or {len(x)} of them, or {list(x.shape[:2])}"
            )
        return denoise_all(self.denoiser, x, np.broadcast_to(sigma, sigma.shape or len(x)))

    def evaluate(
        self,
        tracks: Folder,
        task: str = "separate",
        seed: int = 0,
        *,
        sampler: Sampler | str | None = None,
        count: int | None = None,
        embed: Embed | None = None,
    ) -> dict[str, Any]:
        """Returns what `--mode=evaluate` writes as JSON, for a folder of tracks with true stems.

        New music is compared with theirs through `embed(audio, rate) -> [frame, feature]`.
        """
        if task not in TASKS:
            raise MsdmError(f"no task {task!r} to evaluate; choose from {', '.join(TASKS)}")
        folder, chosen = paths.local(tracks, "tracks"), self.sampler(sampler, task)
        seed, count = arguments.seed(seed), arguments.whole("count", count, 1) if count else None
        return protocol.evaluate(self._engine, chosen, folder, task, seed, count, embed)

    def _composition(
        self, task: str, sampler: Sampler | str | None, seed: int, controls: Controls, loud: bool
    ) -> Composition:
        def announce(_: int, summary: str) -> None:
            if loud:
                tqdm.write(f"Following {summary}")

        chosen = self.sampler(sampler, task)
        return Composition(self._engine, chosen, arguments.seed(seed), controls, announce)


def load(
    checkpoint: Folder | Sequence[Folder] | None = None,
    stems: str | Sequence[str] | None = None,
    *,
    network: nn.Module | None = None,
) -> Model:
    """Opens a checkpoint, a workdir, an exported file or "hf://OWNER/NAME".

    ISDM may be a list, with one of those for each stem. "bundled", the default, is the song model.
    "cascade", "cascade-isdm" and "cascade-mixture" are the paper's three priors, trained on one
    synthetic band. "mini", "mini-isdm" and "mini-mixture" are the same with the paper's U-Net.
    `stems` is "all", the "band" that makes new music by default, or the names of some, and then the
    rest are summed as "other".
    `network` is your own, if you gave one to `train`: a checkpoint holds only its weights.
    """
    specs: Any = [checkpoint] if isinstance(checkpoint, str | os.PathLike) else checkpoint or []
    checkpoints = loading.find_checkpoints(specs)
    return Model(loading.load_engine(checkpoints, network).choosing(stems))


def _song(
    stems: Mapping[str, Sound], rate: int | None
) -> tuple[dict[str, decode.Block], int, bool]:
    """Stems of one shape, their rate, and whether all of them came as [time]."""
    clips = arguments.clips("stems", stems, rate)
    rate = max((clip.rate for clip in clips.values()), default=0)
    return arguments.aligned(clips, rate), rate, all(clip.flat for clip in clips.values())
