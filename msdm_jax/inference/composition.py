"""Generation and accompaniment of any length. Each chunk continues the end of the one before."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import stream
from msdm_jax.audio.arrays import Block, fit, resample
from msdm_jax.audio.channels import as_channels, as_rows, by_stem, end_to_end
from msdm_jax.diffusion.observation import observe
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.families.family import Controls, Signal, SongConditioning
from msdm_jax.inference.batches import Progress, Request
from msdm_jax.inference.engine import Engine

Songs = Float[np.ndarray, "song stem*channel time"]

MAX_SECONDS = 3600
_OVERLAP = 1 / 4


@dataclasses.dataclass(frozen=True)
class Composition:
    """How new music is made. A song's noise depends only on the seed and on its number."""

    engine: Engine
    sampler: Sampler
    seed: int
    controls: Controls = dataclasses.field(default_factory=dict)
    announce: Callable[[int, str], object] = lambda *_: None  # told what each song follows

    def __post_init__(self) -> None:
        asked = {name: value for name, value in self.controls.items() if value is not None}
        object.__setattr__(self, "controls", asked)
        self.engine.family.check_controls(asked)

    def around(self, given: Collection[str]) -> "Composition":
        """Returns a copy whose engine samples the stems that it makes, and these given ones."""
        return dataclasses.replace(self, engine=self.engine.for_making(given))

    def generate(
        self, songs: Sequence[int], seconds: float, progress: Progress
    ) -> list[dict[str, Block]]:
        """Returns the stems of the songs with these numbers, with the model's channels."""
        if not 0 < seconds <= MAX_SECONDS:
            raise MsdmError(f"seconds: must be above 0 and at most {MAX_SECONDS}, not {seconds}")
        band = self.around(())
        engine = band.engine
        stems = len(engine.stems)
        length = max(1, round(seconds * engine.sample_rate))
        silence = np.zeros((len(songs), stems * engine.channels, length), np.float32)
        made = band.compose(songs, silence, [False] * stems, progress)
        merged = [engine.merge(by_stem(song, engine.channels)) for song in made]
        return [dict(zip(engine.outputs, song, strict=True)) for song in merged]

    def accompany(
        self, stems: Mapping[str, Block], rate: int, progress: Progress
    ) -> dict[str, Block]:
        """Returns every stem, shaped like the given ones."""
        band = self.around(stems)
        engine = band.engine
        model_rate = engine.sample_rate
        stems = engine.with_groups(stems)
        if not 0 < len(stems) < len(engine.stems):
            raise MsdmError(f"to accompany, give some but not all of {', '.join(engine.stems)}")
        channels, frames = next(iter(stems.values())).shape
        check_length(frames, rate)

        length = -(-frames * model_rate // rate)
        known = np.zeros((len(engine.stems), engine.channels, length), np.float32)
        for stem, audio in stems.items():
            centred = as_channels(audio - stream.offset(audio), engine.channels)
            known[engine.stems.index(stem)] = resample(centred, rate, model_rate, length)
        measure = stream.measure([known.sum(axis=0)], model_rate)
        gain = np.float32(engine.gain(measure, share=len(stems) / len(known)))
        given = [stem in stems for stem in engine.stems]
        rows = band.compose([0], known.reshape(1, -1, length) * gain, given, progress)[0] / gain

        made = by_stem(resample(rows, model_rate, rate, frames), engine.channels)
        song = [
            stems[stem] if stem in stems else as_channels(audio, channels)
            for stem, audio in zip(engine.stems, made, strict=True)
        ]
        return dict(zip(engine.outputs, engine.merge(np.stack(song)), strict=True))

    def compose(
        self, songs: Sequence[int], known: Songs, given: Sequence[bool], progress: Progress
    ) -> Songs:
        """Fills in the stems that are not given, at the model's rate and level."""
        longest = self.engine.config.inference.composition_chunk
        chunk = self.engine.chunk_for(known.shape[-1], self.sampler, longest)
        overlap = int(chunk * _OVERLAP)
        chunks = self._sample_chunks(songs, known, given, chunk, overlap, progress)
        return np.concatenate(list(stream.crossfade(chunks, overlap)), axis=-1)

    def _sample_chunks(
        self,
        songs: Sequence[int],
        known: Songs,
        given: Sequence[bool],
        chunk: int,
        overlap: int,
        progress: Progress,
    ) -> Iterator[Songs]:
        """Yields overlapping chunks of all the songs, from left to right."""
        channels = self.engine.channels
        conditionings = []
        for song, rows in zip(songs, known, strict=True):
            mono = by_stem(rows, channels).mean(axis=1)
            given_stems = {self.engine.stems[row]: mono[row] for row in np.flatnonzero(given)}
            conditionings.append(self.condition_song(song, known.shape[-1], given_stems, {}))
        windows = list(stream.windows([known], chunk, overlap))

        def advance(done: float) -> None:
            progress(done / len(windows))

        previous = None
        for number, window in enumerate(windows):
            stems = fit(window, chunk).copy()
            context = 0
            if previous is not None:
                stems[..., :overlap] = previous[..., -overlap:]
                context = overlap
            channel_starts = np.repeat(chunk * np.arange(channels, dtype=np.int32), chunk)
            requests = []
            for song, rows, conditioning in zip(songs, stems, conditionings, strict=True):
                hints = conditioning.hints(number * (chunk - overlap), chunk)
                observation = observe(end_to_end(rows, channels), given)
                observation = observation._replace(context=channel_starts + context, hints=hints)
                requests.append(Request((self.seed, song, number), observation))
            samples = self.engine.sample(requests, self.sampler, advance)
            previous = np.stack([as_rows(sample, channels) for sample in samples])
            yield previous[..., : window.shape[-1]]

    def condition_song(
        self, song: int, length: int, given: Mapping[str, Signal], continued: Mapping[str, Signal]
    ) -> SongConditioning:
        """Returns what the family tells the network about a song, and announces it."""
        conditioning = self.engine.family.condition_song(
            self.controls, self.seed, song, length, given, continued
        )
        if conditioning.summary:
            self.announce(song, conditioning.summary)
        return conditioning


def check_length(frames: int, rate: int) -> None:
    if frames > MAX_SECONDS * rate:
        raise MsdmError(f"the given stems last {frames / rate:.0f} s; the limit is {MAX_SECONDS}")
