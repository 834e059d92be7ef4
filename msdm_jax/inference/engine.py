"""A trained denoiser, with the facts about audio that its tasks need."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from msdm_jax.audio.arrays import Block
from msdm_jax.audio.stream import Measure
from msdm_jax.config import OWN, TASKS
from msdm_jax.datasets.conditions import Vector
from msdm_jax.devices import parallel
from msdm_jax.diffusion.sampler import Sampler, preset
from msdm_jax.errors import MsdmError
from msdm_jax.families.family import Family
from msdm_jax.families.weights import inference_precision
from msdm_jax.inference import batches
from msdm_jax.inference.denoiser import TrainedDenoiser

ALL, BAND, REST = "all", "band", "other"
_SHORTEST_CHUNK = 1 << 15
_MOST_THREADS = 4  # Each holds a batch in memory.


@dataclasses.dataclass(frozen=True)
class Engine:
    """What every task runs on: a denoiser, its family, and the stems that the user wants."""

    denoiser: TrainedDenoiser
    family: Family
    level: float | None  # the RMS of a training mixture, or None to leave audio as it is
    chosen: Mapping[str, Sequence[str]] | None = None  # the outputs, if the user has named any

    @property
    def config(self) -> ConfigDict:
        return self.family.config

    @property
    def stems(self) -> tuple[str, ...]:
        """The rows that are sampled."""
        return self.denoiser.stems

    @property
    def outputs(self) -> Mapping[str, Sequence[str]]:
        """What the user gets. Each is the sum of some of `stems`."""
        return self.chosen or {stem: [stem] for stem in self.stems}

    @property
    def sample_rate(self) -> int:
        return self.config.data.sample_rate

    @property
    def chunk(self) -> int:
        return self.config.inference.chunk or self.config.data.length

    @property
    def channels(self) -> int:
        """1 for a mono model, and 2 for a stereo one."""
        return self.denoiser.channels

    def batch_size(self, sampler: Sampler, chunk: int) -> int:
        """Returns how many chunks to sample at once, over this host's devices."""
        shape = len(self.stems), self.channels * chunk
        return batches.batch_size(self.denoiser, shape, sampler, self.config.inference.batch)

    @property
    def threads(self) -> int:
        """How many batches to sample at once.

        On a CPU, each core works best on a batch of its own. But several devices must get their
        programs in one order, and two FFTs of a custom network could hang (`networks/fft.py`).
        """
        is_one_cpu = parallel.platform() == "cpu" and len(parallel.devices()) == 1
        if not is_one_cpu or self.config.network.kind == OWN:
            return self.family.threads
        return max(self.family.threads, min(parallel.cores(), _MOST_THREADS))

    def fingerprint(self) -> str:
        """Returns a checksum of all that changes its answers, but not of where it was read from."""
        config = self.config
        settings = config.network.to_dict(), inference_precision(config), self.sample_rate
        facts = ascii((settings, self.chunk, self.level, self.stems, dict(self.outputs)))
        text = np.frombuffer(facts.encode(), np.uint8)
        return parallel.digest((text, self.denoiser, self.family.extras))

    def choosing(self, stems: str | Sequence[str] | None, rest: str = REST) -> "Engine":
        """Returns it with "all" stems, the "band", or those named and one more for the `rest`."""
        learnt = self.denoiser.learnt
        if stems is None:
            return self._with_outputs(None, learnt)
        names = _parse_names(stems, learnt)
        if names in ([ALL], [BAND]) and names[0] not in learnt:
            rows = self.denoiser.band if names == [BAND] and self.denoiser.band else learnt
            return self._with_outputs({stem: [stem] for stem in rows}, rows)

        _check_names(names, learnt)
        outputs = {name: [name] for name in names}
        others = [stem for stem in learnt if stem not in outputs]
        if others:
            if list(outputs) == [rest]:
                raise MsdmError(f"stems: {rest!r} takes all that is not named, so name one more")
            outputs[rest] = outputs.pop(rest, []) + others
        return self._with_outputs(outputs, learnt)

    def conditioned(self, condition: Vector | None) -> "Engine":
        """Returns it with a condition for all that it samples. With None, it is unchanged."""
        if condition is None:
            return self
        return dataclasses.replace(self, denoiser=self.denoiser.conditioned(condition))

    def for_making(self, given: Collection[str] = ()) -> "Engine":
        """Returns it for new music, which is the band's unless the user has chosen other stems.

        Each given stem is an output too, so that it comes back as it was.
        """
        _check_names(given, self.denoiser.learnt)
        wanted = self.chosen or self.choosing(BAND).outputs
        added = {stem: [stem] for stem in given if stem not in wanted}
        outputs = {}
        for name, group in wanted.items():
            remaining = [stem for stem in group if stem not in added]
            if remaining:
                outputs[name] = remaining
        outputs |= added

        used = set(itertools.chain.from_iterable(outputs.values()))
        order = dict.fromkeys([*self.denoiser.band, *self.denoiser.learnt])
        return self._with_outputs(outputs, [stem for stem in order if stem in used])

    def _with_outputs(
        self, outputs: Mapping[str, Sequence[str]] | None, rows: Sequence[str]
    ) -> "Engine":
        denoiser = dataclasses.replace(self.denoiser, stems=tuple(rows))
        return dataclasses.replace(self, denoiser=denoiser, chosen=outputs)

    def merge(self, rows: Float[np.ndarray, "stem *rest"]) -> Float[np.ndarray, "output *rest"]:
        """Sums the sampled stems into the outputs."""
        if tuple(self.outputs) == self.stems:
            return rows
        merged = []
        for group in self.outputs.values():
            indices = [self.stems.index(stem) for stem in group]
            merged.append(rows[indices].sum(axis=0))
        return np.stack(merged)

    def with_groups(self, given: Mapping[str, Block]) -> dict[str, Block]:
        """Returns the given stems, and silence for the other members of an output that is given.

        A given stem that names an output, such as "other", stands for all of that output.
        """
        self.check_stems(list(given))
        silent = {}
        for name, audio in given.items():
            for stem in self.outputs.get(name, ()):
                silent[stem] = 0 * audio
        return silent | dict(given)

    def sample(
        self,
        chunks: Sequence[batches.Request],
        sampler: Sampler,
        progress: batches.Progress,
    ) -> list[batches.Chunk]:
        """Returns a sample of the stems for each chunk."""
        batch = self.config.inference.batch
        return batches.sample_all(self.denoiser, chunks, sampler, progress, batch)

    def chunk_for(self, length: int, sampler: Sampler, longest: int = 0) -> int:
        """Returns the chunk's length for an input of `length` samples, up to `longest` or `chunk`.

        A short input gets a shorter chunk, where that saves more than compiling for it costs. A
        custom network may take only the length that it trained on.
        """
        fitted = max(_SHORTEST_CHUNK, 1 << (length - 1).bit_length())
        worthwhile = sampler.steps > 1 and self.config.network.kind != OWN
        longest = longest or self.chunk
        return min(longest, fitted) if worthwhile else longest

    def gain(self, measure: Measure, share: float = 1.0) -> float:
        """Returns the gain that brings audio with this share of the stems to the training RMS."""
        return measure.gain_to(self.level * share**0.5) if self.level else 1.0

    def section(self, task: str) -> str:
        """Returns the config's section for a task's sampler. Editing has none of its own."""
        if task == "edit":
            return "accompany" if len(self.stems) > 1 else "generate"
        return task

    def sampler(self, task: str, choice: Sampler | str | None = None, **changes: object) -> Sampler:
        """Returns the config's sampler for a task, unless `choice` is another or names a preset."""
        task = self.section(task)
        if task not in TASKS:
            raise MsdmError(f"no task {task!r}; choose from {', '.join(TASKS)}")
        if task != "generate" and len(self.stems) < 2:
            raise MsdmError(f"cannot {task} with a checkpoint that models only the {self.stems[0]}")
        if isinstance(choice, str):
            choice = preset(choice, task, self.denoiser.independent, self.denoiser.aware)
        sampler = dataclasses.replace(choice or Sampler(**self.config[task]), **changes)  # type: ignore[arg-type]
        if task != "separate" and sampler.samples > 1:
            raise MsdmError(f"{task}.samples: only separations can be averaged")
        return sampler

    def separation_warnings(self, sampler: Sampler) -> list[str]:
        """Returns what to warn of, before separating with this sampler."""
        warnings = self.family.separation_warnings(sampler)
        if warnings:
            sampler.method(self.denoiser)  # A refusal comes alone, with no warning before it.
        return warnings

    def check_stems(self, names: Sequence[str]) -> None:
        """Refuses any name that is not one of the stems that are sampled."""
        for name in names:
            if name in self.denoiser.learnt and name not in self.stems:
                raise MsdmError(f"{name!r} is not one of the band's stems; ask for all of them")
        _check_names(names, self.stems)


def _parse_names(stems: str | Sequence[str], learnt: Sequence[str]) -> list[str]:
    """Returns the names in a list or in text with commas, spelt as the model spells them."""
    spellings = {stem.lower(): stem for stem in learnt}
    listed = stems.split(",") if isinstance(stems, str) else stems
    names = [name.strip().lower() for name in listed]
    return [spellings.get(name, name) for name in names] or [""]


def _check_names(names: Collection[str], stems: Sequence[str]) -> None:
    for name in names:
        if name not in stems:
            raise MsdmError(f"unknown stem {name!r}; this model has {', '.join(stems)}")
