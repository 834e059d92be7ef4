"""SI-SDRi and SDR over whole tracks, of a model or of any other separator."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from msdm_jax.datasets.tracks import Recording
from msdm_jax.diffusion.sampler import Sampler
from msdm_jax.errors import MsdmError, warn
from msdm_jax.evaluation import fingerprints, intervals, sisdr
from msdm_jax.evaluation.estimates import Estimates, Separated, Stems
from msdm_jax.evaluation.journal import Arrays, Journal, digest
from msdm_jax.evaluation.sisdr import Windows
from msdm_jax.inference.engine import REST, Engine
from msdm_jax.inference.jobs import Job, job_for, separate_all
from msdm_jax.progress import progress_bar

Groups = Mapping[str, Sequence[str]]  # each output, with the true stems that it should hold


class Example(NamedTuple):
    """The true stems of one track."""

    number: int  # of the track
    truth: Stems
    length: int  # of the whole track, of which `truth` may be only a part


class Pending(NamedTuple):
    """A separation that has begun. An error in `finish` spoils only its own track."""

    example: Example
    finish: Callable[[], Separated]


Separator = Callable[[Iterable[Example]], Iterator[Pending]]


class KeptAudio(NamedTuple):
    """One track's estimates, kept for its page."""

    key: str  # in the journal
    si_sdri: dict[str, float]  # the active figure, by stem


class Scores(NamedTuple):
    """The outcome of scoring a separator."""

    figures: dict[str, Any]  # empty if no track could be scored
    rows: list[dict[str, Any]]  # one for each window and stem
    notes: list[str]
    failures: int  # the number of tracks that could not be scored
    audio: dict[str, KeptAudio]  # by track


class Matching(NamedTuple):
    """How a separator's outputs are matched with the true stems."""

    output_of: dict[str, str]  # for each true stem, the output that should hold it
    rows: list[str]  # the outputs, and the true stems that no output holds
    scored: list[str]  # the rows that both the separator and some track have
    notes: list[str]  # on whatever is not scored by itself

    def merge(self, stems: Stems) -> sisdr.Stems:
        """Sums these stems into the rows."""
        length = max(len(signal) for signal in stems.values())
        merged = np.zeros((len(self.rows), length), np.float32)
        for stem, signal in stems.items():
            name = self.output_of.get(stem, stem)
            if name in self.rows:
                merged[self.rows.index(name)] += signal
        return merged


@dataclasses.dataclass(frozen=True)
class Scoring:
    """Scores separators on some tracks.

    All of `stems` make up the mixture. Those that the separator and any track have are scored.
    """

    tracks: Sequence[Recording]
    stems: Sequence[str]
    rate: int
    count: int | None = None  # of tracks
    whole_chunks: bool = False  # drop each track's last partial chunk, as the authors do
    journal: Journal = dataclasses.field(default_factory=Journal)
    keeps_audio: bool = False  # put the estimates in the journal too
    on_error: Callable[[Exception], object] | None = None  # gets a bad track's error; None raises
    warn: Callable[[str], object] = warn

    def of_model(self, engine: Engine, sampler: Sampler, seed: int, shifts: int = 1) -> Scores:
        """Separates each track with a model, and returns the scores."""
        running: dict[Job, Example] = {}

        def advance(done: float) -> None:
            progress(done / len(self.tracks[: self.count]))

        def start(example: Example) -> Job:
            mixture = np.sum(list(example.truth.values()), axis=0)[None]
            job = job_for(engine, sampler, seed, mixture, self.rate, {}, shifts, advance)
            running[job] = example
            return job

        def finish(blocks: Iterable[np.ndarray]) -> Separated:
            stems = np.concatenate(list(blocks), axis=-1)[:, 0]
            return Separated(dict(zip(engine.outputs, stems, strict=True)))

        def separate(examples: Iterable[Example]) -> Iterator[Pending]:
            for job, blocks in separate_all(map(start, examples)):
                yield Pending(running.pop(job), functools.partial(finish, blocks))

        journal = fingerprints.journal_of(self.journal, engine, sampler, "separate")
        with progress_bar("separating") as progress:
            matching = self._match("the model", engine.outputs)
            return self._score(separate, matching, journal.about(seed, shifts))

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
                read = functools.partial(
                    estimates.read, example.number, example.truth, example.length, self.rate
                )
                yield Pending(example, read)

        matching = self._match(str(estimates.root), outputs)
        return self._score(separate, matching, self.journal, estimates.songs)

    def _match(self, separator_name: str, outputs: Groups) -> Matching:
        in_tracks = {stem for track in self.tracks for stem in track.stems}
        present = [stem for stem in self.stems if stem in in_tracks]
        absent = [output for output, group in outputs.items() if set(group).isdisjoint(present)]
        # A true "other" holds whatever has no stem of its own in these tracks.
        fold_into_rest = REST in present and REST in outputs
        output_of = {}
        for output, group in outputs.items():
            for stem in group:
                output_of[stem] = REST if fold_into_rest and output in absent else output

        rows = list(dict.fromkeys(output_of.get(stem, stem) for stem in self.stems))
        scored = [name for name in rows if name in outputs and name not in absent]
        if not scored:
            raise MsdmError(f"{separator_name}: has none of {', '.join(present)}")

        notes = []
        unestimated = [name for name in rows if name not in outputs]
        if unestimated:
            notes.append(f"Not scored, for want of estimates: {', '.join(unestimated)}")
        if absent:
            treatment = f"Scored as part of {REST}" if fold_into_rest else "Not scored"
            notes.append(f"{treatment}, since no track has them: {', '.join(absent)}")
        return Matching(output_of, rows, scored, notes)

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
                summary = sisdr.summarise([Windows.of(result)], matching.rows)
                audio[name] = KeptAudio(str(result["audio"]), summary["active"])
        figures, rows = self._tabulate(results, matching) if results else ({}, [])
        failures = len(tracks) - len(results)
        return Scores(figures, rows, notes + matching.notes, failures, audio)

    def _score_tracks(
        self, separate: Separator, matching: Matching, numbers: list[int]
    ) -> Iterator[tuple[int, dict[str, Any]]]:
        """Yields the number and the result of each track that could be read and separated."""
        too_short: list[int] = []
        for pending in separate(self._read_examples(numbers, too_short)):
            with self._reporting_errors():
                example = pending.example
                yield example.number, self._score_track(pending.finish(), example.truth, matching)
        for number in too_short:
            yield number, {"starts": [], "note": ""}

    def _read_examples(self, numbers: list[int], too_short: list[int]) -> Iterator[Example]:
        """Reads tracks as they are needed. Those with nothing to score go into `too_short`."""
        for number in numbers:
            with self._reporting_errors():
                audio = self.tracks[number].read(self.stems, self.rate)
                length = audio.shape[1]
                end = length - length % sisdr.CHUNK if self.whole_chunks else length
                if end:
                    truth = dict(zip(self.stems, audio[:, :end], strict=True))
                    yield Example(number, truth, length)
                else:
                    too_short.append(number)

    def _score_track(
        self, separated: Separated, true_stems: Stems, matching: Matching
    ) -> dict[str, Any]:
        estimate = matching.merge(separated.stems)
        truth = matching.merge(true_stems)
        windows = sisdr.score_windows(estimate, truth, self.rate)
        sdrs = [
            sisdr.sdr(estimated, true) if true.any() else np.nan
            for estimated, true in zip(estimate, truth, strict=True)
        ]
        result = {**windows._asdict(), "sdr": sdrs, "note": separated.note}
        if self.keeps_audio:
            outputs = matching.output_of.values()
            audio = {
                name: signal
                for name, signal in zip(matching.rows, estimate, strict=True)
                if name in outputs
            }
            key = digest(audio)
            self.journal.write(key, audio)
            result["audio"] = key
        return result

    def _has_audio(self, result: Arrays) -> bool:
        """Returns whether the journal holds whatever audio is wanted with this result."""
        return not self.keeps_audio or bool(self.journal.read(str(result.get("audio"))))

    @contextlib.contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        """Passes a bad track's error to `on_error`, so that the other tracks are still scored."""
        try:
            yield
        except (MsdmError, OSError) as error:
            if self.on_error is None:
                raise
            self.on_error(error)

    def _tabulate(
        self, results: Mapping[int, Arrays], matching: Matching
    ) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Returns the figures over all tracks, and a row for each window and stem."""
        results = {number: result for number, result in results.items() if len(result["starts"])}
        if not results:
            where = f"a whole chunk of {sisdr.CHUNK} samples" if self.whole_chunks else "any track"
            raise MsdmError(f"{self.tracks[0].name}: no window of {where} has two stems sounding")
        stems = matching.scored
        columns = [matching.rows.index(stem) for stem in stems]
        windows = [Windows.of(result).of_stems(columns) for result in results.values()]
        for caveat in sisdr.caveats(windows, stems):
            self.warn(caveat)

        metrics = {kind: sisdr.estimates(windows, stems, kind) for kind in sisdr.KINDS}
        metrics["sdr"] = _mean_sdrs([result["sdr"][columns] for result in results.values()], stems)
        figures: dict[str, Any] = {}
        bounds = {}
        for kind, by_stem in metrics.items():
            figures[kind] = {stem: mean.value for stem, mean in by_stem.items()}
            bounds[kind] = {stem: [mean.low, mean.high] for stem, mean in by_stem.items()}

        rows: list[dict[str, Any]] = []
        for number, track_windows in zip(results, windows, strict=True):
            rows.extend(_window_rows(self.tracks[number].name, track_windows, stems))
        figures["intervals"] = bounds
        figures["tracks"] = len(windows)
        figures["windows"] = len(rows) // len(stems)
        return figures, rows


def _mean_sdrs(tracks: Sequence[np.ndarray], stems: Sequence[str]) -> dict[str, intervals.Estimate]:
    """Returns the mean over tracks of each stem's SDR, and for "all", of each track's mean."""
    table = np.array([[*sdrs, intervals.mean(sdrs).value] for sdrs in tracks])
    names = [*stems, "all"]
    return {name: intervals.mean(column) for name, column in zip(names, table.T, strict=True)}


def _window_rows(track: str, windows: Windows, stems: Sequence[str]) -> Iterator[dict[str, Any]]:
    for window, start in enumerate(windows.starts):
        for column, stem in enumerate(stems):
            yield {
                "track": track,
                "start_seconds": start,
                "stem": stem,
                "si_sdri": windows.improvement[window, column],
                "sounding": int(windows.sounding[window, column]),
            }
