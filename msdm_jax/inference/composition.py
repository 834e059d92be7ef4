"""Generation and accompaniment of any length. Each chunk continues the end of the one before."""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import stream
from msdm_jax.audio.decode import Block, downmix, fit, resample
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.families.family import Controls, Signal, SongConditioning
from msdm_jax.inference.batches import Progress, observe
from msdm_jax.inference.engine import Engine

Songs = Float[np.ndarray, "song stem time"]

MAX_SECONDS = 3600
_OVERLAP = 1 / 4


@dataclasses.dataclass(frozen=True)
class Composition:
    """A song depends on the seed and on its own number alone."""

    engine: Engine
    sampler: Sampler
    seed: int
    controls: Controls = dataclasses.field(default_factory=dict)
    announce: Callable[[int, str], object] = lambda *_: None  # told what each song follows

    def __post_init__(self) -> None:
        asked = {name: wish for name, wish in self.controls.items() if wish is not None}
        object.__setattr__(self, "controls", asked)
        self.engine.family.check_controls(asked)

    def around(self, given: Collection[str]) -> "Composition":
        """Returns it for the stems that it makes, and these given ones."""
        return dataclasses.replace(self, engine=self.engine.for_making(given))

    def generate(
        self, songs: Sequence[int], seconds: float, progress: Progress
    ) -> list[dict[str, Signal]]:
        """Returns the songs of these numbers."""
        if not 0 < seconds <= MAX_SECONDS:
            raise MsdmError(f"seconds: must be above 0 and at most {MAX_SECONDS}, not {seconds}")
        band = self.around(())
        engine = band.engine
        stems, length = len(engine.stems), max(1, round(seconds * engine.sample_rate))
        silence = np.zeros((len(songs), stems, length), np.float32)
        made = band.compose(songs, silence, [False] * stems, progress)
        return [dict(zip(engine.outputs, engine.merge(song), strict=True)) for song in made]

    def accompany(
        self, stems: Mapping[str, Block], rate: int, progress: Progress
    ) -> dict[str, Block]:
        """Returns every stem, shaped like the given ones. New stems are alike in all channels."""
        band = self.around(stems)
        engine, own = band.engine, band.engine.sample_rate
        stems = engine.with_groups(stems)
        if not 0 < len(stems) < len(engine.stems):
            raise MsdmError(f"to accompany, give some but not all of {', '.join(engine.stems)}")
        channels, frames = next(iter(stems.values())).shape
        check_length(frames, rate)
        length = -(-frames * own // rate)
        known = np.zeros((len(engine.stems), length), np.float32)
        for stem, audio in stems.items():
            mono = downmix(audio - stream.offset(audio))[None]
            known[engine.stems.index(stem)] = resample(mono, rate, own, length)[0]
        measure = stream.measure([known.sum(axis=0)], own)
        gain = np.float32(engine.gain(measure, len(stems) / len(known)))
        given = [stem in stems for stem in engine.stems]
        song = band.compose([0], known[None] * gain, given, progress)[0] / gain
        rows = zip(engine.stems, resample(song, own, rate, frames), strict=True)
        whole = [
            stems[stem] if stem in stems else np.tile(row, (channels, 1)) for stem, row in rows
        ]
        return dict(zip(engine.outputs, engine.merge(np.stack(whole)), strict=True))

    def compose(
        self, songs: Sequence[int], known: Songs, given: Sequence[bool], progress: Progress
    ) -> Songs:
        """Fills in the stems that are not given, at the model's rate and level."""
        chunk = self.engine.chunk_for(known.shape[-1], self.sampler)
        overlap = int(chunk * _OVERLAP)
        windows = list(stream.windows([known], chunk, overlap))
        heard = [
            {self.engine.stems[row]: rows[row] for row in np.flatnonzero(given)} for rows in known
        ]
        guides = [
            self.condition_song(song, known.shape[-1], stems, {})
            for song, stems in zip(songs, heard, strict=True)
        ]

        def chunks() -> Iterator[Songs]:
            previous = None
            for number, window in enumerate(windows):
                stems, context, asked = fit(window, chunk).copy(), 0, []
                if previous is not None:
                    stems[..., :overlap], context = previous[..., -overlap:], overlap
                for song, rows, guide in zip(songs, stems, guides, strict=True):
                    hints = guide.hints(number * (chunk - overlap), chunk)
                    observation = observe(rows, given)._replace(context=context, hints=hints)
                    asked.append(((self.seed, song, number), observation))
                previous = np.stack(
                    self.engine.sample(asked, self.sampler, lambda n: progress(n / len(windows)))
                )
                yield previous[..., : window.shape[-1]]

        return np.concatenate(list(stream.crossfade(chunks(), overlap)), axis=-1)

    def condition_song(
        self, song: int, length: int, given: Mapping[str, Signal], continued: Mapping[str, Signal]
    ) -> SongConditioning:
        """Returns the family's guide for a song, and announces it."""
        guide = self.engine.family.condition_song(
            self.controls, self.seed, song, length, given, continued
        )
        if guide.summary:
            self.announce(song, guide.summary)
        return guide


def check_length(frames: int, rate: int) -> None:
    if frames > MAX_SECONDS * rate:
        raise MsdmError(f"the given stems last {frames / rate:.0f} s; the limit is {MAX_SECONDS}")
