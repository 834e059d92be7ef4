"""The cases in msdm-jax."""

import contextlib
import io
from typing import Any

import jax
import numpy as np

import msdm_jax
from msdm_jax import cli
from msdm_jax.checkpoints import store
from msdm_jax.datasets.loader import Batch
from msdm_jax.devices import parallel
from msdm_jax.families.weights import weight_shapes
from msdm_jax.inference.loading import load_engine
from msdm_jax.training.state import initial_state
from msdm_jax.training.step import CustomParts, make_step
from timing import cases
from timing.cases import FORMS, RATE, SIGMA, Case, Job, Setup


def convert(setup: Setup) -> None:
    """Imports the weights that their side has saved."""
    flags = [f"--input={setup.folder / 'theirs.ckpt'}", f"--output={setup.folder / 'ours'}"]
    with contextlib.redirect_stdout(io.StringIO()):
        if cli.main(["--mode=import", f"--config.data.length={setup.length}", *flags]):
            raise RuntimeError("the weights could not be imported")


def job(case: Case, setup: Setup) -> Job:
    (checkpoint,) = store.find(setup.folder / "ours")
    config = checkpoint.config
    config.inference.precision = config.train.precision = FORMS[case.form].precision
    config.inference.normalize = False  # The authors leave a mixture at its own level.
    if case.task == "train":
        return _training(checkpoint, cases.stems(case, setup))
    model = msdm_jax.Model(load_engine([checkpoint]))
    if case.task == "separate":
        song, steps, top = cases.song(setup), setup.steps, float(cases.LEVELS[-setup.steps])
        sampler = msdm_jax.Sampler(steps=steps, sigma_max=top, churn=cases.CHURN * steps)
        return Job(
            lambda: model.separate(song, RATE, sampler=sampler, progress=False),
            lambda stems: np.std(list(stems.values()), axis=1),
            _peak_bytes,
        )
    x, sigma = jax.device_put((cases.stems(case, setup), np.full(case.batch, SIGMA, np.float32)))
    evaluate, prior = jax.jit(lambda prior, x, sigma: jax.vmap(prior)(x, sigma)), model.denoiser
    return Job(lambda: evaluate(prior, x, sigma), lambda y: np.asarray(y[:, :, ::64]), _peak_bytes)


def _training(checkpoint: store.Checkpoint, stems: np.ndarray) -> Job:
    """Takes `train`'s own step, with fixed noise in the loss so that the sides can agree."""

    def loss(_: Any, denoise: Any, x: jax.Array) -> jax.Array:
        return cases.LOSS_WEIGHT * ((denoise(x + x[:, ::-1], SIGMA) - x) ** 2).mean()

    config, count = checkpoint.config, len(stems)
    state = initial_state(checkpoint.read("weights", weight_shapes(config)), config)
    # The step takes over its state's memory, so the average cannot share that of the weights.
    states = [
        parallel.replicate(state._replace(average=jax.tree.map(jax.numpy.copy, state.average)))
    ]
    step = parallel.map_shares(make_step(config, CustomParts(loss=loss)), donate=True)
    batch = Batch(stems, np.arange(count, dtype=np.uint32))
    share = jax.device_put(parallel.scatter((batch, np.zeros(count, bool))))

    def start() -> Any:
        state, figures = step(states.pop(), share)
        states.append(state)
        return figures

    def finish(figures: Any) -> np.ndarray:
        jax.block_until_ready(states)
        return np.array([figures["loss"], figures["gradient_norm"]])

    return Job(start, finish, _peak_bytes)


def _peak_bytes() -> float:
    return jax.devices()[0].memory_stats()["peak_bytes_in_use"]
