"""The training loop. It resumes by itself, and saves before it stops."""

import collections
import contextlib
import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from msdm_jax.config import flatten
from msdm_jax.devices import hosts, parallel
from msdm_jax.errors import MsdmError
from msdm_jax.families.weights import Weights
from msdm_jax.training.log import Log, Metrics
from msdm_jax.training.state import TrainState
from msdm_jax.training.step import STOP, Figures, make_step
from msdm_jax.training.validation import Validator
from msdm_jax.training.workdir import Workdir

Callback = Callable[[int, Metrics], object]

_AHEAD = 2  # steps that may be under way before the host reads the first one's figures
_SAMPLE_CLIPS = 4  # how many clips the log separates


class Outcome(NamedTuple):
    """How training ended."""

    step: int  # the last that was taken
    stop_signal: int  # the signal that stopped this host, or 0


class _Pending(NamedTuple):
    """A step whose figures are still on the devices."""

    step: int
    figures: Figures


def train(workdir: Workdir, callback: Callback | None) -> Outcome:
    """Trains until `train.steps`, or until SIGINT or SIGTERM reaches any host."""
    config = workdir.config
    settings = config.train
    custom = workdir.custom
    host, host_count = parallel.host_and_count()

    teacher = jax.tree.map(jnp.array, custom.teacher)  # a copy, since the step donates its state
    state = parallel.replicate(workdir.start()._replace(teacher=teacher))
    take_step = parallel.map_shares(make_step(config, custom), donate=True)
    validate = Validator(config, workdir.held_out, custom)
    _check_start(workdir, state, validate)

    step = int(state.step)
    stop = False
    pending: collections.deque[_Pending] = collections.deque()
    batches = workdir.crops.batches(settings.batch_size, step, host, host_count)
    with (
        contextlib.closing(batches),
        contextlib.closing(Log(config, workdir.path, step)) as log,
        _collect_signals() as signals,
    ):
        while step < settings.steps and not stop:
            batch = next(batches)
            stop_requested = np.full(len(batch.stems), bool(signals))
            state, figures = take_step(state, parallel.scatter((batch, stop_requested)))
            step += 1
            workdir.keep_weak(step, state)
            pending.append(_Pending(step, figures))

            # Figures are read late, so that the devices never wait. Before a save, all are read.
            save_due = step % settings.save_every == 0 or step == settings.steps
            while pending and (save_due or stop or len(pending) > _AHEAD):
                finished = jax.device_get(pending.popleft())
                if finished.figures.pop(STOP):
                    stop = True
                metrics = _finite_metrics(finished.figures, finished.step)
                log.add(finished.step, metrics)
                if not pending:  # Only a save or a stop catches up with the newest step.
                    log.report_recent(step)  # so that a resumed run's curves lack no step
                    scores = {}
                    if not stop:
                        scores = _finite_metrics(validate(state.average, state.teacher), step)
                    log.report(step, "validation", scores)
                    workdir.save(state, scores.get("loss"))
                    metrics = metrics | {f"validation_{name}": x for name, x in scores.items()}
                if callback:
                    callback(finished.step, metrics)

            sample_due = settings.sample_every and step % settings.sample_every == 0
            if sample_due and host == 0 and not stop:
                clips = (workdir.held_out or workdir.crops).clips(_SAMPLE_CLIPS)
                log.add_samples(step, state.average, custom.network, clips)
    return Outcome(step, signals[0] if signals else 0)


def _check_start(workdir: Workdir, state: TrainState, validate: Validator) -> None:
    """Checks that the hosts start alike, and on resuming, validates the best weights again."""
    resuming = 0 < int(state.step) < workdir.config.train.steps
    best = workdir.best_weights() if resuming else None
    _, host_count = parallel.host_and_count()
    if host_count > 1:
        _check_hosts_agree(workdir, state, best)
    if best:  # Its stored loss may be of other examples, since the seed helps to choose them.
        scores = validate(parallel.replicate(best), state.teacher)
        workdir.best_loss = scores.get("loss", math.inf)


def _check_hosts_agree(workdir: Workdir, state: TrainState, best: Weights | None) -> None:
    """Hosts average only their gradients, so any other difference between them would last."""
    names = ("train", "optimizer", "loss", "augment")
    sections = {name: workdir.config[name].to_dict() for name in names}
    del sections["train"]["init"]  # It is a path, which may differ between hosts.
    facts = {
        "the step": int(state.step),
        **dict(flatten(sections)),
        "the checksum of the dataset": workdir.identity["the dataset"],
        "the checksum of the weights and optimizer": parallel.digest((state, best)),
    }
    hosts.agree(facts, "nothing was changed. Give them one workdir, config and dataset")


def _finite_metrics(figures: Mapping[str, Any], step: int) -> Metrics:
    """Returns the figures as floats, unless training has diverged."""
    if not math.isfinite(figures.get("loss", 0) + figures.get("gradient_norm", 0)):
        raise MsdmError(
            f"the loss or its gradient is not finite at step {step}, so nothing more was saved."
            " Try a lower optimizer.learning_rate, or set optimizer.clip_norm"
        )
    return {name: float(value) for name, value in figures.items()}


@contextlib.contextmanager
def _collect_signals() -> Iterator[list[int]]:
    """Collects SIGINT and SIGTERM instead of obeying them. A second Ctrl-C interrupts at once."""
    received: list[int] = []

    def collect(number: int, _: object) -> None:
        if received and number == signal.SIGINT:
            raise KeyboardInterrupt
        received.append(number)

    previous = {}
    if threading.current_thread() is threading.main_thread():  # No other may set a handler.
        for stop_signal in (signal.SIGINT, signal.SIGTERM):
            previous[stop_signal] = signal.signal(stop_signal, collect)
    try:
        yield received
    finally:
        for stop_signal, handler in previous.items():
            signal.signal(stop_signal, handler)
