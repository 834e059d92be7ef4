"""An engine with the facts about audio that its tasks need."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from ml_collections import ConfigDict

from msdm_jax import bundled
from msdm_jax.audio.stream import Measure
from msdm_jax.checkpoints import store
from msdm_jax.diffusion.sampler import Sampler, preset
from msdm_jax.errors import MsdmError
from msdm_jax.inference.engine import Engine
from msdm_jax.inference.priors import load_engine

_SHORTEST_CHUNK = 1 << 15


@dataclasses.dataclass(frozen=True)
class Runner:
    engine: Engine
    config: ConfigDict
    level: float

    @property
    def stems(self) -> tuple[str, ...]:
        return self.engine.stems

    @property
    def rate(self) -> int:
        return self.config.data.sample_rate

    @property
    def chunk(self) -> int:
        return self.config.inference.chunk or self.config.data.length

    @property
    def threads(self) -> int:
        """How many batches to have under way. The spectral network alone leaves cores idle."""
        return 2 if self.config.network.kind == "spectral" else 1

    def chunk_for(self, length: int, sampler: Sampler) -> int:
        """A short input gets a shorter chunk, where that saves more than compiling for it costs."""
        fitted = max(_SHORTEST_CHUNK, 1 << (length - 1).bit_length())
        return min(self.chunk, fitted) if sampler.steps > 1 else self.chunk

    def gain(self, measure: Measure, share: float = 1.0) -> float:
        """What brings audio that holds this share of the stems to the training data's level."""
        return measure.gain_to(self.level * share**0.5) if self.config.inference.normalize else 1.0

    def sampler(self, task: str, choice: Sampler | str | None = None) -> Sampler:
        """The config's sampler for a task, unless `choice` is another or names a preset."""
        if task != "generate" and len(self.stems) < 2:
            raise MsdmError(f"cannot {task} with a checkpoint that models only the {self.stems[0]}")
        if isinstance(choice, str):
            choice = preset(choice, task, bool(self.config.data.target), self.engine.aware)
        sampler = choice or Sampler(**self.config[task])
        if task != "separate" and sampler.samples > 1:
            raise MsdmError(f"{task}.samples: only separations can be averaged")
        return sampler

    def check_stems(self, names: Sequence[str]) -> None:
        for name in names:
            if name not in self.stems:
                raise MsdmError(f"unknown stem {name!r}; this model has {', '.join(self.stems)}")


def find_checkpoints(paths: Sequence[Path]) -> list[store.Checkpoint]:
    """With no paths, the bundled model."""
    return [checkpoint for path in paths or [bundled.MODEL] for checkpoint in store.find(path)]


def load_runner(checkpoints: Sequence[store.Checkpoint]) -> Runner:
    engine, level = load_engine(checkpoints, checkpoints[0].config)
    return Runner(engine, checkpoints[0].config, level)
