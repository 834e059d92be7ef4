"""Many streams in one batch."""

import numpy as np
import pytest

import msdm_jax
from msdm_jax import MsdmError
from msdm_jax.inference import batches
from msdm_jax.inference.jobs import job_for, separate_all, separate_whole

pytestmark = pytest.mark.usefixtures("quick_compiles")

RATE, SAMPLER = 8000, msdm_jax.Sampler(steps=4, churn=1)
CLIPS = [np.random.default_rng(n).normal(0, 0.1, (1, n)).astype("f") for n in (50, 150, 64, 30)]


def jobs(batch):
    engine = msdm_jax.Model.of(lambda x, s: x / (1 + 100 * s**2), ["a", "b"], RATE, 64)._engine
    engine.config.inference.batch = batch
    return [job_for(engine, SAMPLER, 0, clip, RATE, {}) for clip in CLIPS]


def test_batches_are_filled_across_streams_and_change_nothing(monkeypatch):
    alone = [separate_whole(job) for job in jobs(1)]
    sample_all = batches.sample_all
    sizes = []

    def counted(prior, chunks, *rest):
        sizes.append(len(chunks))
        return sample_all(prior, chunks, *rest)

    monkeypatch.setattr(batches, "sample_all", counted)
    for (_, blocks), expected in zip(separate_all(jobs(4)), alone, strict=True):
        np.testing.assert_allclose(np.concatenate(list(blocks), axis=-1), expected, atol=1e-6)
    assert sizes == [4, 2]


@pytest.mark.parametrize(("windows", "sizes"), [(2, [1, 1]), (5, [2, 3]), (17, [2, *[3] * 5])])
def test_a_cpu_shares_the_windows_evenly_among_its_cores(monkeypatch, windows, sizes):
    seen = []

    def counted(prior, chunks, *_):
        seen.append(len(chunks))
        return [np.zeros(observation.shape, "f") for _, observation in chunks]

    monkeypatch.setattr(batches, "sample_all", counted)
    monkeypatch.setattr("msdm_jax.devices.parallel.cores", lambda: 2)
    clip = np.resize(CLIPS[1], (1, windows * 7680))
    stems = separate_whole(job_for(msdm_jax.load("mini")._engine, SAMPLER, 0, clip, RATE, {}))
    np.testing.assert_allclose(stems.sum(axis=0), clip, atol=1e-6)
    assert sorted(seen) == sizes


def test_a_stream_that_fails_does_not_stop_the_others():
    def damaged():
        yield CLIPS[1][:, :100]
        raise MsdmError("damaged")

    every = jobs(4)
    every[1].blocks = damaged()
    for (job, blocks), clip in zip(separate_all(every), CLIPS, strict=True):
        if job is every[1]:
            with pytest.raises(MsdmError, match="damaged"):
                list(blocks)
        else:
            np.testing.assert_allclose(np.concatenate(list(blocks), -1).sum(0), clip, atol=1e-6)
