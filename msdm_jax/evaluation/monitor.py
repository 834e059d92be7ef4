"""What training logs besides its losses: validation SI-SDRi, and audio to listen to."""

import io
import math

import numpy as np
import soundfile
from jaxtyping import Float
from ml_collections import ConfigDict
from tensorboardX import SummaryWriter
from tensorboardX.proto.summary_pb2 import Summary

from msdm_jax.datasets.loader import Batch
from msdm_jax.diffusion.sampler import preset
from msdm_jax.evaluation import sisdr
from msdm_jax.inference.engine import DivergenceError, Engine, Request
from msdm_jax.inference.priors import joint_engine
from msdm_jax.networks.build import Weights


class Monitor:
    """It uses the fast preset, so that a look at progress costs little."""

    def __init__(self, config: ConfigDict) -> None:
        self._config = config
        self._engine: Engine | None = None

    def __call__(self, weights: Weights, examples: Batch, log: SummaryWriter, step: int) -> None:
        engine = self._engine = self._engine or joint_engine(self._config, weights)
        engine.weights = weights
        rate, shape = self._config.data.sample_rate, examples.stems.shape[1:]
        try:
            sampler = preset("fast", "generate", aware=engine.aware)
            song = engine.sample([Request.blank((0, 0, 0), shape)], sampler)[0]
            clips = {"generated": song.sum(axis=0)}
            if len(engine.stems) > 1:
                mixtures = examples.stems.sum(axis=1)
                requests = [Request.blank((0, i, 0), shape, y) for i, y in enumerate(mixtures)]
                estimates = engine.sample(requests, preset("fast", "separate", aware=engine.aware))
                pairs = zip(estimates, examples.stems, strict=True)
                scored = [sisdr.score_windows(estimate, truth, rate) for estimate, truth in pairs]
                for stem, value in sisdr.summarise(scored, engine.stems)["active"].items():
                    if not math.isnan(value):
                        log.add_scalar(f"validation_si_sdri/{stem}", value, step)
                clips |= {
                    "mixture": mixtures[0],
                    **dict(zip(engine.stems, estimates[0], strict=True)),
                }
        except DivergenceError as error:  # Young weights may; that is no reason to stop training.
            log.add_text("sampling", str(error), step)
            return
        for name, clip in clips.items():
            log.file_writer.add_summary(_audio(f"audio/{name}", clip, rate), step)


def _audio(tag: str, clip: Float[np.ndarray, " time"], rate: int) -> Summary:
    encoded = io.BytesIO()
    soundfile.write(encoded, clip / max(1, np.abs(clip).max()), rate, format="WAV")
    audio = Summary.Audio(
        sample_rate=rate,
        num_channels=1,
        length_frames=len(clip),
        encoded_audio_string=encoded.getvalue(),
        content_type="audio/wav",
    )
    return Summary(value=[Summary.Value(tag=tag, audio=audio)])
