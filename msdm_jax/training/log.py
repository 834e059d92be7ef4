"""What training prints, and writes for TensorBoard: its figures, SI-SDRi, and audio."""

import functools
import io
import math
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
from msdm_jax.families.weights import CustomNetwork, Weights
from msdm_jax.inference.denoiser import TrainedDenoiser

Readings = dict[str, float]


class Log:
    def __init__(self, config: ConfigDict, workdir: Path, step: int) -> None:
        self._config, self._first = config, parallel.is_first_host()
        folder, steps = str(workdir.absolute() / "logs"), config.train.steps
        self._writer = SummaryWriter(folder, purge_step=step + 1, write_to_disk=self._first)
        self._bar = tqdm(
            desc="training", initial=step, total=steps, disable=not self._first or None
        )
        self._recent: list[Readings] = []
        self._since = time.perf_counter()

    def close(self) -> None:
        self._bar.close()
        self._writer.close()

    def add(self, step: int, readings: Readings) -> None:
        """Takes one step's figures, and now and then reports their means."""
        self._bar.update()
        (recent := self._recent).append(readings)
        settings = self._config.train
        if step % settings.log_every == 0 or step == settings.steps:
            speed = len(recent) * settings.batch_size / (time.perf_counter() - self._since)
            means = {name: sum(one[name] for one in recent) / len(recent) for name in readings}
            self.report(step, "train", means | {"examples_per_second": speed})
            self._recent, self._since = [], time.perf_counter()

    def listen(
        self,
        step: int,
        weights: Weights,
        own: CustomNetwork,
        clips: Float[np.ndarray, "clip stem time"],
    ) -> None:
        """Generates one clip and separates these, with the fast preset."""
        weights = jax.tree.map(lambda array: array.addressable_data(0), weights)
        prior, rate = TrainedDenoiser.of(self._config, weights, own), self._config.data.sample_rate
        nothing = Observation.of_stems(jnp.zeros(clips.shape[1:]), [False] * clips.shape[1])
        audio = {"generated": np.sum(_draw(prior, nothing, "generate"), axis=0)}
        if len(prior.stems) > 1 and len(clips):
            seen = [Observation.of_mixture(clip.sum(axis=0), len(clip)) for clip in clips]
            estimates = [np.asarray(_draw(prior, one, "separate")) for one in seen]
            scored = [
                sisdr.score_windows(*pair, rate) for pair in zip(estimates, clips, strict=True)
            ]
            for stem, value in sisdr.summarise(scored, prior.stems)["active"].items():
                if math.isfinite(value):
                    self._writer.add_scalar(f"validation_si_sdri/{stem}", value, step)
            audio |= dict(zip(prior.stems, estimates[0], strict=True), mixture=clips[0].sum(axis=0))
        for name, clip in audio.items():
            if np.isfinite(clip).all():  # Young weights may diverge, which is no reason to stop.
                self._writer.file_writer.add_summary(_audio(f"audio/{name}", clip, rate), step)

    def report(self, step: int, group: str, readings: Readings) -> None:
        for name, value in readings.items():
            self._writer.add_scalar(f"{group}/{name}", value, step)
        if self._first and readings:
            names = sorted(readings, key=lambda name: name != "loss")
            words = ", ".join(f"{name.replace('_', ' ')} {readings[name]:.4g}" for name in names)
            tqdm.write(f"step {step}: {group} {words}")


@functools.partial(jax.jit, static_argnames="task")
def _draw(prior: TrainedDenoiser, observation: Observation, task: str) -> Any:
    return sample(jax.random.key(0), prior, observation, preset("fast", task, aware=prior.aware))


def _audio(tag: str, clip: Float[np.ndarray, " time"], rate: int) -> Summary:
    wav = io.BytesIO()
    soundfile.write(wav, clip / max(1, np.abs(clip).max()), rate, format="WAV")
    audio = Summary.Audio(
        sample_rate=rate, encoded_audio_string=wav.getvalue(), content_type="audio/wav"
    )
    return Summary(value=[Summary.Value(tag=tag, audio=audio)])
