"""Samplers compared on the same clips: quality, network evaluations and time."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from msdm_jax.audio import decode, stream
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.diffusion.steps import STEPS
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import data, sisdr
from msdm_jax.evaluation.stopwatch import stopwatch
from msdm_jax.inference.batches import Chunk, DivergenceError, observe, sample_all
from msdm_jax.model import Model
from msdm_jax.progress import progress_bar

Entry = tuple[str, Sampler]


def benchmark(
    model: Model,
    songs: Sequence[Mapping[str, ArrayLike]],
    samplers: Mapping[str, Sampler | str],
    seed: int = 0,
) -> list[dict[str, Any]]:
    """A row for each sampler or preset. `songs` are true mono stems at the model's rate."""
    clips = data.clips_of(songs, model.denoiser.stems, model.chunk)
    chosen = {name: model.sampler(choice) for name, choice in samplers.items()}
    return [measure(model, clips, name, sampler, seed) for name, sampler in chosen.items()]


def measure(
    model: Model, clips: Sequence[Chunk], name: str, sampler: Sampler, seed: int, batch: int = 0
) -> dict[str, Any]:
    """Score the sampler's own output, before any correction that makes stems sum to the mixture."""
    stems, rate, chunks, gains = model.denoiser.stems, model.sample_rate, [], []
    nothing = np.zeros((len(stems), model.chunk), np.float32), [False] * len(stems)
    for number, clip in enumerate(clips):
        mixture = clip.sum(axis=0)
        gain = stream.measure([mixture], rate).gain_to(model.level) if model.level else 1
        gains.append(np.float32(gain))
        mixture = decode.fit(mixture * gains[-1], model.chunk)
        chunks.append(((seed, 0, number), observe(*nothing, mixture)))
    if not any(len(sisdr.score_windows(clip, clip, rate).seconds) for clip in clips):
        raise MsdmError("nothing to score: no clip has two stems sounding at once")

    try:
        with stopwatch() as times, progress_bar(name) as progress:
            estimates = sample_all(model.denoiser, chunks, sampler, progress, batch)
    except DivergenceError:
        estimates = []
    seconds = times.running / len(clips) if estimates else math.nan

    scores = {"active": math.nan, "paper": math.nan, **dict.fromkeys(stems, math.nan)}
    if estimates:
        windows = [
            sisdr.score_windows(estimate[:, : clip.shape[1]] / gain, clip, rate)
            for estimate, clip, gain in zip(estimates, clips, gains, strict=True)
        ]
        summary = sisdr.summarise(windows, stems)
        scores |= {kind: values["all"] for kind, values in summary.items()}
        scores |= {stem: summary["active"][stem] for stem in stems}
    return {
        "sampler": name,
        "evaluations": sampler.evaluations(),
        "churn": sampler.churn,
        **scores,
        "seconds": seconds,
        "compile_seconds": times.compiling,
        "note": "" if estimates else "diverged",
    }


def suite(name: str, model: Model) -> list[Entry]:
    """The samplers of "speed", or of the paper's separation "table" or hyperparameter "grid"."""
    dirac, gaussian = (model.sampler(kind) for kind in ("paper", "gaussian"))
    replace, independent = dataclasses.replace, model.denoiser.independent
    if name == "table":
        return [
            (f"{'ISDM' if independent else 'MSDM'} {kind}{note}", replace(base, corrections=passes))
            for kind, base in (("Dirac", dirac), ("Gaussian", gaussian))
            for passes, note in enumerate(("", " (correction)"))
        ]
    if name == "grid":
        columns = [
            (f"Dirac, {stem}", replace(dirac, constrained=stem)) for stem in model.denoiser.stems
        ]
        widths = (0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
        columns += [(f"Gaussian, {gamma:g}", replace(gaussian, gamma=gamma)) for gamma in widths]
        churns = (0.0, 1.0, 20.0, 40.0, 60.0) if independent else (0.0, 1.0, 20.0, 40.0)
        return [(label, replace(base, churn=churn)) for label, base in columns for churn in churns]

    fast = model.sampler("momentum")
    entries = [("paper Dirac", replace(dirac, steps=steps)) for steps in (5, 15, 150)]
    for step in STEPS:
        entries += [(f"projected {step}", replace(fast, step=step, steps=n)) for n in (5, 15, 30)]
    if model.denoiser.aware:
        learned = model.sampler("learned")
        entries += [("learned", replace(learned, steps=steps)) for steps in (1, 5, 15, 30)]
    return entries
