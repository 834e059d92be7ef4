"""Finding a recording's damage, and trying the model on that recording before trusting it."""

import dataclasses
import heapq
from typing import NamedTuple

import numpy as np

from msdm_jax.audio import stream
from msdm_jax.audio.arrays import Block
from msdm_jax.errors import MsdmError
from msdm_jax.inference.batches import Progress
from msdm_jax.inference.engine import Engine
from msdm_jax.inference.jobs import Job, separate_whole
from msdm_jax.inference.restoration.bandwidth import LowPass
from msdm_jax.inference.restoration.clipping import Clipping
from msdm_jax.inference.restoration.damage import CustomDamage, KnownDamage, Operator, Reader
from msdm_jax.inference.restoration.sampler import SAMPLER
from msdm_jax.inference.restoration.windows import Restoration

TASKS = ("declipping", "bandwidth")

_TRIAL_WINDOWS = 2
_SHARES = np.linspace(0, 1, 11)  # of the largest weight that a damage allows
_LEAST_GAIN = 0.5  # dB, by the task's own error


class Plan(NamedTuple):
    """A job that restores a recording, and what was found out on the way."""

    job: Job
    summary: str


def plan_task(
    engine: Engine, task: str, read: Reader, rate: int, seed: int, progress: Progress
) -> Plan:
    """Plans one of `TASKS`, or refuses a recording that the model would not improve.

    To make room for a new band, a recording below the model's rate is raised to that rate.
    """
    if task not in TASKS:
        raise MsdmError(f"task: must be {' or '.join(TASKS)}, not {task!r:.60}")
    if task == "bandwidth" and rate < engine.sample_rate:
        read = _resampling(read, rate, engine.sample_rate)
        rate = engine.sample_rate
    measure = _measure(read, rate)
    damage: KnownDamage
    if task == "declipping":
        damage = Clipping.find(read)
    else:
        damage = LowPass.find(read, rate, engine.sample_rate)
    restoration = Restoration(engine, SAMPLER, seed, rate, measure, {}, damage=damage)

    windows = (window.audio for window in restoration.windows(read()))
    excerpts = heapq.nlargest(_TRIAL_WINDOWS, windows, key=damage.extent)
    count = restoration.window_count
    share = count / (count + len(excerpts))  # of the work; a trial job also counts `count` windows

    def advance(done: float) -> None:
        progress(done * share)

    by_excerpt = [_trial(restoration, damage, excerpt, advance) for excerpt in excerpts]
    errors = 10 * np.log10(np.sum(by_excerpt, axis=0) + np.finfo(float).tiny)
    weight = float(damage.most_weight * _SHARES[errors.argmin()])
    gain = errors[0] - errors.min()
    if gain < _LEAST_GAIN:
        raise MsdmError(
            f"{damage}, but this model did not help in a trial on what is left of the recording;"
            " use one that was trained on such music"
        )
    job = Job(dataclasses.replace(restoration, weight=weight), read(), advance)
    summary = f"{damage}; in a trial, {weight:.0%} of the model's change gained {gain:.1f} dB"
    return Plan(job, summary)


def custom_job(
    engine: Engine,
    forward: Operator,
    noise: float,
    heard: Block,
    rate: int,
    seed: int,
    progress: Progress,
) -> Job:
    """Returns a job that undoes a user's function. No trial is possible for an unknown damage."""
    measure = _measure(lambda: [heard], rate)
    damage = CustomDamage.of(forward, heard, min(1.0, engine.sample_rate / rate), noise)
    restoration = Restoration(engine, SAMPLER, seed, rate, measure, {}, damage=damage)
    return Job(restoration, [heard], progress)


def _measure(read: Reader, rate: int) -> stream.Measure:
    measure = stream.measure(read(), rate, centred=True)
    if not measure.peak:
        raise MsdmError("it is silent, so there is nothing to restore")
    return measure


def _resampling(read: Reader, source: int, target: int) -> Reader:
    channels = len(next(iter(read())))
    return lambda: stream.resampled(read(), channels, source, target)


def _trial(
    restoration: Restoration, damage: KnownDamage, excerpt: Block, progress: Progress
) -> np.ndarray:
    """Damages an excerpt further, restores it, and returns its error at each of `_SHARES`."""
    harsher, damaged = damage.harsher(excerpt)
    job = Job(dataclasses.replace(restoration, damage=harsher), [damaged], progress)
    change = separate_whole(job, damaged.shape[1]).sum(axis=0) - damaged
    weights = (damage.most_weight * _SHARES).tolist()
    return np.array([damage.error(excerpt, damaged + weight * change) for weight in weights])
