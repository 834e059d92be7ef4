"""A trained denoiser, with the facts about audio that its tasks need."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from ml_collections import ConfigDict

from msdm_jax import parallel
from msdm_jax.audio.decode import Block, fit
from msdm_jax.audio.stream import Measure
from msdm_jax.config import TASKS
from msdm_jax.diffusion.observation import Observation
from msdm_jax.diffusion.sampler import Sampler, preset
from msdm_jax.errors import MsdmError
from msdm_jax.inference import batches
from msdm_jax.inference.denoiser import TrainedDenoiser
from msdm_jax.networks.kinds import network_kind
from msdm_jax.songs.evening import Passage, passages
from msdm_jax.songs.music.timbres import Palette

ALL, REST = "all", "other"
_SHORTEST_CHUNK = 1 << 15


@dataclasses.dataclass(frozen=True)
class Engine:
    denoiser: TrainedDenoiser
    config: ConfigDict
    level: float | None  # the RMS of a training mixture, or None to leave audio at its own
    outputs: Mapping[str, Sequence[str]]  # what the user gets, each the sum of some of `stems`
    palette: Palette | None = None  # of all the stems that were learnt

    @property
    def stems(self) -> tuple[str, ...]:
        return self.denoiser.stems

    @property
    def sample_rate(self) -> int:
        return self.config.data.sample_rate

    @property
    def chunk(self) -> int:
        return self.config.inference.chunk or self.config.data.length

    @property
    def threads(self) -> int:
        """How many batches to have under way."""
        return network_kind(self.config).threads

    @property
    def batch(self) -> int:
        """How many chunks to sample at once, over this host's devices."""
        return parallel.inference_batch(self.config.inference.batch)

    def fingerprint(self) -> str:
        """Changes with anything that changes its answers, but not with where it was read from."""
        config = self.config
        settings = config.network.to_dict(), config.inference.precision, self.sample_rate
        facts = ascii((settings, self.chunk, self.level, self.stems, dict(self.outputs)))
        text = np.frombuffer(facts.encode(), np.uint8)
        return parallel.digest((text, self.denoiser, self.palette))

    def choosing(self, stems: str | Sequence[str] | None, rest: str = REST) -> "Engine":
        """With the default stems, with "all", or with those named and one more for the `rest`."""
        learnt = self.denoiser.learnt
        names = [
            n.strip().lower() for n in (stems.split(",") if isinstance(stems, str) else stems or ())
        ]
        if stems is None or names == [ALL]:
            rows = learnt if stems else tuple(self.config.data.default_stems) or learnt
            outputs = {stem: [stem] for stem in rows}
        else:
            rows, spelt = learnt, {stem.lower(): stem for stem in learnt}
            _check([name for name in names if name not in spelt] if names else [""], learnt)
            outputs = {spelt[name]: [spelt[name]] for name in names}
            if others := [stem for stem in learnt if stem not in outputs]:
                if list(outputs) == [rest]:
                    raise MsdmError(
                        f"stems: {rest!r} takes all that is not named, so name one more"
                    )
                outputs[rest] = outputs.pop(rest, []) + others
        denoiser = dataclasses.replace(self.denoiser, stems=rows)
        return dataclasses.replace(self, denoiser=denoiser, outputs=outputs)

    def merge(self, rows: Float[np.ndarray, "stem *rest"]) -> Float[np.ndarray, "output *rest"]:
        if tuple(self.outputs) == self.stems:
            return rows
        groups = [[self.stems.index(stem) for stem in group] for group in self.outputs.values()]
        return np.stack([rows[group].sum(axis=0) for group in groups])

    def with_groups(self, given: Mapping[str, Block]) -> dict[str, Block]:
        """A given stem that names an output, such as "other", is all of it: the rest is silent."""
        self.check_stems(list(given))
        rest = {stem: 0 * given[name] for name in given for stem in self.outputs.get(name, ())}
        return rest | dict(given)

    def sample(
        self,
        chunks: Sequence[tuple[batches.Identity, Observation]],
        sampler: Sampler,
        progress: batches.Progress,
    ) -> list[batches.Chunk]:
        batch = self.config.inference.batch
        return batches.sample_all(self.denoiser, chunks, sampler, progress, batch)

    def chunk_for(self, length: int, sampler: Sampler) -> int:
        """A short input gets a shorter chunk, where that saves more than compiling for it costs."""
        fitted = max(_SHORTEST_CHUNK, 1 << (length - 1).bit_length())
        worthwhile = sampler.steps > 1 and network_kind(self.config).any_length
        return min(self.chunk, fitted) if worthwhile else self.chunk

    def fill(self, audio: Block, chunk: int) -> Block:
        """A chunk that begins with this audio, and goes on with silence or with mirror images."""
        if network_kind(self.config).mirrored and 0 < audio.shape[1] < chunk:
            return np.pad(audio, ((0, 0), (0, chunk - audio.shape[1])), "symmetric")
        return fit(audio, chunk)

    def passages(self, mixture: Float[np.ndarray, " time"]) -> list[Passage]:
        """How to even out a chunk that is to be separated, for a network that needs it."""
        if self.level and network_kind(self.config).mirrored:
            return passages(mixture, self.sample_rate, self.level)
        return [Passage()]

    def gain(self, measure: Measure, share: float = 1.0) -> float:
        """What brings audio that holds this share of the stems to the training data's level."""
        return measure.gain_to(self.level * share**0.5) if self.level else 1.0

    def section(self, task: str) -> str:
        """Of the config, that holds a task's sampler. Editing has none of its own."""
        if task == "edit":
            return "accompany" if len(self.stems) > 1 else "generate"
        return task

    def sampler(self, task: str, choice: Sampler | str | None = None, **changes: object) -> Sampler:
        """The config's sampler for a task, unless `choice` is another or names a preset."""
        if (task := self.section(task)) not in TASKS:
            raise MsdmError(f"no task {task!r}; choose from {', '.join(TASKS)}")
        if task != "generate" and len(self.stems) < 2:
            raise MsdmError(f"cannot {task} with a checkpoint that models only the {self.stems[0]}")
        if isinstance(choice, str):
            choice = preset(choice, task, self.denoiser.independent, self.denoiser.aware)
        sampler = dataclasses.replace(choice or Sampler(**self.config[task]), **changes)  # type: ignore[arg-type]
        if task != "separate" and sampler.samples > 1:
            raise MsdmError(f"{task}.samples: only separations can be averaged")
        return sampler

    def misgivings(self, sampler: Sampler) -> list[str]:
        """What to warn of, before separating with this sampler."""
        if sampler.posterior != "dirac" or not network_kind(self.config).hears_noise:
            return []
        sampler.method(self.denoiser)  # A refusal comes alone, with no warning before it.
        return [
            "the Dirac sampler separates badly with this network, which takes the pinned stem's"
            " extra noise for sound; use the preset fast, or the checkpoint mini"
        ]

    def check_stems(self, names: Sequence[str]) -> None:
        for name in set(names) & set(self.denoiser.learnt) - set(self.stems):
            raise MsdmError(f"{name!r} is not among the default stems; ask for all of them")
        _check(names, self.stems)


def _check(names: Sequence[str], stems: Sequence[str]) -> None:
    for name in names:
        if name not in stems:
            raise MsdmError(f"unknown stem {name!r}; this model has {', '.join(stems)}")
