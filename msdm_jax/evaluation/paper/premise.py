"""The paper's premise: that a joint model of the stems knows which of them belong together.

A group is one clip from each of as many songs as there are stems. Its stems are dealt out again, so
that each new clip takes each stem from another song. Both sets hold the very same stems, so a model
of each stem by itself, as ISDM is, must find them equally likely.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from msdm_jax.audio import arrays
from msdm_jax.devices import parallel
from msdm_jax.diffusion.likelihood import log_likelihood
from msdm_jax.diffusion.traced import Traced
from msdm_jax.evaluation import fingerprints
from msdm_jax.evaluation.journal import in_batches
from msdm_jax.evaluation.paper.study import ISDM, MSDM, Study
from msdm_jax.evaluation.paper.tables import Cells, Table, mean_cell

Groups = Float[np.ndarray, "group clip stem time"]

GAIN = "together minus shuffled"
_MORE_CLIPS = 2  # times the clips to separate
# The models saw little noise beyond these levels.
_ODE: dict[str, Any] = dict(steps=16, sigma_min=0.002, sigma_max=20.0)


class _Job(NamedTuple):
    """The place of one clip in an array of [set, group, clip]."""

    set: int  # 0 for stems that belong together, and 1 for shuffled ones
    group: int
    clip: int


def table(study: Study) -> Table:
    """Returns each model's log-likelihood of real clips, and of the same stems shuffled."""
    size = len(study.stems)
    chunk = study.engines[study.main].chunk
    groups = _draw_groups(study, size, chunk)
    rows: dict[str, Cells] = {}
    for model in (MSDM, ISDM):
        if len(groups) == 0:
            rows[model] = {GAIN: f"needs {size} tracks"}
        elif model not in study.engines:
            rows[model] = {GAIN: f"no {model} model"}
        else:
            sets = np.stack([groups, shuffled(groups)])
            nats = _likelihoods(study, model, sets).mean(axis=2)
            together, apart = nats * study.rate / chunk
            columns = {"together": together, "shuffled": apart, GAIN: together - apart}
            rows[model] = {name: mean_cell(values) for name, values in columns.items()}
    caption = (
        f"Log-likelihood in nats for each second of audio, over {len(groups)} groups of {size}"
        " clips: of stems that belong together, and of the same stems shuffled across a group's"
        " songs."
    )
    return Table("premise", "Stems that belong together", caption, "model", rows)


def shuffled(groups: Groups) -> Groups:
    """Deals out each group's stems again, so that no two of one song stay together."""
    stems = range(groups.shape[2])
    return np.stack([np.roll(groups[:, :, stem], stem, axis=1) for stem in stems], axis=2)


def _draw_groups(study: Study, size: int, chunk: int) -> Groups:
    """Returns groups of `size` clips from different songs, or none if there are too few songs."""
    clips = []
    if len(study.tracks) >= size:
        clips = study.draw(max(size, _MORE_CLIPS * study.count))
    count = len(clips) // size
    groups = []
    for first in range(count):
        # Clips come song by song, so those that lie a `count` apart are of different songs.
        members = clips[first::count][:size]
        groups.append([arrays.fit(clip, chunk) for clip in members])
    return np.array(groups)


def _likelihoods(study: Study, model: str, sets: np.ndarray) -> Float[np.ndarray, "set group clip"]:
    engine = study.engines[model]
    seed = np.uint32(study.seed)
    log_likelihoods = parallel.map_examples(_log_likelihood)

    def compute(jobs: list[_Job]) -> Iterator[tuple[_Job, dict[str, float]]]:
        # Each device takes one clip at a time, since a backward pass needs much memory.
        for batch in in_batches(jobs, len(parallel.devices())):
            group_numbers = np.array([job.group for job in batch])
            clips = np.stack([sets[job] for job in batch])
            shared = (Traced.of(engine.denoiser), seed)
            nats = log_likelihoods(shared, parallel.scatter((group_numbers, clips)))
            for job, value in zip(batch, parallel.gather(nats, len(batch)), strict=True):
                yield job, {"nats": value}

    shape = sets.shape[:3]
    jobs = [_Job(*index) for index in np.ndindex(shape)]
    inputs = {job: (job.group, sets[job]) for job in jobs}
    journal = fingerprints.journal_of(
        study.journal, engine, engine.sampler("generate", "paper"), "likely"
    )
    results = journal.about(study.seed, _ODE).run(inputs, compute, f"{model}, likelihoods")
    return np.reshape([float(result["nats"]) for result in results.values()], shape)


def _log_likelihood(shared: Any, example: Any) -> Any:
    """Returns one clip's nats. A group shares its random probes, so that their noise cancels."""
    prior, seed = shared
    group, x = example
    key = jax.random.fold_in(jax.random.key(seed), group)
    return log_likelihood(key, prior, x, **_ODE)
