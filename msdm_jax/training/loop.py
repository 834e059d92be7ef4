"""The training loop. It resumes by itself, and saves before it stops."""

import collections
import contextlib
import itertools
import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from msdm_jax.config import flatten
from msdm_jax.datasets.loader import Batch, Crops
from msdm_jax.devices import hosts, parallel
from msdm_jax.errors import MsdmError
from msdm_jax.families.weights import Weights
from msdm_jax.training.log import Log, Readings
from msdm_jax.training.state import TrainState
from msdm_jax.training.step import STOP, CustomParts, Figures, make_loss, make_step
from msdm_jax.training.workdir import Workdir

Callback = Callable[[int, Readings], object]

_AHEAD = 2  # steps that may be under way before the host reads the first one's figures


def train(workdir: Workdir, callback: Callback | None) -> tuple[int, int]:
    """Returns the step that it reached, and the signal that stopped this host, or 0."""
    config, own, crops, held_out = workdir.config, workdir.own, workdir.crops, workdir.held_out
    settings, (host, host_count) = config.train, parallel.host_and_count()
    teacher = jax.tree.map(jnp.array, own.teacher)  # a copy, since the step donates its state
    state = parallel.replicate(workdir.start()._replace(teacher=teacher))
    step, stop = int(state.step), False
    take_step = parallel.map_shares(make_step(config, own), donate=True)
    validate = _validator(config, held_out, own)
    best = workdir.best_weights() if 0 < step < settings.steps else None
    if host_count > 1:
        _agree(workdir, state, best)
    if best:  # Its stored loss may be of other examples, since the seed helps to choose them.
        workdir.least_loss = validate(state, parallel.replicate(best)).get("loss", math.inf)
    del best
    unread: collections.deque[tuple[int, Figures]] = collections.deque()

    with (
        contextlib.closing(crops.batches(settings.batch_size, step, host, host_count)) as batches,
        contextlib.closing(Log(config, workdir.path, step)) as log,
        _stop_request() as signals,
    ):
        while step < settings.steps and not stop:
            batch = next(batches)
            asked = np.full(len(batch.stems), bool(signals))
            state, figures = take_step(state, parallel.scatter((batch, asked)))
            step += 1
            workdir.keep_weak(step, state)
            unread.append((step, figures))
            saving = step % settings.save_every == 0 or step == settings.steps
            # Figures are read late, so that the devices never wait. Before a save, all are read.
            while len(unread) > (0 if saving or stop else _AHEAD):
                taken, figures = jax.device_get(unread.popleft())
                stop |= bool(figures.pop(STOP))
                log.add(taken, readings := _finite(figures, taken))
                if taken == step:
                    scores = {} if stop else _finite(validate(state, state.average), step)
                    log.report(step, "validation", scores)
                    workdir.save(state, scores.get("loss"))
                    readings = readings | {f"validation_{name}": x for name, x in scores.items()}
                if callback:
                    callback(taken, readings)
            if settings.sample_every and step % settings.sample_every == 0 and not (host or stop):
                log.listen(step, state.average, own.network, (held_out or crops).clips(4))
    return step, signals[0] if signals else 0


def _finite(figures: Mapping[str, Any], step: int) -> Readings:
    if not math.isfinite(figures.get("loss", 0) + figures.get("gradient_norm", 0)):
        raise MsdmError(
            f"the loss or its gradient is not finite at step {step}, so nothing more was saved."
            " Try a lower optimizer.learning_rate, or set optimizer.clip_norm"
        )
    return {name: float(value) for name, value in figures.items()}


def _agree(workdir: Workdir, state: TrainState, best: Weights | None) -> None:
    """Hosts average only their gradients, so any other difference between them would last."""
    sections = {n: workdir.config[n].to_dict() for n in ("train", "optimizer", "loss", "augment")}
    del sections["train"]["init"]  # a path
    facts = {
        "the step": int(state.step),
        **dict(flatten(sections)),
        "the checksum of the dataset": workdir.identity["the dataset"],
        "the checksum of the weights and optimizer": parallel.digest((state, best)),
    }
    hosts.agree(facts, "nothing was changed. Give them one workdir, config and dataset")


def _validator(
    config: ConfigDict, crops: Crops, own: CustomParts
) -> Callable[[TrainState, Weights], Readings]:
    """Always the same examples, noise and step's number, so that its losses can be compared."""
    loss, size = make_loss(config, own, False), config.train.batch_size // config.train.accumulate
    count = -(-min(config.train.validation_examples, 4 * len(crops)) // size)

    def evaluate(state: TrainState, batch: Batch) -> Figures:
        return parallel.mean(loss(state.average, state, batch)[1])

    mapped = parallel.map_shares(evaluate)
    final: Any = np.int32(config.train.steps - 1)

    def validate(state: TrainState, weights: Weights) -> Readings:
        if not crops:
            return {}
        last = TrainState(final, {}, weights, (), state.teacher)
        with contextlib.closing(crops.batches(size, 0, *parallel.host_and_count())) as batches:
            shares = map(parallel.scatter, itertools.islice(batches, count))
            figures = [jax.device_get(mapped(last, share)) for share in shares]
        return jax.tree.map(lambda *values: float(np.mean(values)), *figures)

    return validate


@contextlib.contextmanager
def _stop_request() -> Iterator[list[int]]:
    """Collects SIGINT and SIGTERM instead of obeying them. A second Ctrl-C interrupts at once."""
    requested: list[int] = []

    def request(number: int, _: object) -> None:
        if requested and number == signal.SIGINT:
            raise KeyboardInterrupt
        requested.append(number)

    main = threading.current_thread() is threading.main_thread()
    previous = {n: signal.signal(n, request) for n in (signal.SIGINT, signal.SIGTERM) if main}
    try:
        yield requested
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
