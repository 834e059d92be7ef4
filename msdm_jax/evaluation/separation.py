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
from msdm_jax.evaluation.estimates import Estimates, Stems
from msdm_jax.evaluation.journal import Arrays, Journal, digest
from msdm_jax.evaluation.sisdr import Windows
from msdm_jax.inference.engine import REST, Engine
from msdm_jax.inference.jobs import Job, job_for, separate_all
from msdm_jax.progress import progress_bar

Groups = Mapping[str, Sequence[str]]  # each output, with the true stems that it should hold


class Take(NamedTuple):
    number: int  # of its track
    truth: Stems
    length: int  # of the whole track, of which `truth` may be only a part


# Yields each take with a function that returns its estimates, and anything to say about them.
Separator = Callable[[Iterable[Take]], Iterator[tuple[Take, Callable[[], tuple[Stems, str]]]]]


class Scores(NamedTuple):
    figures: dict[str, Any]  # empty if no track could be scored
    rows: list[dict[str, Any]]  # one for each window and stem
    notes: list[str]
    failures: int  # tracks
    audio: dict[str, tuple[str, dict[str, float]]]  # by track, its key in the journal, and scores


@dataclasses.dataclass(frozen=True)
class Scoring:
    """All of `stems` make the mixture. Those that the separator and any track have are scored."""

    tracks: Sequence[Recording]
    stems: Sequence[str]
    rate: int
    count: int | None = None  # of tracks
    whole_chunks: bool = False  # drop each track's last partial chunk, as the authors do
    journal: Journal = dataclasses.field(default_factory=Journal)
    keeps_audio: bool = False  # put the estimates in the journal too
    failed: Callable[[Exception], object] | None = None  # told of a bad track; by default it raises
    warn: Callable[[str], object] = warn

    def of_model(self, engine: Engine, sampler: Sampler, seed: int, shifts: int = 1) -> Scores:
        takes: dict[Job, Take] = {}

        def start(take: Take) -> Job:
            mixture = np.sum(list(take.truth.values()), axis=0)[None]
            job = job_for(engine, sampler, seed, mixture, self.rate, {}, shifts, advance)
            takes[job] = take
            return job

        def finish(blocks: Iterable[np.ndarray]) -> tuple[Stems, str]:
            stems = np.concatenate(list(blocks), axis=-1)[:, 0]
            return dict(zip(engine.outputs, stems, strict=True)), ""

        def separate(given: Iterable[Take]) -> Iterator[Any]:
            for job, blocks in separate_all(map(start, given)):
                yield takes.pop(job), functools.partial(finish, blocks)

        def advance(done: float) -> None:
            progress(done / len(self.tracks[: self.count]))

        journal = fingerprints.journal_of(self.journal, engine, sampler, "separate")
        with progress_bar("separating") as progress:
            return self._score("the model", engine.outputs, separate, journal.about(seed, shifts))

    def of_estimates(self, found: Estimates, named: Sequence[str] = ()) -> Scores:
        """Of another separator's files. Their "other" takes every stem that is not apart."""
        apart = [stem for stem in named or found.stems if stem != REST]
        outputs = {stem: [stem] for stem in found.stems if stem in apart}
        if len(outputs) < len(found.stems):
            outputs[REST] = [stem for stem in self.stems if stem not in apart]

        def separate(takes: Iterable[Take]) -> Iterator[Any]:
            for take in takes:
                yield take, functools.partial(found.read, *take, self.rate)

        return self._score(str(found.root), outputs, separate, self.journal, found.songs)

    def _score(
        self, name: str, outputs: Groups, separate: Separator, journal: Journal, files: Any = ()
    ) -> Scores:
        """`files` are each track's further inputs."""
        held = {stem for track in self.tracks for stem in track.stems if stem in self.stems}
        lacking = [output for output, group in outputs.items() if held.isdisjoint(group)]
        owners = {stem: output for output, group in outputs.items() for stem in group}
        # A true "other" holds whatever has no stem of its own in these tracks.
        if folded := REST in held and REST in outputs:
            owners |= {stem: REST for output in lacking for stem in outputs[output]}
        names = list(dict.fromkeys(owners.get(stem, stem) for stem in self.stems))
        if not (scored := [name for name in names if name in outputs and name not in lacking]):
            raise MsdmError(f"{name}: has none of {', '.join(s for s in self.stems if s in held)}")

        tracks = self.tracks[: self.count]
        jobs = {n: (t.name, dict(t.streams), files and files[n]) for n, t in enumerate(tracks)}
        journal = journal.about(list(self.stems), self.rate, self.whole_chunks, owners)
        compute = functools.partial(self._compute, separate, owners, names)
        results = journal.run(jobs, compute, "scoring", self._has_audio)

        notes = [f"{tracks[n].name}: {r['note']}" for n, r in results.items() if r["note"]]
        if wanting := [name for name in names if name not in outputs]:
            notes.append(f"Not scored, for want of estimates: {', '.join(wanting)}")
        if lacking:
            fate = f"Scored as part of {REST}" if folded else "Not scored"
            notes.append(f"{fate}, since no track has them: {', '.join(lacking)}")
        figures, rows = self._tabulate(results, names, scored) if results else ({}, [])
        audio = {
            tracks[n].name: (str(r["audio"]), sisdr.summarise([Windows.of(r)], names)["active"])
            for n, r in results.items()
            if "audio" in r
        }
        return Scores(figures, rows, notes, len(tracks) - len(results), audio)

    def _compute(
        self, separate: Separator, owners: Mapping[str, str], names: list[str], numbers: list[int]
    ) -> Iterator[tuple[int, dict[str, Any]]]:
        too_short = []

        def takes() -> Iterator[Take]:
            for number in numbers:
                with self._going_on():
                    audio = self.tracks[number].read(self.stems, self.rate)
                    length = audio.shape[1]
                    if end := length - self.whole_chunks * (length % sisdr.CHUNK):
                        truth = dict(zip(self.stems, audio[:, :end], strict=True))
                        yield Take(number, truth, length)
                    else:
                        too_short.append(number)

        def merged(stems: Stems) -> sisdr.Stems:
            rows = np.zeros((len(names), max(map(len, stems.values()))), np.float32)
            for stem, signal in stems.items():
                if (name := owners.get(stem, stem)) in names:
                    rows[names.index(name)] += signal
            return rows

        for take, finish in separate(takes()):
            with self._going_on():
                stems, note = finish()
                estimate, truth = merged(stems), merged(take.truth)
                windows = sisdr.score_windows(estimate, truth, self.rate)
                pairs = zip(estimate, truth, strict=True)
                ratios = [sisdr.sdr(guess, true) if true.any() else np.nan for guess, true in pairs]
                result = {**windows._asdict(), "sdr": ratios, "note": note}
                if self.keeps_audio:
                    own = {n: estimate[row] for row, n in enumerate(names) if n in owners.values()}
                    self.journal.write(key := digest(own), own)
                    result["audio"] = key
                yield take.number, result
        yield from ((number, {"starts": [], "note": ""}) for number in too_short)

    def _has_audio(self, result: Arrays) -> bool:
        return not self.keeps_audio or bool(self.journal.read(str(result.get("audio"))))

    @contextlib.contextmanager
    def _going_on(self) -> Iterator[None]:
        try:
            yield
        except (MsdmError, OSError) as error:
            if self.failed is None:
                raise
            self.failed(error)

    def _tabulate(
        self, results: Mapping[int, Arrays], names: list[str], stems: list[str]
    ) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        columns = [names.index(stem) for stem in stems]
        if not (results := {n: result for n, result in results.items() if len(result["starts"])}):
            where = f"a whole chunk of {sisdr.CHUNK} samples" if self.whole_chunks else "any track"
            raise MsdmError(f"{self.tracks[0].name}: no window of {where} has two stems sounding")
        tracks = [Windows.of(result).of_stems(columns) for result in results.values()]
        for line in sisdr.caveats(tracks, stems):
            self.warn(line)
        by_track = [result["sdr"][columns] for result in results.values()]
        ratios = np.array([[*own, intervals.mean(own).value] for own in by_track])
        kinds = {kind: sisdr.estimates(tracks, stems, kind) for kind in sisdr.KINDS}
        kinds["sdr"] = dict(zip([*stems, "all"], map(intervals.mean, ratios.T), strict=True))
        figures: dict[str, Any] = {k: {s: e.value for s, e in kinds[k].items()} for k in kinds}
        bounds = {k: {s: [e.low, e.high] for s, e in kinds[k].items()} for k in kinds}
        rows = [
            dict(track=self.tracks[n].name, start_seconds=start, stem=stem)
            | dict(si_sdri=value, sounding=int(on))
            for n, windows in zip(results, tracks, strict=True)
            for start, values, sounding, _ in zip(*windows, strict=True)
            for stem, value, on in zip(stems, values, sounding, strict=True)
        ]
        counts = {"tracks": len(tracks), "windows": len(rows) // len(stems)}
        return figures | {"intervals": bounds} | counts, rows
