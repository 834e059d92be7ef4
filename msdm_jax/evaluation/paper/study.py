"""The models and the clips that the paper's experiments run on."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from msdm_jax.datasets.tracks import Recording
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import data
from msdm_jax.evaluation.journal import Journal
from msdm_jax.inference.batches import Chunk
from msdm_jax.inference.engine import Engine

MSDM, ISDM, MIXTURE = "MSDM", "ISDM", "mixture"


@dataclasses.dataclass(frozen=True)
class Study:
    engines: Mapping[str, Engine]  # under the names above; MSDM or ISDM comes first
    tracks: Sequence[Recording]
    count: int  # of clips to separate
    seed: int = 0
    journal: Journal = dataclasses.field(default_factory=Journal)
    vggish: Path | None = None
    # By task, settings that hold for every sampler, as for a quick look with fewer steps.
    changes: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    generator: Engine | None = None  # the authors made music with another MSDM than they separated
    strangers: Collection[str] = ()  # models that were not made as the first one was
    preset: str = ""  # the user's own, to set beside the paper's sampler

    def __post_init__(self) -> None:
        for name, engine in self.engines.items():
            if engine.sample_rate != self.rate:
                rates = f"{engine.sample_rate} Hz, and the others at {self.rate}"
                raise MsdmError(f"the {name} model runs at {rates}; they cannot be compared")
            if name != MIXTURE and engine.stems != self.stems:
                raise MsdmError(f"the {name} model has the stems {engine.stems}, not {self.stems}")

    @property
    def main(self) -> str:
        """The model that is asked what only one model needs to answer."""
        return next(iter(self.engines))

    @property
    def stems(self) -> tuple[str, ...]:
        return self.engines[self.main].stems

    @property
    def rate(self) -> int:
        return self.engines[self.main].sample_rate

    @functools.cached_property
    def clips(self) -> list[Chunk]:
        return self.draw(self.count)

    def draw(self, count: int, length: int = 0) -> list[Chunk]:
        length = length or self.engines[self.main].chunk
        return data.random_clips(self.tracks, self.stems, self.rate, length, count, self.seed)

    def engine(self, model: str, task: str) -> Engine:
        return (model == MSDM and task != "separate" and self.generator) or self.engines[model]

    def sampler(self, model: str, preset: str, task: str = "separate", **settings: Any) -> Sampler:
        """An experiment's own `settings` win over the user's changes."""
        settings = {**self.changes.get(task, {}), **settings}
        return self.engine(model, task).sampler(task, preset, **settings)

    def obstacle(self, model: str) -> str:
        """Returns why MSDM cannot be judged against this model, or nothing if it can."""
        if not {MSDM, model} <= self.engines.keys():
            return f"needs both MSDM and {'the mixture model' if model == MIXTURE else model}"
        return "needs models that belong together" if model in self.strangers else ""
