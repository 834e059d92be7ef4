"""The training loop. It resumes by itself, and saves before it stops."""

import contextlib
import itertools
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict
from tensorboardX import SummaryWriter
from tqdm import tqdm

from msdm_jax import parallel
from msdm_jax.config import palette_size
from msdm_jax.datasets.loader import Batch, Crops, open_crops
from msdm_jax.errors import MsdmError
from msdm_jax.lock import exclusive
from msdm_jax.networks.build import Weights
from msdm_jax.training.state import TrainState
from msdm_jax.training.step import make_loss, make_step
from msdm_jax.training.workdir import Workdir

# Called with the averaged weights, some validation examples, the log and the step.
Monitor = Callable[[Weights, Batch, SummaryWriter, int], None]


def train(config: ConfigDict, path: Path, monitor: Monitor | None = None) -> int:
    """Train up to `train.steps`, or until SIGINT or SIGTERM. Returns the step reached."""
    settings = config.train
    if settings.batch_size % (parallel.device_count() * settings.accumulate):
        raise MsdmError(
            f"train.batch_size: {settings.batch_size} is not a multiple of"
            f" {parallel.device_count()} devices times train.accumulate = {settings.accumulate}"
        )
    crops = open_crops(config, "train")
    held_out = open_crops(config, "validation")
    with contextlib.nullcontext() if parallel.host_and_count()[0] else exclusive(path, "training"):
        palette = crops.palette(choices) if (choices := palette_size(config)) else None
        return _train(Workdir(path, config, palette), crops, held_out, monitor)


def _train(workdir: Workdir, crops: Crops, held_out: Crops, monitor: Monitor | None) -> int:
    config, path = workdir.config, workdir.path
    settings, (host, hosts) = config.train, parallel.host_and_count()
    state = parallel.replicate(workdir.start())
    step = int(state.step)
    take_step = parallel.map_shares(make_step(config), donate=True)
    validate = _validator(config, held_out)

    with (
        contextlib.closing(crops.batches(settings.batch_size, step, host, hosts)) as batches,
        SummaryWriter(
            str(path.absolute() / "logs"), purge_step=step + 1, write_to_disk=not host
        ) as log,
        tqdm(
            desc="training", initial=step, total=settings.steps, disable=bool(host) or None
        ) as bar,
        _stop_request() as stop,
    ):
        losses, since = [], time.perf_counter()
        while step < settings.steps:
            batch = next(batches)
            asked = np.full(len(batch.stems), stop.is_set())
            state, metrics = take_step(state, parallel.scatter((batch, asked)))
            step += 1
            losses.append(float(metrics.loss))
            _check_finite(losses[-1] + float(metrics.gradient_norm), step, path)
            bar.update()
            if step % settings.log_every == 0 or step == settings.steps:
                speed = len(losses) * settings.batch_size / (time.perf_counter() - since)
                _report(
                    log, step, "train", loss=sum(losses) / len(losses), examples_per_second=speed
                )
                log.add_scalar("train/gradient_norm", float(metrics.gradient_norm), step)
                losses, since = [], time.perf_counter()
            if metrics.stop:
                workdir.save(state, crops.level, None)
                break
            if step % settings.save_every == 0 or step == settings.steps:
                if (loss := validate(state)) is not None:
                    _check_finite(loss, step, path)
                    _report(log, step, "validation", loss=loss)
                workdir.save(state, crops.level, loss)
            if monitor and not host and settings.sample_every and step % settings.sample_every == 0:
                with contextlib.closing((held_out or crops).batches(4)) as examples:
                    monitor(state.average, next(examples), log, step)
    return step


def _validator(config: ConfigDict, crops: Crops) -> Callable[[TrainState], float | None]:
    """The loss of the averaged weights, always on the same examples with the same noise."""
    loss = make_loss(config)
    evaluate = parallel.map_shares(lambda weights, batch: parallel.mean(loss(weights, batch)))
    size = config.train.batch_size // config.train.accumulate
    count = -(-min(config.train.validation_examples, 4 * len(crops)) // size)

    def validate(state: TrainState) -> float | None:
        if not crops:
            return None
        with contextlib.closing(crops.batches(size, 0, *parallel.host_and_count())) as batches:
            shares = map(parallel.scatter, itertools.islice(batches, count))
            return float(np.mean([float(evaluate(state.average, share)) for share in shares]))

    return validate


def _check_finite(value: float, step: int, path: Path) -> None:
    if not math.isfinite(value):
        raise MsdmError(
            f"the loss or its gradient is not finite at step {step}; checkpoints in {path} are"
            " untouched. Try a lower optimizer.learning_rate, or set optimizer.clip_norm"
        )


def _report(log: SummaryWriter, step: int, group: str, **values: float) -> None:
    for name, value in values.items():
        log.add_scalar(f"{group}/{name}", value, step)
    if not parallel.host_and_count()[0]:
        words = ", ".join(f"{name.replace('_', ' ')} {value:.4g}" for name, value in values.items())
        tqdm.write(f"step {step}: {group} {words}")


@contextlib.contextmanager
def _stop_request() -> Iterator[threading.Event]:
    """Turn SIGINT and SIGTERM into an event. A second Ctrl-C interrupts at once."""
    requested = threading.Event()

    def request(number: int, _: object) -> None:
        if requested.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        requested.set()

    main = threading.current_thread() is threading.main_thread()
    previous = {n: signal.signal(n, request) for n in (signal.SIGINT, signal.SIGTERM) if main}
    try:
        yield requested
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
