"""Training from Python or by command, with the config's network and loss or with the user's."""

import contextlib
import copy
import signal
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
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
    """Trains in `config.workdir`, or resumes there, as `--mode=train` does.

    Ctrl-C and SIGTERM save a checkpoint, and then have their usual effect.

    Args:
        config: A config from `load_config`, or its name. Its dataset must have been prepared.
        network: A Flax module to train in place of the config's network. Its call `(x, sigma)` is
            the denoiser, for x of [stem, time]. In stereo, x has two rows for each stem. If the
            tracks have conditions, it also gets `condition=`.
        loss: A function `(key, denoise, stems)` to use in place of the config's loss. Like
            `denoising_loss`, it is for one example of [stem, time]. It may also use
            `denoise.average`, `denoise.teacher`, `denoise.step` and `denoise.condition`, and may
            return `(value, figures)`, where `figures` is a dict of further numbers to log.
        teacher: A `Model`, or any denoiser, which `loss` calls as `denoise.teacher`.
        callback: Is called as `callback(step, figures)` for every step, with a dict of floats.

    Returns:
        The number of the last step.

    Example:
        # First: msdm --config=mini --mode=prepare --input=songs
        config = load_config("mini")
        config.train.steps = 100
        train(config, callback=lambda step, figures: print(step, figures["loss"]))
    """
    if isinstance(config, str):
        config = load_config(config)
    if not isinstance(config, ConfigDict):
        raise MsdmError(f"config: must be a name, or come from load_config, not {config!r:.60}")
    if teacher is not None:
        teacher = _freeze_teacher(teacher, config, loss)
    with hosts.failing_together():
        outcome = run(config, CustomParts(network, loss, teacher), callback)
    if outcome.stop_signal:
        signal.raise_signal(outcome.stop_signal)
    return outcome.step


def run(
    config: ConfigDict, custom: CustomParts, callback: loop.Callback | None = None
) -> loop.Outcome:
    """Checks the arguments, locks the workdir, and trains."""
    parallel.check_not_forked()
    config = copy.deepcopy(config)
    if custom.network is not None:
        config.network.kind = OWN
    check(config)
    if config.train.batch_size % (parallel.device_count() * config.train.accumulate):
        raise MsdmError(
            f"train.batch_size: {config.train.batch_size} is not a multiple of"
            f" {parallel.device_count()} devices times train.accumulate = {config.train.accumulate}"
        )
    _check_function("loss", custom.loss)
    _check_function("callback", callback)
    if callback is not None:  # It is the user's code, so it keeps the user's mode.
        callback = jax.enable_x64(jax.config.values["jax_enable_x64"])(callback)
    # JAX's 64-bit mode would change the weights' types and every random draw.
    with jax.enable_x64(False):
        workdir = Workdir(config, custom)
        first_host = parallel.is_first_host()
        with exclusive(workdir.path, "training") if first_host else contextlib.nullcontext():
            return loop.train(workdir, callback)


def _check_function(name: str, function: object) -> None:
    if function is not None and not callable(function):
        raise MsdmError(f"{name}: must be a function, not {function!r:.60}")


def _freeze_teacher(teacher: Any, config: ConfigDict, loss: object) -> Traced:
    """Checks that the teacher suits the config, and returns its denoiser as a pytree."""
    denoiser = getattr(teacher, "denoiser", teacher)
    if loss is None or not callable(denoiser):
        raise MsdmError(
            "teacher: must be a Model or a denoiser, and only a loss of your own uses it"
        )
    rate = config.data.sample_rate
    if getattr(teacher, "sample_rate", rate) != rate:
        raise MsdmError(f"teacher: works at {teacher.sample_rate} Hz, but the config at {rate}")
    if getattr(denoiser, "channels", config.data.channels) != config.data.channels:
        raise MsdmError(f"teacher: data.channels must be its own, {denoiser.channels}")
    if hasattr(denoiser, "band") and model_stems(config) not in (denoiser.stems, denoiser.band):
        raise MsdmError(f"teacher: data.stems must be its stems, {', '.join(denoiser.stems)}")
    return Traced.of(denoiser)
