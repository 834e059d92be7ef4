"""The evaluation of a model on tracks, which `--mode=evaluate` and `Model.evaluate` both run."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from msdm_jax.config import MIXTURE
from msdm_jax.datasets.tracks import Recording
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import data, generation
from msdm_jax.evaluation.embeddings import Embed
from msdm_jax.evaluation.journal import Journal
from msdm_jax.evaluation.separation import Scores, Scoring
from msdm_jax.inference.engine import Engine


@dataclasses.dataclass(frozen=True)
class Options:
    """How an evaluation is run. The defaults are those of `Model.evaluate`."""

    seed: int = 0
    count: int | None = None  # of tracks to separate, or of clips to generate
    journal: Journal = dataclasses.field(default_factory=Journal)
    warn: Callable[[str], object] = warnings.warn

    # For separation. `Scoring` describes the last three.
    shifts: int = 1
    whole_chunks: bool = False
    keeps_audio: bool = False
    on_error: Callable[[Exception], object] | None = None

    # For generation and accompaniment.
    vggish: Path | None = None
    embed: Embed | None = None

    def scoring(
        self, tracks: Sequence[Recording], stems: Sequence[str], rate: int, channels: int = 1
    ) -> Scoring:
        """Returns what scores a separator on the mixtures of these stems."""
        return Scoring(
            tracks,
            stems,
            rate,
            channels,
            count=self.count,
            whole_chunks=self.whole_chunks,
            journal=self.journal,
            keeps_audio=self.keeps_audio,
            on_error=self.on_error,
            warn=self.warn,
        )

    def reference(
        self,
        tracks: Sequence[Recording],
        stems: Sequence[str],
        rate: int,
        length: int,
        channels: int = 1,
    ) -> generation.Reference:
        """Returns the real clips that generated music is measured against."""
        count = self.count or generation.CLIPS
        clips = data.random_clips(tracks, stems, rate, length, count, self.seed, channels)
        return generation.Reference(clips, rate, self.vggish, self.embed, channels)


@dataclasses.dataclass(frozen=True)
class ModelEvaluation:
    """A model that is ready to be scored on one task."""

    engine: Engine
    sampler: Sampler
    task: str
    stems: tuple[str, ...]  # the true stems that make up each mixture

    @classmethod
    def of(
        cls, engine: Engine, sampler: Sampler, task: str, stems: Sequence[str] = ()
    ) -> "ModelEvaluation":
        """Chooses the true stems that make up each mixture.

        They are the model's own, unless the user asks for other `stems`. A model of mixtures has
        none, so it takes those of the dataset that it learnt from.
        """
        if not stems and engine.stems == (MIXTURE,):
            stems = engine.config.data.stems
        if not stems or tuple(stems) == engine.denoiser.learnt:
            if task != "separate":
                engine = engine.for_making()
            return cls(engine, sampler, task, engine.stems)
        if task == "accompany":
            raise MsdmError(f"data.stems: to accompany, they must be the model's {engine.stems}")
        return cls(engine, sampler, task, tuple(stems))

    def separation_scores(self, tracks: Sequence[Recording], options: Options) -> Scores:
        """Separates each track's mixture, and returns SI-SDRi and SDR."""
        scoring = options.scoring(tracks, self.stems, self.engine.sample_rate, self.engine.channels)
        return scoring.of_model(self.engine, self.sampler, options.seed, options.shifts)

    def generation_figures(self, tracks: Sequence[Recording], options: Options) -> dict[str, Any]:
        """Generates or accompanies clips, and returns their distances and their coherence."""
        engine = self.engine
        reference = options.reference(
            tracks, self.stems, engine.sample_rate, engine.chunk, engine.channels
        )
        sets = reference.made_by(engine, self.sampler, self.task, options.seed, options.journal)
        # Coherence compares stem with stem, so the model must make the very stems of the clips.
        coherence_stems = self.stems if self.stems == engine.stems else ()
        return reference.figures(sets, options.warn, coherence_stems)


def evaluate(
    engine: Engine,
    sampler: Sampler,
    folder: Path,
    task: str,
    seed: int = 0,
    count: int | None = None,
    embed: Embed | None = None,
) -> dict[str, Any]:
    """Returns the figures that `--mode=evaluate` writes as JSON, for a folder of tracks."""
    if embed is not None and (task == "separate" or not callable(embed)):
        raise MsdmError("embed: must be a function (audio, rate), to generate or accompany with")
    evaluation = ModelEvaluation.of(engine, sampler, task)
    tracks = data.tracks_to_score(folder, evaluation.stems, engine.config.data.split)
    options = Options(seed=seed, count=count, embed=embed, warn=warnings.warn)
    if task == "separate":
        return evaluation.separation_scores(tracks, options).figures
    return evaluation.generation_figures(tracks, options)
