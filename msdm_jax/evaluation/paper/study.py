"""The models and the clips of the paper's experiments, and each run that the tables ask for."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from msdm_jax.datasets.tracks import Recording
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import data, sisdr
from msdm_jax.evaluation.benchmark import Bench
from msdm_jax.evaluation.generation import Reference, Sets
from msdm_jax.evaluation.journal import Journal
from msdm_jax.inference.batches import Chunk
from msdm_jax.inference.engine import Engine

# For each clip: each stem's and "all" by the paper's protocol, and "active". NaN if it diverged.
Scores = dict[str, Float[np.ndarray, " clip"]]

MSDM, ISDM, MIXTURE = "MSDM", "ISDM", "mixture"
_MORE_SONGS = 4  # times the clips to separate, since a distance needs many and a song costs little
_STRIDE = 2  # Each clip is accompanied in 14 ways, so only every second one is.


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """The models and the tracks that the paper's experiments are run on."""

    engines: Mapping[str, Engine]  # under the names above; MSDM or ISDM comes first
    tracks: Sequence[Recording]
    count: int  # of clips to separate
    seed: int = 0
    journal: Journal = dataclasses.field(default_factory=Journal)
    vggish: Path | None = None
    # By task, settings that hold for every sampler, as for a quick look with fewer steps.
    changes: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    generator: Engine | None = None  # the authors made music with another MSDM than they separated
    mismatched: Collection[str] = ()  # models that were not made as the first one was
    preset: str = ""  # the user's choice, to set beside the paper's sampler

    def __post_init__(self) -> None:
        for name, engine in self.engines.items():
            if engine.sample_rate != self.rate:
                rates = f"{engine.sample_rate} Hz, and the others at {self.rate}"
                raise MsdmError(f"the {name} model runs at {rates}; they cannot be compared")
            if name != MIXTURE and engine.stems != self.stems:
                raise MsdmError(f"the {name} model has the stems {engine.stems}, not {self.stems}")

    @property
    def main(self) -> str:
        """The name of the model for those experiments that need only one."""
        return next(iter(self.engines))

    @property
    def stems(self) -> tuple[str, ...]:
        return self.engines[self.main].stems

    @property
    def rate(self) -> int:
        return self.engines[self.main].sample_rate

    @functools.cached_property
    def clips(self) -> list[Chunk]:
        """The clips to separate."""
        return self.draw(self.count)

    def draw(self, count: int, length: int = 0) -> list[Chunk]:
        """Returns random clips of the tracks, by default of the main model's chunk."""
        length = length or self.engines[self.main].chunk
        return data.random_clips(self.tracks, self.stems, self.rate, length, count, self.seed)

    def engine(self, model: str, task: str) -> Engine:
        """Returns the checkpoint that stands for a model in this task."""
        if model == MSDM and task != "separate" and self.generator:
            return self.generator
        return self.engines[model]

    def sampler(self, model: str, preset: str, task: str = "separate", **settings: Any) -> Sampler:
        """Returns a model's form of a preset. These `settings` win over the user's changes."""
        settings = {**self.changes.get(task, {}), **settings}
        return self.engine(model, task).sampler(task, preset, **settings)

    @functools.cached_property
    def benches(self) -> dict[str, Bench]:
        """The clips, ready for each model that separates."""
        return {
            name: Bench(engine, self.clips, self.seed, self.journal)
            for name, engine in self.engines.items()
            if name != MIXTURE
        }

    @functools.cached_property
    def references(self) -> dict[str, Reference]:
        """The real clips that "generate" and "accompany" are measured against."""
        generation_clips = self.draw(_MORE_SONGS * self.count)
        return {
            "generate": Reference(generation_clips, self.rate, self.vggish),
            "accompany": Reference(self.clips[::_STRIDE], self.rate, self.vggish),
        }

    def scores(self, model: str, preset: str, stride: int = 1, **settings: Any) -> Scores:
        """Separates every `stride`-th clip, and returns each one's SI-SDRi."""
        bench = self.benches[model]
        sampler = self.sampler(model, preset, **settings)
        results = bench.problem.results(bench.cases[::stride], sampler, f"{model}, {preset}")
        windows = [None if result["diverged"] else sisdr.Windows.of(result) for result in results]
        return self.by_clip(windows)

    def active_scores(self, model: str, preset: str, **settings: Any) -> Float[np.ndarray, " clip"]:
        """Returns each clip's SI-SDRi over the stems that sound."""
        return self.scores(model, preset, **settings)["active"]

    def by_clip(self, clips: Sequence[sisdr.Windows | None]) -> Scores:
        """Averages the windows of each clip. None stands for a clip that diverged."""
        rows = []
        for windows in clips:
            summary = sisdr.summarise([] if windows is None else [windows], self.stems)
            rows.append({**summary["paper"], "active": summary["active"]["all"]})
        return {column: np.array([row[column] for row in rows]) for column in rows[0]}

    def generated(self, model: str, task: str) -> Sets:
        """Returns the features of what a model generates, or none if there is no such model."""
        if model not in self.engines:
            return {}
        engine = self.engine(model, task)
        sampler = self.sampler(model, "paper", task)
        return self.references[task].made_by(engine, sampler, task, self.seed, self.journal)
