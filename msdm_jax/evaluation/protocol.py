"""From a folder of tracks to a model's figures, as `Model.evaluate` returns them."""

import warnings
from pathlib import Path
from typing import Any

from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import data, generation
from msdm_jax.evaluation.embeddings import Embed
from msdm_jax.evaluation.journal import Journal
from msdm_jax.evaluation.separation import Scoring
from msdm_jax.inference.engine import Engine


def evaluate(
    engine: Engine,
    sampler: Sampler,
    folder: Path,
    task: str,
    seed: int = 0,
    count: int | None = None,
    embed: Embed | None = None,
) -> dict[str, Any]:
    if embed is not None and (task == "separate" or not callable(embed)):
        raise MsdmError("embed: must be a function (audio, rate), to generate or accompany with")
    engine = engine if task == "separate" else engine.for_making()
    stems, rate = engine.stems, engine.sample_rate
    tracks = data.tracks_to_score(folder, stems, engine.config.data.split)
    if task == "separate":
        scoring = Scoring(tracks, stems, rate, count, warn=warnings.warn)
        return scoring.of_model(engine, sampler, seed).figures
    clips = data.random_clips(tracks, stems, rate, engine.chunk, count or generation.CLIPS, seed)
    reference = generation.Reference(clips, rate, embed=embed)
    sets = reference.made_by(engine, sampler, task, seed, Journal())
    return reference.figures(sets, warnings.warn, stems)
