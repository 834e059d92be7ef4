"""Frechet distances from real mixtures, of generated songs or of accompaniments."""

import dataclasses
import functools
import itertools
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from msdm_jax.evaluation import frechet
from msdm_jax.evaluation.journal import Arrays, Journal, stamps
from msdm_jax.inference.composition import Composition

CLIPS = 100  # unless asked for another number
Clip = Float[np.ndarray, "stem time"]
Distances = dict[str, dict[str, float]]  # {what was generated: {measure: distance}}


@dataclasses.dataclass(frozen=True)
class Reference:
    """Real clips to measure from. With VGGish's weights, FAD is among the measures."""

    clips: Sequence[Clip]
    rate: int
    vggish: Path | None = None

    def of_model(self, composition: Composition, task: str, journal: Journal) -> Distances:
        """Of whole songs, or to "accompany", of every proper subset of the stems."""
        stems, length = composition.engine.stems, composition.engine.chunk

        def make(generated: Sequence[str], number: int) -> Arrays:
            given = [stem not in generated for stem in stems]
            known = self.clips[number] if any(given) else np.zeros((len(stems), length), np.float32)
            song = composition.compose([number], known[None], given, lambda _: None)[0]
            return self._embed(song.sum(axis=0))

        sizes = [len(stems)] if task == "generate" else range(1, len(stems))
        subsets = [subset for size in sizes for subset in itertools.combinations(stems, size)]
        jobs = list(itertools.product(subsets, range(len(self.clips))))
        sets: dict[str, list[Arrays]] = {}
        weights = stamps([self.vggish]) if "fad" in self._embedders and self.vggish else []
        for subset, number in tqdm(jobs, "generating", unit="clip", disable=None):
            inputs = subset, number, zlib.crc32(self.clips[number].tobytes()), weights
            result = journal.recall(inputs, functools.partial(make, subset, number))
            sets.setdefault("+".join(subset), []).append(result)
        return self._distances(sets)

    def of_mixtures(self, name: str, mixtures: Sequence[np.ndarray]) -> Distances:
        return self._distances({name: list(map(self._embed, mixtures))})

    @functools.cached_property
    def _embedders(self) -> dict[str, frechet.Embedder]:
        fad = {"fad": frechet.load_vggish(self.vggish)} if self.vggish else {}
        return {"log_mel_distance": frechet.log_mel_statistics, **fad}

    def _embed(self, mixture: np.ndarray) -> Arrays:
        patches = frechet.log_mel_patches(mixture, self.rate)
        return {name: embedder(patches) for name, embedder in self._embedders.items()}

    def _distances(self, sets: Mapping[str, Sequence[Arrays]]) -> Distances:
        real = [self._embed(clip.sum(axis=0)) for clip in self.clips]

        def distance(fake: Sequence[Arrays], name: str) -> float:
            sides = [np.concatenate([clip[name] for clip in side]) for side in (real, fake)]
            return frechet.frechet_distance(*sides)

        return {key: {n: distance(fake, n) for n in self._embedders} for key, fake in sets.items()}
