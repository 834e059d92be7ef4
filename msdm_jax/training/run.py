"""Training from Python or by command, with our network and loss or with the user's own."""

import contextlib
import copy
import signal
from collections.abc import Callable
from typing import Any

import flax.linen as nn
from ml_collections import ConfigDict

from msdm_jax.config import OWN, check, load_config, model_stems
from msdm_jax.devices import hosts, parallel
from msdm_jax.diffusion.traced import Traced
from msdm_jax.errors import MsdmError
from msdm_jax.storage.lock import exclusive
from msdm_jax.training import loop
from msdm_jax.training.step import CustomParts
from msdm_jax.training.workdir import Workdir


def train(
    config: ConfigDict | str,
    *,
    network: nn.Module | None = None,
    loss: Callable[..., Any] | None = None,
    teacher: Any = None,
    callback: loop.Callback | None = None,
) -> int:
    """Trains in `config.workdir`, or resumes there, as `--mode=train` does. Returns the last step.

    `network` is a Flax module whose call `(x, sigma)` is the denoiser, for x of [stem, time].
    `loss` is `(key, denoise, stems)`, for one example, like `denoising_loss`. It may also use
    `denoise.average`, `denoise.teacher` and `denoise.step`, and return `(value, figures)`.
    `teacher` is a `Model`, or any denoiser. `callback(step, figures)` is told of every step.
    Ctrl-C and SIGTERM save a checkpoint, and then have their usual effect.
    """
    config = load_config(config) if isinstance(config, str) else config
    if not isinstance(config, ConfigDict):
        raise MsdmError(f"config: must be a name, or come from load_config, not {config!r:.60}")
    own = CustomParts(network, loss, None if teacher is None else _frozen(teacher, config, loss))
    with hosts.failing_together():
        step, stopped_by = run(config, own, callback)
    if stopped_by:
        signal.raise_signal(stopped_by)
    return step


def run(
    config: ConfigDict, own: CustomParts, callback: loop.Callback | None = None
) -> tuple[int, int]:
    """Returns the step that it reached, and the signal that stopped this host, or 0."""
    parallel.check_not_forked()
    config = copy.deepcopy(config)
    if own.network is not None:
        config.network.kind = OWN
    check(config)
    if config.train.batch_size % (parallel.device_count() * config.train.accumulate):
        raise MsdmError(
            f"train.batch_size: {config.train.batch_size} is not a multiple of"
            f" {parallel.device_count()} devices times train.accumulate = {config.train.accumulate}"
        )
    for name, part in {"loss": own.loss, "callback": callback}.items():
        if part is not None and not callable(part):
            raise MsdmError(f"{name}: must be a function, not {part!r:.60}")
    workdir, first = Workdir(config, own), parallel.is_first_host()
    with exclusive(workdir.path, "training") if first else contextlib.nullcontext():
        return loop.train(workdir, callback)


def _frozen(teacher: Any, config: ConfigDict, loss: object) -> Traced:
    rate, denoiser = config.data.sample_rate, getattr(teacher, "denoiser", teacher)
    if loss is None or not callable(denoiser):
        raise MsdmError(
            "teacher: must be a Model or a denoiser, and only a loss of your own uses it"
        )
    if getattr(teacher, "sample_rate", rate) != rate:
        raise MsdmError(f"teacher: works at {teacher.sample_rate} Hz, but the config at {rate}")
    if hasattr(denoiser, "band") and model_stems(config) not in (denoiser.stems, denoiser.band):
        raise MsdmError(f"teacher: data.stems must be its stems, {', '.join(denoiser.stems)}")
    return Traced.of(denoiser)
