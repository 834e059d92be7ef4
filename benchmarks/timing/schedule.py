"""The order of the work: every case compiles, and only then do they take turns at being timed."""

import contextlib
import dataclasses
import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from timing.cases import FORMS, Case, Setup
from timing.workers import Turn, Worker

_FOR_COMPILING = 0.65  # of the time allowed


@dataclasses.dataclass
class Result:
    case: Case
    first: np.ndarray | None = None  # what the forms must agree on
    first_seconds: float = 0.0
    turns: list[Turn] = dataclasses.field(default_factory=list)
    kernels: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    fault: str = ""


@dataclasses.dataclass
class Schedule:
    setup: Setup
    rounds: int
    seconds: float  # allowed for each wave of cases
    operations: float = 0.0  # of one evaluation of one chunk

    def run(self, wave: Sequence[Case]) -> Iterator[list[Result]]:
        """Yields the results of each task and batch in turn, one for each form."""
        start = time.monotonic()
        end = start + self.seconds
        with contextlib.ExitStack() as stack:
            workers, results = {}, {case: Result(case) for case in wave}

            def begin(cases: Sequence[Case]) -> None:
                for case in cases:
                    workers[case] = Worker(self.setup, case).ask("load_library")
                    stack.callback(workers[case].stop)
                    if FORMS[case.form].compiles:
                        workers[case].ask("warm_up")

            # `torch.compile` takes longest, above all for training, and needs no file of weights.
            begin([case for case in reversed(wave) if case.form == "compiled"])
            self._prepare(end)
            begin([case for case in reversed(wave) if case not in workers])
            compiled = start + _FOR_COMPILING * self.seconds
            for case in wave:
                workers[case].answer(compiled)
                if FORMS[case.form].compiles:
                    _note_first(results[case], workers[case].answer(compiled))
            groups = [list(own) for _, own in itertools.groupby(wave, lambda case: case[:2])]
            for done, group in enumerate(groups):
                share = (end - time.monotonic()) / (len(groups) - done)
                self._time([(workers[case], results[case]) for case in group], share, end)
                yield [results[case] for case in group]

    def _prepare(self, deadline: float) -> None:
        if not self.operations:
            self.operations = (worker := Worker(self.setup)).ask("prepare").answer(deadline)
            worker.stop()
            if worker.fault:
                raise SystemExit(f"The weights could not be made: {worker.fault}")

    def _time(self, group: list[tuple[Worker, Result]], share: float, end: float) -> None:
        """Gives each form one round, and more while they fit in this group's share of the time."""
        start = time.monotonic()
        for worker, result in group:  # An eager form takes its memory only now.
            if not FORMS[result.case.form].compiles:
                _note_first(result, worker.ask("warm_up").answer(end))
        for number in range(self.rounds):
            began = time.monotonic()
            for worker, result in group[:: -1 if number % 2 else 1]:
                if turn := worker.ask("turn").answer(end):
                    result.turns.append(turn)
                    result.first = turn.result if result.first is None else result.first
            if (now := time.monotonic()) + (now - began) > start + share:
                break
        for worker, result in group:
            result.fault = worker.fault
        worker, result = group[-1]
        if FORMS[result.case.form].side == "ours" and result.case.task != "separate":
            result.kernels = worker.ask("profile").answer(end) or []
        for worker, _ in group:
            worker.stop()


def _note_first(result: Result, answer: tuple[np.ndarray | None, float] | None) -> None:
    if answer:
        result.first, result.first_seconds = answer
