"""Runs a separator over whole tracks, and scores it. It is a model, or another system's files."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from msdm_jax.audio.arrays import Block
from msdm_jax.datasets import conditions
from msdm_jax.datasets.stems import open_song
from msdm_jax.datasets.tracks import Recording
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError, warn
from msdm_jax.evaluation import fingerprints, metrics, sisdr
from msdm_jax.evaluation.estimates import Estimates, Example, Separated
from msdm_jax.evaluation.journal import Arrays, Journal, digest
from msdm_jax.evaluation.matching import Groups, Matching, match
from msdm_jax.evaluation.spool import Signal, Spool, Stems
from msdm_jax.inference.engine import REST, Engine
from msdm_jax.inference.jobs import Job, job_for, separate_all
from msdm_jax.progress import progress_bar


class Pending(NamedTuple):
    """A separation that has begun."""

    example: Example
    finish: Callable[[], Separated]


Separator = Callable[[Iterable[Example]], Iterator[Pending]]


class KeptAudio(NamedTuple):
    """One track's estimates and true stems, kept for its page."""

    key: str  # of the estimates, in the journal
    truth_key: str
    si_sdri: dict[str, float]  # the active figure, by stem


class Scores(NamedTuple):
    """The outcome of scoring a separator."""

    figures: dict[str, Any]  # empty if no track could be read
    rows: list[dict[str, Any]]  # one for each window and stem
    notes: list[str]
    failures: int  # the number of tracks whose true stems could not be read
    audio: dict[str, KeptAudio]  # by track


@dataclasses.dataclass(frozen=True)
class Scoring:
    """Scores separators on some tracks.

    All of `stems` make up the mixture. Those that the separator and any track have are scored.
    A separator that fails on any track gets no figures, since a mean of the rest would flatter it.
    """

    tracks: Sequence[Recording]
    stems: Sequence[str]
    rate: int
    channels: int = 1  # A stereo stem gets one figure, over both of its channels.
    count: int | None = None  # of tracks
    whole_chunks: bool = False  # drop each track's last partial chunk, as the authors do
    journal: Journal = dataclasses.field(default_factory=Journal)
    keeps_audio: bool = False  # put the estimates and the true stems in the journal too
    # It gets the error of a track whose true stems cannot be read. Without it, that is raised.
    on_error: Callable[[Exception], object] | None = None
    warn: Callable[[str], object] = warn

    def of_model(self, engine: Engine, sampler: Sampler, seed: int, shifts: int = 1) -> Scores:
        """Separates each track with a model, and returns the scores.

        A conditional model that has been given no condition gets each track's own.
        """
        running: dict[Job, Example] = {}
        track_conditions = self._conditions(engine)

        def advance(done: float) -> None:
            progress(done / len(self.tracks[: self.count]))

        def start(example: Example) -> Job:
            interleaved = np.zeros(example.end, np.float32)
            for signal in example.truth.values():
                interleaved += signal.read(0, example.end)
            mixture = self._deinterleave(interleaved)
            conditioned = engine.conditioned(track_conditions.get(example.number))
            job = job_for(conditioned, sampler, seed, mixture, self.rate, {}, shifts, advance)
            running[job] = example
            return job

        def finish(blocks: Iterable[np.ndarray]) -> Separated:
            stems = {name: Spool() for name in engine.outputs}
            for block in blocks:
                for signal, samples in zip(stems.values(), block, strict=True):
                    signal.append(samples)
            return Separated(stems)

        def separate(examples: Iterable[Example]) -> Iterator[Pending]:
            for job, blocks in separate_all(map(start, examples)):
                yield Pending(running.pop(job), functools.partial(finish, blocks))

        journal = fingerprints.journal_of(self.journal, engine, sampler, "separate")
        with progress_bar("separating") as progress:
            matching = self._match("the model", engine.outputs)
            return self._score(separate, matching, journal.about(seed, shifts, track_conditions))

    def of_estimates(self, estimates: Estimates, named: Sequence[str] = ()) -> Scores:
        """Returns the scores of another separator's files.

        The `named` stems, or by default all that it has, are scored by themselves. Its "other"
        takes every remaining stem.
        """
        individual = [stem for stem in named or estimates.stems if stem != REST]
        outputs = {stem: [stem] for stem in estimates.stems if stem in individual}
        if len(outputs) < len(estimates.stems):
            outputs[REST] = [stem for stem in self.stems if stem not in individual]

        def separate(examples: Iterable[Example]) -> Iterator[Pending]:
            for example in examples:
                yield Pending(example, functools.partial(estimates.read, example, self.rate))

        matching = self._match(str(estimates.root), outputs)
        return self._score(separate, matching, self.journal, estimates.songs)

    def _conditions(self, engine: Engine) -> dict[int, list[float]]:
        """Returns the condition of each track, by number, if the model is to get them."""
        if not engine.denoiser.condition_size or engine.denoiser.hints:
            return {}
        tracks = self.tracks[: self.count]
        if not conditions.common_size((track.name, track.condition()) for track in tracks):
            return {}
        return {number: track.condition() for number, track in enumerate(tracks)}

    def _deinterleave(self, signal: Signal) -> Block:
        return signal.reshape(-1, self.channels).T

    def _match(self, separator_name: str, outputs: Groups) -> Matching:
        in_tracks = {stem for track in self.tracks for stem in track.stems}
        present = [stem for stem in self.stems if stem in in_tracks]
        return match(separator_name, outputs, self.stems, present)

    def _score(
        self,
        separate: Separator,
        matching: Matching,
        journal: Journal,
        estimate_files: Sequence[object] = (),
    ) -> Scores:
        """Scores every track. Any `estimate_files` are part of each track's key in the journal."""
        tracks = self.tracks[: self.count]
        jobs = {}
        for number, track in enumerate(tracks):
            files = estimate_files[number] if estimate_files else ()
            jobs[number] = (track.name, dict(track.streams), files)
        journal = journal.about(list(self.stems), self.rate, self.whole_chunks, matching.output_of)
        compute = functools.partial(self._score_tracks, separate, matching)
        results = journal.run(jobs, compute, "scoring", usable=self._has_audio)

        notes = []
        audio = {}
        for number, result in results.items():
            name = tracks[number].name
            if result["note"]:
                notes.append(f"{name}: {result['note']}")
            if "audio" in result:
                summary = sisdr.summarise([sisdr.Windows.of(result)], matching.rows)
                audio[name] = KeptAudio(
                    str(result["audio"]), str(result["truth"]), summary["active"]
                )
        figures, rows = self._tabulate(results, matching) if results else ({}, [])
        failures = len(tracks) - len(results)
        return Scores(figures, rows, notes + matching.notes, failures, audio)

    def _score_tracks(
        self, separate: Separator, matching: Matching, numbers: list[int]
    ) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yields the number and the result of each track that could be read."""
        too_short: list[int] = []
        for example, finish in separate(self._read_examples(numbers, too_short)):
            try:
                separated = finish()
            except MsdmError as error:
                name = self.tracks[example.number].name
                raise MsdmError(f"{error}; no mean is given without the track {name}") from error
            yield example.number, self._score_track(separated, example, matching)
        for number in too_short:
            yield number, {"starts": [], "note": ""}

    def _read_examples(self, numbers: list[int], too_short: list[int]) -> Iterator[Example]:
        """Reads tracks as they are needed. Those with nothing to score go into `too_short`."""
        for number in numbers:
            try:
                example = self._read_example(number)
            except MsdmError as error:
                if self.on_error is None:
                    raise
                self.on_error(error)
                continue
            if example.end:
                yield example
            else:
                too_short.append(number)

    def _read_example(self, number: int) -> Example:
        opened = open_song(self.tracks[number].streams)
        truth = {}
        for stem in self.stems:
            truth[stem] = Spool()
            if stem in opened:
                truth[stem] = Spool(opened[stem].blocks_for_model(self.rate, self.channels))
        length = max(signal.length for signal in truth.values())
        end = length - length % (self.channels * sisdr.CHUNK) if self.whole_chunks else length
        return Example(number, truth, length, end)

    def _score_track(
        self, separated: Separated, example: Example, matching: Matching
    ) -> dict[str, Any]:
        result = metrics.score_track(
            separated.stems, example.truth, example.end, self.channels * self.rate, matching
        )
        result["note"] = separated.note
        if self.keeps_audio:
            result["audio"] = self._keep(separated.stems, example.end, matching)
            result["truth"] = self._keep(example.truth, example.end, matching)
        return result

    def _keep(self, stems: Stems, end: int, matching: Matching) -> str:
        """Puts stems in the journal, summed as the separator's outputs are, and returns the key."""
        rows = zip(matching.rows, matching.merge(stems, 0, end), strict=True)
        outputs = matching.output_of.values()
        audio = {name: self._deinterleave(row) for name, row in rows if name in outputs}
        key = digest(audio)
        self.journal.write(key, audio)
        return key

    def _has_audio(self, result: Arrays) -> bool:
        """Returns whether the journal holds whatever audio is wanted with this result."""
        keys = [str(result.get(name)) for name in ("audio", "truth")]
        return not self.keeps_audio or all(map(self.journal.read, keys))

    def _tabulate(
        self, results: Mapping[int, Arrays], matching: Matching
    ) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Returns the figures over all tracks, and a row for each window and stem."""
        tracks = [
            metrics.TrackScores.of(self.tracks[number].name, result, matching)
            for number, result in results.items()
            if len(result["starts"])
        ]
        if not tracks:
            where = f"a whole chunk of {sisdr.CHUNK} samples" if self.whole_chunks else "any track"
            raise MsdmError(f"{self.tracks[0].name}: no window of {where} has two stems sounding")
        stems = matching.scored
        for caveat in sisdr.caveats([track.windows for track in tracks], stems):
            self.warn(caveat)
        return metrics.figures(tracks, stems), list(metrics.window_rows(tracks, stems))
