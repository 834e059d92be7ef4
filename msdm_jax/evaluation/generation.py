"""Distances from real mixtures to generated songs, or to accompaniments."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from msdm_jax.audio.channels import as_mono
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.evaluation import coherence, embeddings, fingerprints
from msdm_jax.evaluation.distances import frechet_distance, kernel_distance
from msdm_jax.evaluation.intervals import Estimate
from msdm_jax.evaluation.journal import Arrays, Journal, in_batches
from msdm_jax.inference.batches import Chunk
from msdm_jax.inference.composition import Composition
from msdm_jax.inference.engine import Engine

# The features of each clip, by the stems that were generated, such as "bass+drums".
Sets = Mapping[str, Sequence[Arrays]]

CLIPS = 100  # unless asked for another number; fewer bias a Frechet distance
_MAX_LEVEL_GAP_DB = 2.0  # That alone adds about 3 to a log-mel distance.
_KERNEL_COLUMNS = {  # An embedding goes by the name of its Frechet distance.
    "log_mel_distance": "log_mel_kernel_distance",
    "fad": "kad",
    "frechet_distance": "kernel_distance",
}


class Job(NamedTuple):
    new_stems: tuple[str, ...]  # that are to be generated
    clip: int


@dataclasses.dataclass(frozen=True)
class Reference:
    """Real clips to measure from, on log-mels, on VGGish and on a custom embedding.

    A stereo model hears and makes both channels, and is measured on their mean.
    """

    clips: Sequence[Chunk]
    rate: int
    vggish: Path | None = None
    embed: embeddings.Embed | None = None
    channels: int = 1  # rows of a clip for each stem

    @functools.cached_property
    def real(self) -> list[Arrays]:
        """The features of each real clip's mixture."""
        return [self.features(self._mono(clip).sum(axis=0)) for clip in self.clips]

    def features(self, mixture: np.ndarray) -> Arrays:
        """Returns a mixture's embeddings, and its "power"."""
        features = {}
        for name, embed in self._embedders.items():
            rows = np.asarray(embed(mixture, self.rate))
            if rows.ndim != 2:
                raise MsdmError(f"embed: must return [frame, feature], not {list(rows.shape)}")
            features[name] = rows
        features["power"] = np.asarray(mixture.var(dtype=float))
        return features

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

        The new stems are each of the `subsets`, or by default every proper subset of the stems.
        The features include those that `coherence` needs.
        """
        composition = Composition(engine, sampler, seed)
        subsets = subsets or _default_subsets(engine.stems, task)
        silence = np.zeros((len(engine.stems) * engine.channels, engine.chunk), np.float32)
        known = self.clips if task == "accompany" else [silence] * len(self.clips)

        def batch_key(job: Job) -> tuple:
            return job.new_stems, known[job.clip].shape

        def generate(jobs: list[Job]) -> Iterator[tuple[Job, Arrays]]:
            batch_size = engine.batch_size(sampler, engine.chunk)
            for _, alike in itertools.groupby(jobs, batch_key):
                for batch in in_batches(list(alike), batch_size):
                    given = [stem not in batch[0].new_stems for stem in engine.stems]
                    numbers = [job.clip for job in batch]
                    clips = np.stack([known[number] for number in numbers])
                    songs = composition.compose(numbers, clips, given, lambda _: None)
                    for job, song in zip(batch, map(self._mono, songs), strict=True):
                        stem_features = coherence.features(song, self.rate)
                        yield job, {**self.features(song.sum(axis=0)), **stem_features}

        inputs = {}
        for subset in subsets:
            for number, clip in enumerate(known):
                inputs[Job(subset, number)] = (subset, number, clip)
        journal = fingerprints.journal_of(journal, engine, sampler, task)
        results = journal.about(seed, self.vggish).run(inputs, generate, "generating")
        sets = {}
        for subset in subsets:
            sets["+".join(subset)] = [results[Job(subset, clip)] for clip in range(len(known))]
        return sets

    def _mono(self, clip: Chunk) -> Chunk:
        return as_mono(clip, self.channels)

    def coherence(self, sets: Sets, stems: Sequence[str]) -> dict[str, dict[str, Estimate]]:
        """Returns each set's coherence beside the real clips', and the level of each new stem."""
        real = [coherence.features(self._mono(clip), self.rate) for clip in self.clips]
        return {
            name: coherence.figures(real, generated, stems, new=name.split("+"))
            for name, generated in sets.items()
        }

    def figures(
        self, sets: Sets, warn: Callable[[str], object], stems: Sequence[str] = ()
    ) -> dict[str, Any]:
        """Returns each set's distances. `warn` is told why they may mislead.

        Sets that a model made of these `stems` also get their coherence and their levels.
        """
        distances = {name: self._distances(generated) for name, generated in sets.items()}
        if not all(distances.values()):
            raise MsdmError("a distance needs at least 2 s of audio on each side")
        generated_powers = np.mean([powers(generated) for generated in sets.values()], axis=0)
        for caveat in caveats(powers(self.real), generated_powers):
            warn(caveat)
        figures = {
            "clips": len(self.clips),
            "generated_clips": len(generated_powers),
            "generated": distances,
        }
        if stems:
            estimates = self.coherence(sets, stems)
            figures["coherence"] = {name: _as_numbers(row) for name, row in estimates.items()}
        return figures

    def _distances(self, generated: Sequence[Arrays]) -> dict[str, float]:
        """Returns both distances on each embedding that has two rows or more on each side."""
        distances = {}
        for name in self._embedders:
            real_rows = joined(self.real, name)
            generated_rows = joined(generated, name)
            if min(len(real_rows), len(generated_rows)) >= 2:
                distances[name] = frechet_distance(real_rows, generated_rows)
                distances[_KERNEL_COLUMNS[name]] = kernel_distance(real_rows, generated_rows)
        return distances

    @functools.cached_property
    def _embedders(self) -> dict[str, embeddings.Embed]:
        embedders: dict[str, embeddings.Embed] = {"log_mel_distance": embeddings.log_mel_statistics}
        if self.vggish:
            embedders["fad"] = embeddings.load_vggish(self.vggish)
        if self.embed:
            embedders["frechet_distance"] = self.embed
        return embedders


def joined(clips: Iterable[Arrays], name: str) -> np.ndarray:
    """Returns one embedding's rows from all of these clips, as [frame, feature]."""
    return np.array([row for clip in clips for row in clip[name]])


def powers(clips: Iterable[Arrays]) -> list[np.ndarray]:
    """Returns the power of each clip's mixture, given its features."""
    return [clip["power"] for clip in clips]


def caveats(real: Sequence[Any], generated: Sequence[Any]) -> list[str]:
    """Returns what to warn of beside a distance between two sets, given each clip's power."""
    lines = []
    clips = min(len(real), len(generated))
    if clips < CLIPS:
        lines.append(
            f"a Frechet distance from so few clips ({clips}) is biased upwards; use"
            f" {CLIPS} or more, and compare only distances from equal counts"
        )
    gap = 10 * np.log10((np.mean(generated) + 1e-20) / (np.mean(real) + 1e-20))
    if abs(gap) > _MAX_LEVEL_GAP_DB:
        lines.append(
            f"the two sets differ in level: the real clips are {abs(gap):.1f} dB"
            f" {'quieter' if gap > 0 else 'louder'}, which by itself raises a Frechet distance"
        )
    return lines


def _default_subsets(stems: tuple[str, ...], task: str) -> list[tuple[str, ...]]:
    if task != "accompany":
        return [tuple(stems)]
    subsets: list[tuple[str, ...]] = []
    for size in range(1, len(stems)):
        subsets.extend(itertools.combinations(stems, size))
    return subsets


def _as_numbers(estimates: Mapping[str, Estimate]) -> dict[str, float]:
    """Returns the estimates as columns, without any NaN, such as the coherence of a single clip."""
    numbers: dict[str, float] = {}
    for name, estimate in estimates.items():
        numbers |= estimate.fields(name)
    return {name: number for name, number in numbers.items() if not math.isnan(number)}
