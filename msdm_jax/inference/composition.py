"""Generation and accompaniment of any length. Each chunk continues the end of the one before."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from msdm_jax.audio import stream
from msdm_jax.audio.decode import Block, downmix, fit, resample
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError
from msdm_jax.inference.batches import Progress, observe
from msdm_jax.inference.engine import Engine
from msdm_jax.songs.music.cues import Cues
from msdm_jax.songs.music.plans import Wishes, plan
from msdm_jax.songs.music.score import Score
from msdm_jax.songs.music.timbres import Timbres, draw

Songs = Float[np.ndarray, "song stem time"]

MAX_SECONDS = 3600
_OVERLAP = 1 / 4


@dataclasses.dataclass(frozen=True)
class Composition:
    """A song depends on the seed and on its own number alone."""

    engine: Engine
    sampler: Sampler
    seed: int
    wishes: Wishes = dataclasses.field(default_factory=Wishes)
    announce: Callable[[int, str], object] = lambda *_: None  # each song's tempo and chords

    def __post_init__(self) -> None:
        if any(self.wishes) and not self.engine.denoiser.cued:
            asked = next(name for name, wish in self.wishes._asdict().items() if wish)
            raise MsdmError(
                f"{asked}: this checkpoint has no beat or chord inputs; they need training with"
                " network.bands.cues and network.observation_aware"
            )

    def generate(self, songs: Sequence[int], seconds: float, progress: Progress) -> Songs:
        """The songs of these numbers."""
        if not 0 < seconds <= MAX_SECONDS:
            raise MsdmError(f"seconds: must be above 0 and at most {MAX_SECONDS}, not {seconds}")
        stems, length = len(self.engine.stems), max(1, round(seconds * self.engine.sample_rate))
        silence = np.zeros((len(songs), stems, length), np.float32)
        made = self.compose(songs, silence, [False] * stems, progress)
        return np.stack([self.engine.merge(song) for song in made])

    def accompany(
        self, stems: Mapping[str, Block], rate: int, progress: Progress
    ) -> dict[str, Block]:
        """Every stem, shaped like the given ones. New stems are the same in all channels."""
        engine, own = self.engine, self.engine.sample_rate
        stems = engine.with_groups(stems)
        if not 0 < len(stems) < len(engine.stems):
            raise MsdmError(f"to accompany, give some but not all of {', '.join(engine.stems)}")
        channels, frames = next(iter(stems.values())).shape
        if frames > MAX_SECONDS * rate:
            seconds = f"{frames / rate:.0f} s"
            raise MsdmError(f"the given stems last {seconds}; the limit is {MAX_SECONDS}")
        length = -(-frames * own // rate)
        known = np.zeros((len(engine.stems), length), np.float32)
        for stem, audio in stems.items():
            mono = downmix(audio - stream.offset(audio))[None]
            known[engine.stems.index(stem)] = resample(mono, rate, own, length)[0]
        measure = stream.measure([known.sum(axis=0)], own)
        gain = np.float32(engine.gain(measure, len(stems) / len(known)))
        given = [stem in stems for stem in engine.stems]
        song = self.compose([0], known[None] * gain, given, progress)[0] / gain
        rows = zip(engine.stems, resample(song, own, rate, frames), strict=True)
        whole = [
            stems[stem] if stem in stems else np.tile(row, (channels, 1)) for stem, row in rows
        ]
        return dict(zip(engine.outputs, engine.merge(np.stack(whole)), strict=True))

    def compose(
        self, songs: Sequence[int], known: Songs, given: Sequence[bool], progress: Progress
    ) -> Songs:
        """Fill in the stems that are not given, at the model's rate and level."""
        chunk = self.engine.chunk_for(known.shape[-1], self.sampler)
        overlap = int(chunk * _OVERLAP)
        windows = list(stream.windows([known], chunk, overlap))
        scores = [
            self.score(*song, given, known.shape[-1]) for song in zip(songs, known, strict=True)
        ]

        def chunks() -> Iterator[Songs]:
            previous = None
            for number, window in enumerate(windows):
                stems, context, asked = fit(window, chunk).copy(), 0, []
                if previous is not None:
                    stems[..., :overlap], context = previous[..., -overlap:], overlap
                for song, rows, score in zip(songs, stems, scores, strict=True):
                    cues = self.cues(score, number * (chunk - overlap), chunk, self.timbres(song))
                    observation = observe(rows, given)._replace(context=context, hints=cues)
                    asked.append(((self.seed, song, number), observation))
                previous = np.stack(
                    self.engine.sample(asked, self.sampler, lambda n: progress(n / len(windows)))
                )
                yield previous[..., : window.shape[-1]]

        return np.concatenate(list(stream.crossfade(chunks(), overlap)), axis=-1)

    def score(
        self, song: int, known: Float[np.ndarray, "stem time"], given: Iterable[bool], length: int
    ) -> Score | None:
        """The beats and chords of a song of `length` samples, if the model can follow any."""
        if not self.engine.denoiser.cued:
            return None
        rows, rate = zip(self.engine.stems, known, given, strict=True), self.engine.sample_rate
        heard = {stem: row for stem, row, is_given in rows if is_given}
        score, summary = plan(self.wishes, self.seed, song, length / rate, heard, rate)
        self.announce(song, summary)
        return score

    def timbres(self, song: int) -> Timbres | None:
        return None if self.engine.palette is None else draw(self.engine.palette, self.seed, song)

    def cues(self, score: Score | None, start: int, length: int, timbres: Any) -> Cues | None:
        if score is None:
            return None
        rate = self.engine.sample_rate
        return score.cues(start / rate, length, rate)._replace(timbres=timbres)
