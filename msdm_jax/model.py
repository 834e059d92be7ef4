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

from msdm_jax.audio import arrays
from msdm_jax.config import TASKS
from msdm_jax.datasets.conditions import Vector
from msdm_jax.devices import parallel
from msdm_jax.diffusion.observation import Scalar, Stems
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError, whole_number
from msdm_jax.evaluation import protocol
from msdm_jax.evaluation.embeddings import Embed
from msdm_jax.families.family import Controls
from msdm_jax.inference import arguments, editing, loading, pytorch_prior
from msdm_jax.inference.arguments import Sound
from msdm_jax.inference.batches import denoise_all
from msdm_jax.inference.composition import Composition
from msdm_jax.inference.denoiser import TrainedDenoiser
from msdm_jax.inference.draws import MOST_DRAWS, check_draws, fair_preset
from msdm_jax.inference.engine import Engine
from msdm_jax.inference.jobs import job_for, separate_whole
from msdm_jax.inference.restoration import planning
from msdm_jax.inference.restoration.damage import Operator
from msdm_jax.inference.separation import check_shifts
from msdm_jax.progress import progress_bar
from msdm_jax.storage import paths

Audio = Float[np.ndarray, "*channel time"]
Folder = str | os.PathLike[str]


class Model:
    """A trained model. Get one from `load`, or from `Model.of`.

    Audio is an array of [time] or [channel, time] at `sample_rate`, or the path of a file. Integer
    samples are scaled from their type's range, and results are float32. `sampler` is a `Sampler`
    or a preset's name; by default it is the one in the checkpoint's config.

    Example:
        model = msdm_jax.load()
        song, rate = msdm_jax.example()
        stems = model.separate(sum(song.values()), rate)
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
        """Returns a model of any denoiser in JAX or in PyTorch. Its samplers are the paper's.

        Args:
            denoise: D(x, sigma), which takes and returns [stem, chunk]. A `torch.nn.Module` gets
                x of [batch, stem, chunk] and sigma of [batch], and is put in evaluation mode.
            stems: The name of each row of x.
            sample_rate: The rate that the denoiser works at, in Hz.
            chunk: How many samples it takes at a time.
            level: The RMS that mixtures are brought to for it. With None, they are left as given.

        Example:
            Model.of(lambda x, sigma: x / (1 + 100 * sigma**2), ["bass", "drums"], 8000, 1024)
        """
        if not callable(denoise):
            raise MsdmError(f"denoise: must be a function (x, sigma), not {denoise!r:.60}")
        if isinstance(stems, str) or not all(isinstance(stem, str) for stem in stems):
            raise MsdmError(f"stems: must be a list of names, not {stems!r:.60}")
        if level is not None and not 0 < level < np.inf:
            raise MsdmError(f"level: must be a positive RMS, or None, not {level}")
        sample_rate = whole_number("sample_rate", sample_rate, 1)
        chunk = whole_number("chunk", chunk, 16)
        if pytorch_prior.is_torch_module(denoise):
            denoise = pytorch_prior.as_prior(denoise, (len(stems), chunk))
        return cls(loading.engine_of(denoise, stems, sample_rate, chunk, level))

    @property
    def stems(self) -> tuple[str, ...]:
        """The names of the stems that `separate` returns."""
        return tuple(self._engine.outputs)

    @property
    def sample_rate(self) -> int:
        """The rate that the denoiser works at, in Hz."""
        return self._engine.sample_rate

    @property
    def channels(self) -> int:
        """1 for a mono model, and 2 for a stereo one."""
        return self._engine.channels

    @property
    def denoiser(self) -> TrainedDenoiser:
        """The prior D(x, sigma), as a JAX pytree. x is [stem, time], with a row for each `.stems`.

        In stereo, a row holds the left channel and then the right, so that every sampler runs on it
        unchanged. For a conditional model, `model.denoiser.conditioned(vector)` is the prior under
        that condition.

        Example:
            x = jnp.zeros((len(model.denoiser.stems), model.chunk))
            model.denoiser(x, 0.1)
        """
        return self._engine.denoiser

    @property
    def level(self) -> float | None:
        """The RMS that mixtures are brought to for the denoiser, or None if they are left alone."""
        return self._engine.level

    @property
    def chunk(self) -> int:
        """The number of samples that the denoiser gets at a time, in each channel."""
        return self._engine.chunk

    def sampler(self, preset: Sampler | str | None = None, task: str = "separate") -> Sampler:
        """Returns the `Sampler` that this model would use for a task.

        Args:
            preset: A preset's name, which is given this model's form, or a `Sampler`. With None,
                it is the sampler in the model's config.
            task: "separate", "generate", "accompany" or "edit".

        Example:
            model.sampler("fast", "generate").steps
        """
        parallel.check_not_forked()  # Every task begins here.
        return self._engine.sampler(task, preset)

    def fill(self, audio: arrays.Block, length: int) -> arrays.Block:
        """Pads a short clip, as `separate` pads a short chunk for this model.

        Args:
            audio: [row, time].
            length: The number of samples to bring it to.

        Returns:
            [row, length].

        Example:
            model.fill(np.ones((1, 100), np.float32), model.chunk)
        """
        return self._engine.family.fill(audio, length)

    def separate(
        self,
        audio: Sound,
        sample_rate: int | None = None,
        seed: int = 0,
        *,
        known: Mapping[str, Sound] | None = None,
        condition: Vector | None = None,
        sampler: Sampler | str | None = None,
        shifts: int = 1,
        draws: int | None = None,
        progress: bool = True,
    ) -> dict[str, Audio]:
        """Separates a mixture into stems that sum to it.

        Args:
            audio: The mixture, as [time], [channel, time] or the path of a file.
            sample_rate: The rate of the arrays, in Hz. A file is resampled to it, if it is given.
            seed: Chooses the sampler's noise.
            known: Stems that you have already, by name. They guide the rest, and are kept.
            condition: A vector or a .npy file, for a model that was trained with conditions.
            sampler: A `Sampler` or a preset's name. By default it is the config's.
            shifts: How many separations to average, each at another pitch.
            draws: How many samples of the posterior to return, to show how sure it is. By default
                they come from a sampler whose spread is fair, and not from the config's.
            progress: Whether to show a progress bar.

        Returns:
            The stems by name, each shaped like `audio`. With `draws`, a first axis counts those.

        Example:
            song, rate = msdm_jax.example()
            stems = model.separate(sum(song.values()), rate, known={"bass": song["bass"]})
        """
        seed = arguments.seed(seed)
        mixture, rate, flat = arguments.clip("audio", audio, sample_rate)
        known_clips = arguments.clips("known", {} if known is None else known, rate)
        for stem, clip in known_clips.items():
            misfit = arrays.misfit(clip.block.shape[1] / rate, mixture.shape[1] / rate)
            if misfit:
                warnings.warn(f"the known {stem} {misfit}", stacklevel=2)
        known_stems = arguments.aligned(known_clips, rate, mixture.shape)
        if draws is not None:
            draws = whole_number("draws", draws, 1, MOST_DRAWS)
            sampler = sampler or fair_preset(self._engine)
        sampler = self.sampler(sampler)
        check_draws(draws or 1, sampler, check_shifts(shifts))
        engine = self._engine.conditioned(condition)
        for warning in engine.separation_warnings(sampler):
            warnings.warn(warning, stacklevel=2)

        with progress_bar("separating", progress) as report:
            job = job_for(
                engine, sampler, seed, mixture, rate, known_stems, shifts, report, draws or 1
            )
            stems = separate_whole(job)
        if flat:
            stems = stems[:, 0]
        if draws:
            stems = stems.reshape(draws, len(self.stems), *stems.shape[1:]).swapaxes(0, 1)
        return dict(zip(self.stems, stems, strict=True))

    def restore(
        self,
        audio: Sound,
        sample_rate: int | None = None,
        seed: int = 0,
        *,
        task: str | None = None,
        forward: Operator | None = None,
        noise: float = 0.0,
        condition: Vector | None = None,
        progress: bool = True,
    ) -> dict[str, Audio]:
        """Restores a damaged mixture, and returns stems that sum to the restored one.

        Give either a `task` or a `forward`. A task finds its own thresholds or cut-off, keeps what
        was heard, and refuses audio on which the model fails a trial.

        Args:
            audio: What was heard, as [time], [channel, time] or the path of a file.
            sample_rate: The rate of the array, in Hz. A file is resampled to it, if it is given.
            seed: Chooses the sampler's noise.
            task: "declipping" or "bandwidth".
            forward: A JAX function that turns the clean mixture into what was heard. It takes and
                returns one whole channel, as [time], at the audio's rate and level.
            noise: The standard deviation of any white noise that was added after `forward`.
            condition: As for `separate`.
            progress: Whether to show a progress bar.

        Returns:
            The stems by name, each shaped like `audio`. Only "bandwidth" changes the rate: audio
            that is below `Model.sample_rate` comes back at that rate.

        Example:
            song, rate = msdm_jax.example()
            loud = np.clip(sum(song.values())[:rate], -0.1, 0.1)
            restored = sum(model.restore(loud, rate, task="declipping").values())
        """
        parallel.check_not_forked()
        if (task is None) == (forward is None):
            raise MsdmError('restore: give either forward, or task="declipping" or "bandwidth"')
        if not isinstance(noise, int | float | np.number) or not 0 <= noise < np.inf:
            raise MsdmError(f"noise: must be one finite number, of 0 or more, not {noise!r:.60}")
        if noise and forward is None:
            raise MsdmError("noise: goes with forward, since a task keeps what was heard")
        seed = arguments.seed(seed)
        heard, rate, flat = arguments.clip("audio", audio, sample_rate)
        engine = self._engine.conditioned(condition)

        with progress_bar("restoring", progress) as report:
            if forward is None:
                job, _ = planning.plan_task(engine, str(task), lambda: [heard], rate, seed, report)
            else:
                job = planning.custom_job(engine, forward, noise, heard, rate, seed, report)
            stems = separate_whole(job)
        return dict(zip(self.stems, stems[:, 0] if flat else stems, strict=True))

    def generate(
        self,
        seconds: float = 12,
        seed: int = 0,
        *,
        tempo: float | None = None,
        chords: str | Sequence[str] | None = None,
        meter: int | None = None,
        condition: Vector | None = None,
        sampler: Sampler | str | None = None,
        progress: bool = True,
    ) -> dict[str, Audio]:
        """Generates the stems of a new song. Only a song model takes a tempo, chords or a meter.

        Args:
            seconds: The song's length.
            seed: Chooses the song.
            tempo: In beats a minute.
            chords: Such as "Am F C G". Each lasts a bar.
            meter: The beats in a bar.
            condition: A vector or a .npy file, for a model that was trained with conditions. A
                sampler's `guidance` above 1 follows it more strongly.
            sampler: A `Sampler` or a preset's name. By default it is the config's.
            progress: Whether to show a progress bar, and what the song follows.

        Returns:
            The stems by name, at `Model.sample_rate`. Each is [time], or in stereo [2, time].

        Example:
            song = model.generate(seconds=4, seed=1)
        """
        controls = dict(tempo=tempo, chords=chords, meter=meter)
        composition = self._composition("generate", sampler, seed, controls, condition, progress)
        with progress_bar("generating", progress) as report:
            (song,) = composition.generate([0], seconds, report)
        return {stem: audio[0] if self.channels == 1 else audio for stem, audio in song.items()}

    def accompany(
        self,
        stems: Mapping[str, Sound],
        sample_rate: int | None = None,
        seed: int = 0,
        *,
        tempo: float | None = None,
        chords: str | Sequence[str] | None = None,
        meter: int | None = None,
        condition: Vector | None = None,
        sampler: Sampler | str | None = None,
        progress: bool = True,
    ) -> dict[str, Audio]:
        """Generates stems to go with the given ones. The paper calls this partial generation.

        Args:
            stems: Some of the model's stems by name, each as [time], [channel, time] or a path.
            sample_rate: The rate of the arrays, in Hz. Files are resampled to it, if it is given.
            seed: Chooses the new stems.
            tempo: As for `generate`.
            chords: As for `generate`.
            meter: As for `generate`.
            condition: As for `generate`.
            sampler: A `Sampler` or a preset's name. By default it is the config's.
            progress: Whether to show a progress bar, and what the song follows.

        Returns:
            The given stems, untouched but for padding to one length, and new ones of their shape.

        Example:
            song, rate = msdm_jax.example()
            band = model.accompany({"drums": song["drums"]}, rate)
        """
        given, rate, flat = arguments.song("stems", stems, sample_rate)
        controls = dict(tempo=tempo, chords=chords, meter=meter)
        composition = self._composition("accompany", sampler, seed, controls, condition, progress)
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
        condition: Vector | None = None,
        sampler: Sampler | str | None = None,
        progress: bool = True,
    ) -> dict[str, Audio]:
        """Makes spans of a song anew (inpainting), or continues it.

        Args:
            stems: The song's stems by name, each as [time], [channel, time] or a path.
            sample_rate: The rate of the arrays, in Hz. Files are resampled to it, if it is given.
            seed: Chooses the new audio.
            redo: For each stem to change, `(start, end)` in seconds, or a list of those. An end
                of None is the end of the song.
            seconds: The length of the result. The song is continued until it lasts this long.
            tempo: As for `generate`.
            chords: As for `generate`.
            meter: As for `generate`.
            condition: As for `generate`.
            sampler: A `Sampler` or a preset's name. By default it is the config's.
            progress: Whether to show a progress bar, and what the song follows.

        Returns:
            The stems by name. Every sample outside the spans comes back untouched. A stem that is
            neither given nor redone is taken to be silent, and is not returned.

        Example:
            song, rate = msdm_jax.example()
            edited = model.edit(song, rate, redo={"guitar": (2.0, 4.0)})
        """
        given, rate, flat = arguments.song("stems", stems, sample_rate)
        controls = dict(tempo=tempo, chords=chords, meter=meter)
        composition = self._composition("edit", sampler, seed, controls, condition, progress)
        length = max((audio.shape[1] for audio in given.values()), default=0)
        edit = editing.Edit(composition, list(given), rate, length, redo or {}, seconds)
        with progress_bar("editing", progress) as report:
            original = np.stack(list(given.values()))
            song = np.concatenate(list(edit.run([original], report)), axis=-1)
        return dict(zip(edit.names, song[:, 0] if flat else song, strict=True))

    def denoise(
        self, x: ArrayLike, sigma: ArrayLike, *, condition: Vector | None = None
    ) -> Float[np.ndarray, "batch stem *channel time"]:
        """Applies the prior D(x, sigma) to a NumPy batch.

        Args:
            x: The noisy stems, as [batch, stem, time], or in stereo [batch, stem, 2, time].
            sigma: The noise level, as one number or [batch]. It may be [batch, stem] for ISDM, and
                for a model that was trained with `loss.independent_share`, such as "cascade".
            condition: As for `generate`.

        Returns:
            The estimate of the clean stems, shaped like x.

        Example:
            x = np.random.normal(0, 0.1, (2, len(model.denoiser.stems), model.chunk))
            model.denoise(x, sigma=0.1)
        """
        x = np.asarray(x, np.float32)
        sigma = np.asarray(sigma, np.float32)
        rows = len(self.denoiser.stems)
        channels = [] if self.channels == 1 else [self.channels]
        shapes = [(rows, *channels), (len(self.denoiser.band), *channels)]
        if x.shape[1:-1] not in shapes or not x.size:
            wanted = ", ".join(map(str, shapes[0]))
            raise MsdmError(f"x: must be [batch, {wanted}, time], not {list(x.shape)}")
        if sigma.shape not in ((), x.shape[:1], x.shape[:2]) or not (sigma > 0).all():
            raise MsdmError(
                f"sigma: must be one positive number, or {len(x)} of them, or {list(x.shape[:2])}"
            )
        denoiser = self._engine.conditioned(condition).denoiser
        sigmas = np.broadcast_to(sigma, sigma.shape or len(x))
        return denoise_all(denoiser, x.reshape(*x.shape[:2], -1), sigmas).reshape(x.shape)

    def evaluate(
        self,
        tracks: Folder,
        task: str = "separate",
        seed: int = 0,
        *,
        sampler: Sampler | str | None = None,
        count: int | None = None,
        embed: Embed | None = None,
        condition: Vector | None = None,
    ) -> dict[str, Any]:
        """Scores the model on tracks with true stems.

        Args:
            tracks: A folder that holds a folder of stems for each track.
            task: "separate", "generate" or "accompany".
            seed: Chooses the sampler's noise.
            sampler: A `Sampler` or a preset's name. By default it is the config's.
            count: How many tracks to separate, or clips to make, as with `--count`.
            embed: A function `(audio, rate) -> [frame, feature]`, through which new music is
                compared with the tracks.
            condition: One condition for all. Without it, each track is separated under its own,
                and new music is made under none.

        Returns:
            What `--mode=evaluate` writes as JSON.

        Example:
            from msdm_jax import bundled

            scores = msdm_jax.load("mini").evaluate(bundled.MINI_SONGS, count=1)
        """
        if task not in TASKS:
            raise MsdmError(f"no task {task!r} to evaluate; choose from {', '.join(TASKS)}")
        folder = paths.local(tracks, "tracks")
        sampler = self.sampler(sampler, task)
        seed = arguments.seed(seed)
        count = whole_number("count", count, 1) if count else None
        engine = self._engine.conditioned(condition)
        return protocol.evaluate(engine, sampler, folder, task, seed, count, embed)

    def _composition(
        self,
        task: str,
        sampler: Sampler | str | None,
        seed: int,
        controls: Controls,
        condition: Vector | None,
        verbose: bool,
    ) -> Composition:
        def announce(_: int, summary: str) -> None:
            if verbose:
                tqdm.write(f"Following {summary}")

        sampler = self.sampler(sampler, task)
        engine = self._engine.conditioned(condition)
        return Composition(engine, sampler, arguments.seed(seed), controls, announce)


def load(
    checkpoint: Folder | Sequence[Folder] | None = None,
    stems: str | Sequence[str] | None = None,
    *,
    network: nn.Module | None = None,
) -> Model:
    """Returns a `Model`: a shipped one, one that you trained or imported, or a shared one.

    Args:
        checkpoint: A checkpoint, a workdir, an exported file, "hf://OWNER/NAME", or a shipped
            model's name. ISDM may be a list, with one of those for each stem. "bundled", the
            default, is the song model. "cascade", "cascade-isdm" and "cascade-mixture" are the
            paper's three priors, trained on one synthetic band. "mini", "mini-isdm" and
            "mini-mixture" are the same with the paper's U-Net.
        stems: "all", the "band" that makes new music by default, or the names of some stems. The
            rest are then summed as "other".
        network: Your own Flax module, if you gave one to `train`. A checkpoint holds only weights.

    Example:
        model = msdm_jax.load("bundled", stems=["vocals", "drums"])
    """
    specs: Any = [checkpoint] if isinstance(checkpoint, str | os.PathLike) else checkpoint or []
    checkpoints = loading.find_checkpoints(specs)
    return Model(loading.load_engine(checkpoints, network).choosing(stems))
