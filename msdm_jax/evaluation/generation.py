"""Distances from real mixtures, of generated songs or of accompaniments."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import coherence, embeddings, fingerprints
from msdm_jax.evaluation.distances import frechet_distance, kernel_distance
from msdm_jax.evaluation.intervals import Estimate
from msdm_jax.evaluation.journal import Arrays, Journal, in_batches
from msdm_jax.inference.batches import Chunk
from msdm_jax.inference.composition import Composition
from msdm_jax.inference.engine import Engine

Job = tuple[tuple[str, ...], int]  # the stems to generate, and the number of the clip
Sets = Mapping[str, Sequence[Arrays]]  # by what was generated, the features of each clip

CLIPS = 100  # unless asked for another number; fewer bias a Frechet distance
_LEVEL_GAP = 2.0  # dB; that alone adds about 3 to a log-mel distance
_KERNEL_COLUMNS = {  # An embedding goes by the name of its Frechet distance.
    "log_mel_distance": "log_mel_kernel_distance",
    "fad": "kad",
    "frechet_distance": "kernel_distance",
}


@dataclasses.dataclass(frozen=True)
class Reference:
    """Real clips to measure from, on log-mels, on VGGish and on an embedding of the user's own."""

    clips: Sequence[Chunk]
    rate: int
    vggish: Path | None = None
    embed: embeddings.Embed | None = None

    @functools.cached_property
    def real(self) -> list[Arrays]:
        return [self.features(clip.sum(axis=0)) for clip in self.clips]

    def features(self, mixture: np.ndarray) -> Arrays:
        """Returns a mixture's embeddings, and its "power"."""
        found = {name: np.asarray(f(mixture, self.rate)) for name, f in self._embedders.items()}
        for wrong in (rows.shape for rows in found.values() if rows.ndim != 2):
            raise MsdmError(f"embed: must return [frame, feature], not {list(wrong)}")
        return found | {"power": np.asarray(mixture.var(dtype=float))}

    def made_by(
        self,
        engine: Engine,
        sampler: Sampler,
        task: str,
        seed: int,
        journal: Journal,
        subsets: Sequence[tuple[str, ...]] = (),
    ) -> Sets:
        """Returns the features of new songs, or to "accompany", of clips with some stems made anew.

        Those are each of the `subsets`, or by default every proper subset of the stems.

        They also hold the features of `coherence`.
        """
        stems, composition = engine.stems, Composition(engine, sampler, seed)
        silence = np.zeros((len(stems), engine.chunk), np.float32)
        known = self.clips if task == "accompany" else [silence] * len(self.clips)

        def make(jobs: list[Job]) -> Iterator[tuple[Job, Arrays]]:
            size = engine.batch_size(sampler, engine.chunk)
            for (subset, _), alike in itertools.groupby(jobs, lambda j: (j[0], known[j[1]].shape)):
                given = [stem not in subset for stem in stems]
                for numbers in in_batches([number for _, number in alike], size):
                    starts = np.stack([known[number] for number in numbers])
                    songs = composition.compose(numbers, starts, given, lambda _: None)
                    for number, song in zip(numbers, songs, strict=True):
                        of_stems = coherence.features(song, self.rate)
                        yield (subset, number), {**self.features(song.sum(axis=0)), **of_stems}

        sizes = range(1, len(stems)) if task == "accompany" else [len(stems)]
        every = [subset for size in sizes for subset in itertools.combinations(stems, size)]
        subsets = subsets or every
        jobs = {(s, n): (s, n, known[n]) for s in subsets for n in range(len(known))}
        journal = fingerprints.journal_of(journal, engine, sampler, task)
        results = journal.about(seed, self.vggish).run(jobs, make, "generating")
        return {"+".join(s): [results[s, n] for n in range(len(known))] for s in subsets}

    def coherence(self, sets: Sets, stems: Sequence[str]) -> dict[str, dict[str, Estimate]]:
        """Returns each set's coherence beside the real clips', and the level of each new stem."""
        real = [coherence.features(clip, self.rate) for clip in self.clips]
        return {
            key: coherence.figures(real, made, stems, new=key.split("+"))
            for key, made in sets.items()
        }

    def figures(
        self, sets: Sets, warn: Callable[[str], object], stems: Sequence[str] = ()
    ) -> dict[str, Any]:
        """Returns each set's distances. `warn` is told why they may mislead.

        Sets that a model made of these `stems` also get their coherence and their levels.
        """
        distances: dict[str, dict[str, float]] = {key: {} for key in sets}
        for (key, made), name in itertools.product(sets.items(), self._embedders):
            sides = joined(self.real, name), joined(made, name)
            if min(map(len, sides)) >= 2:
                pair = frechet_distance(*sides), kernel_distance(*sides)
                distances[key] |= zip((name, _KERNEL_COLUMNS[name]), pair, strict=True)
        if not all(distances.values()):
            raise MsdmError("a distance needs at least 2 s of audio on each side")
        powers = np.mean([[clip["power"] for clip in made] for made in sets.values()], axis=0)
        for line in caveats([clip["power"] for clip in self.real], powers):
            warn(line)
        found = {"clips": len(self.clips), "generated_clips": len(powers), "generated": distances}
        if stems:
            estimates = self.coherence(sets, stems)
            found["coherence"] = {key: _as_numbers(row) for key, row in estimates.items()}
        return found

    @functools.cached_property
    def _embedders(self) -> dict[str, embeddings.Embed]:
        fad = {"fad": embeddings.load_vggish(self.vggish)} if self.vggish else {}
        own = {"frechet_distance": self.embed} if self.embed else {}
        return {"log_mel_distance": embeddings.log_mel_statistics, **fad, **own}


def _as_numbers(estimates: Mapping[str, Estimate]) -> dict[str, float]:
    """Leaves out the figures that could not be had, such as the coherence of a single clip."""
    numbers: dict[str, float] = {}
    for name, estimate in estimates.items():
        numbers |= estimate.fields(name)
    return {name: number for name, number in numbers.items() if not math.isnan(number)}


def joined(clips: Iterable[Arrays], name: str) -> np.ndarray:
    return np.array([row for clip in clips for row in clip[name]])


def caveats(real: Sequence[Any], others: Sequence[Any]) -> list[str]:
    """Returns what to warn of beside a distance between two sets, given each clip's power."""
    lines = []
    if (clips := min(len(real), len(others))) < CLIPS:
        lines.append(
            f"a Frechet distance from so few clips ({clips}) is biased upwards; use"
            f" {CLIPS} or more, and compare only distances from equal counts"
        )
    gap = 10 * np.log10((np.mean(others) + 1e-20) / (np.mean(real) + 1e-20))
    if abs(gap) > _LEVEL_GAP:
        lines.append(
            f"the two sets differ in level: the real clips are {abs(gap):.1f} dB"
            f" {'quieter' if gap > 0 else 'louder'}, which by itself raises a Frechet distance"
        )
    return lines
