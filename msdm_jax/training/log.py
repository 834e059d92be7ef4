"""What training prints, and writes as CSV and for TensorBoard: its figures, SI-SDRi, and audio."""

import contextlib
import functools
import io
import math
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import soundfile
from jaxtyping import Float
from ml_collections import ConfigDict
from tensorboardX import SummaryWriter
from tensorboardX.proto.summary_pb2 import Summary
from tqdm import tqdm

from msdm_jax.devices import parallel
from msdm_jax.diffusion.observation import Observation
from msdm_jax.diffusion.sampler import preset
from msdm_jax.diffusion.sampling import sample
from msdm_jax.evaluation import sisdr
from msdm_jax.families.weights import CustomNetwork, Weights, weight_shapes
from msdm_jax.inference.denoiser import TrainedDenoiser
from msdm_jax.training import curves
from msdm_jax.training.state import cast_like

Metrics = dict[str, float]  # a step's figures, once the host has read them
Clips = Float[np.ndarray, "clip stem time"]

_PROGRESS_SECONDS = 30  # between lines of progress, where there is no terminal for a bar


class Log:
    """Progress, curves and a TensorBoard log, from `step` on. Only the first host writes them."""

    def __init__(self, config: ConfigDict, workdir: Path, step: int) -> None:
        self._config = config
        self._first_host = parallel.is_first_host()
        self._writer = SummaryWriter(
            str(workdir.absolute() / "logs"), purge_step=step + 1, write_to_disk=self._first_host
        )
        self._bar = tqdm(
            desc="training",
            initial=step,
            total=config.train.steps,
            disable=None if self._first_host else True,  # None shows it only on a terminal.
        )
        self._curves = workdir / "curves.csv"
        if self._first_host:
            curves.rewind(self._curves, step)
        self._recent: list[Metrics] = []
        self._since = time.perf_counter()
        self._progress_step = step  # when progress was last printed
        self._progress_time = -math.inf

    def close(self) -> None:
        self._bar.close()
        self._writer.close()

    def add(self, step: int, metrics: Metrics) -> None:
        """Takes one step's figures, and reports their means every `train.log_every` steps."""
        self._bar.update()
        if self._first_host and self._bar.disable:
            self._print_progress(step)
        self._recent.append(metrics)
        if step % self._config.train.log_every == 0:
            self.report_recent(step)

    def report_recent(self, step: int) -> None:
        """Reports the mean figures of the steps since the last report, if there are any."""
        count = len(self._recent)
        if not count:
            return
        seconds = time.perf_counter() - self._since
        means = {name: sum(past[name] for past in self._recent) / count for name in self._recent[0]}
        means["examples_per_second"] = count * self._config.train.batch_size / seconds
        self.report(step, "train", means)
        self._recent = []
        self._since = time.perf_counter()

    def report(self, step: int, group: str, metrics: Metrics) -> None:
        """Records the figures, and prints them with the loss first."""
        self._record(step, group, metrics)
        if self._first_host and metrics:
            names = sorted(metrics, key=lambda name: name != "loss")
            words = ", ".join(f"{name.replace('_', ' ')} {metrics[name]:.4g}" for name in names)
            # Ctrl-C also ends a `tee`, and a line that is lost must not prevent the save.
            with contextlib.suppress(BrokenPipeError):
                tqdm.write(f"step {step}: {group} {words}")
                sys.stdout.flush()  # A pipe would hold the line back.

    def add_samples(
        self, step: int, weights: Weights, custom_network: CustomNetwork, clips: Clips
    ) -> None:
        """Generates one clip and separates these, with the fast preset, and logs the results."""
        weights = jax.tree.map(lambda array: array.addressable_data(0), weights)
        weights = cast_like(weights, weight_shapes(self._config, custom_network))
        prior = TrainedDenoiser.of(self._config, weights, custom_network)
        nothing = Observation.of_stems(jnp.zeros(clips.shape[1:]), [False] * clips.shape[1])
        self._add_audio(step, "generated", np.sum(_sample(prior, nothing, "generate"), axis=0))
        if len(prior.stems) > 1 and len(clips):
            self._add_separation(step, prior, clips)

    def _record(self, step: int, group: str, metrics: Metrics) -> None:
        """Writes the figures to the curves and to TensorBoard."""
        figures = {f"{group}/{name}": value for name, value in metrics.items()}
        for name, value in figures.items():
            self._writer.add_scalar(name, value, step)
        if self._first_host:
            curves.append(self._curves, step, figures)

    def _print_progress(self, step: int) -> None:
        """Prints a line after the first step, and then now and then with the time that is left."""
        now = time.perf_counter()
        seconds = now - self._progress_time
        if seconds < _PROGRESS_SECONDS:
            return
        steps = self._config.train.steps
        line = f"training: step {step} of {steps} ({100 * step // steps}%)"
        if math.isfinite(seconds):
            left = (steps - step) * seconds / (step - self._progress_step)
            line += f", {tqdm.format_interval(left)} left"
        with contextlib.suppress(BrokenPipeError):
            print(line, flush=True)
        self._progress_step = step
        self._progress_time = now

    def _add_separation(self, step: int, prior: TrainedDenoiser, clips: Clips) -> None:
        """Logs each stem's SI-SDRi over the clips, and the first clip's audio."""
        estimates = []
        scores = []
        for clip in clips:
            observation = Observation.of_mixture(clip.sum(axis=0), len(clip))
            estimate = np.asarray(_sample(prior, observation, "separate"))
            estimates.append(estimate)
            scores.append(sisdr.score_windows(estimate, clip, self._config.data.sample_rate))
        means = sisdr.summarise(scores, prior.stems)["active"]
        finite = {stem: value for stem, value in means.items() if math.isfinite(value)}
        self._record(step, "validation_si_sdri", finite)
        for stem, audio in zip(prior.stems, estimates[0], strict=True):
            self._add_audio(step, stem, audio)
        self._add_audio(step, "mixture", clips[0].sum(axis=0))

    def _add_audio(self, step: int, name: str, audio: Float[np.ndarray, " time"]) -> None:
        if not np.isfinite(audio).all():  # Young weights may diverge, which is no reason to stop.
            return
        rate = self._config.data.sample_rate
        wav = io.BytesIO()
        frames = audio.reshape(self._config.data.channels, -1).T
        soundfile.write(wav, frames / max(1, np.abs(audio).max()), rate, format="WAV")
        encoded = Summary.Audio(
            sample_rate=rate, encoded_audio_string=wav.getvalue(), content_type="audio/wav"
        )
        summary = Summary(value=[Summary.Value(tag=f"audio/{name}", audio=encoded)])
        self._writer.file_writer.add_summary(summary, step)


@functools.partial(jax.jit, static_argnames="task")
def _sample(prior: TrainedDenoiser, observation: Observation, task: str) -> Any:
    return sample(jax.random.key(0), prior, observation, preset("fast", task, aware=prior.aware))
