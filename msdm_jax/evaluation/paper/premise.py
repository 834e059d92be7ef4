"""The paper's premise: that a joint model of the stems knows which of them belong together.

A group is one clip from each of as many songs as there are stems. Its stems are dealt out again, so
that each new clip takes each stem from another song. Both sets hold the very same stems, so a model
of each stem by itself, as ISDM is, must find them equally likely.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from msdm_jax.audio import decode
from msdm_jax.devices import parallel
from msdm_jax.diffusion.likelihood import log_likelihood
from msdm_jax.diffusion.traced import Traced
from msdm_jax.evaluation import fingerprints, intervals
from msdm_jax.evaluation.journal import in_batches
from msdm_jax.evaluation.paper.study import ISDM, MSDM, Study
from msdm_jax.evaluation.paper.tables import Cells, Table

Groups = Float[np.ndarray, "group clip stem time"]

GAIN = "together less shuffled"
_MORE_CLIPS = 2  # times the clips to separate
# The models saw little noise beyond these levels.
_ODE: dict[str, Any] = dict(steps=16, sigma_min=0.002, sigma_max=20.0)


def table(study: Study) -> Table:
    size, chunk = len(study.stems), study.engines[study.main].chunk
    # Clips come song by song, so those that lie a `count` apart are of different songs.
    clips = study.draw(max(size, _MORE_CLIPS * study.count)) if len(study.tracks) >= size else []
    count = len(clips) // size
    real = np.array([[decode.fit(c, chunk) for c in clips[n::count][:size]] for n in range(count)])
    rows: dict[str, Cells] = {}
    for model in MSDM, ISDM:
        if model not in study.engines or not count:
            rows[model] = {GAIN: f"no {model} model" if count else f"needs {size} tracks"}
            continue
        nats = _likelihoods(study, model, np.stack([real, shuffled(real)])).mean(axis=2)
        together, apart = nats * study.rate / chunk
        columns = {"together": together, "shuffled": apart, GAIN: together - apart}
        rows[model] = {name: intervals.mean(values) for name, values in columns.items()}
    caption = (
        f"Log-likelihood in nats for each second of audio, over {count} groups of {size} clips: of"
        " stems that belong together, and of the same stems shuffled across a group's songs."
    )
    return Table("premise", "Stems that belong together", caption, "model", rows)


def shuffled(groups: Groups) -> Groups:
    return np.stack([np.roll(groups[:, :, n], n, axis=1) for n in range(groups.shape[2])], axis=2)


def _likelihoods(study: Study, model: str, sets: np.ndarray) -> Float[np.ndarray, "set group clip"]:
    engine, seed, mapped = study.engines[model], np.uint32(study.seed), parallel.map_examples(_nats)

    def compute(jobs: list[tuple[int, ...]]) -> Iterator[tuple[Any, dict[str, float]]]:
        for batch in in_batches(jobs, len(parallel.devices())):  # A backward pass needs room.
            examples = np.array([job[1] for job in batch]), np.stack([sets[job] for job in batch])
            nats = mapped((Traced.of(engine.denoiser), seed), parallel.scatter(examples))
            values = parallel.gather(nats, len(batch))
            yield from ((job, {"nats": value}) for job, value in zip(batch, values, strict=True))

    jobs = {job: (job[1], sets[job]) for job in np.ndindex(sets.shape[:3])}
    journal = fingerprints.journal_of(study.journal, engine, engine.sampler("generate"), "likely")
    results = journal.about(study.seed, _ODE).run(jobs, compute, f"{model}, likelihoods")
    return np.reshape([float(result["nats"]) for result in results.values()], sets.shape[:3])


def _nats(shared: Any, example: Any) -> Any:
    """A group shares its random probes, so that their noise cancels in the difference."""
    (prior, seed), (group, x) = shared, example
    return log_likelihood(jax.random.fold_in(jax.random.key(seed), group), prior, x, **_ODE)
