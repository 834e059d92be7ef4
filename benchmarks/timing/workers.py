"""A process for each case, so that cases compile side by side and share no memory or threads."""

import importlib
import multiprocessing
import os
import resource
import time
import traceback
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import filelock
import numpy as np

from timing.cases import FORMS, WARM_CALLS, Case, Job, Setup

_CALLS_A_TURN = {"evaluate": 20, "separate": 1, "train": 5}  # on a card, where one is brief


class Worker:
    """Has its process run methods of `Runner`. After a failure, `fault` says what went wrong."""

    def __init__(self, setup: Setup, case: Case | None = None) -> None:
        os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"  # It tidies up after `stop`.
        context = multiprocessing.get_context("spawn")
        self._pipe, other_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(other_end, setup, case))
        self._process.start()
        other_end.close()
        self.fault = ""

    def ask(self, method: str) -> "Worker":
        if not self.fault:
            try:
                self._pipe.send(method)
            except OSError:
                self.stop("its process died")
        return self

    def answer(self, deadline: float) -> Any:
        """Waits for it until `time.monotonic()` reaches the deadline. Returns None on a failure."""
        try:
            if self.fault or not self._pipe.poll(max(deadline - time.monotonic(), 0)):
                return self.stop("it was not ready in time")
            value, fault = self._pipe.recv()
        except (EOFError, OSError):
            return self.stop("its process died")
        return self.stop(fault) if fault else value

    def stop(self, fault: str = "") -> None:
        self.fault = self.fault or fault
        self._process.kill()
        self._process.join()


class Turn(NamedTuple):
    seconds: float  # a call
    peak_bytes: float
    result: np.ndarray


class Runner:
    """Lives in the worker's process, which imports only its own side's library."""

    def __init__(self, setup: Setup, case: Any) -> None:
        self._setup, self._case, self._on_card = setup, case, setup.device == "cuda"

    def prepare(self) -> float:
        """Gives both sides the same weights. Returns the operations of one evaluation."""
        operations = importlib.import_module("timing.theirs").save(self._setup)
        importlib.import_module("timing.ours").convert(self._setup)
        return operations

    def load_library(self) -> None:
        self._side = importlib.import_module(f"timing.{FORMS[self._case.form].side}")
        if FORMS[self._case.form].side == "theirs":
            self._side.network(self._setup)  # It is built now, and goes to the card later.

    def warm_up(self) -> tuple[np.ndarray | None, float]:
        """Returns the first call's result, and the seconds for loading, compiling and that."""
        start = time.perf_counter()
        self._job: Job = self._side.job(self._case, self._setup)
        if self._job.warm_up:
            self._job.warm_up()
            return None, time.perf_counter() - start
        first, seconds = self._run(1), time.perf_counter() - start
        if self._on_card and self._case.task != "separate":
            self._run(WARM_CALLS)
        return first, seconds

    def turn(self) -> Turn:
        calls = _CALLS_A_TURN[self._case.task] if self._on_card else 1
        with filelock.FileLock(self._setup.folder / "timing.lock"):
            start = time.perf_counter()
            result = self._run(calls)
            seconds = (time.perf_counter() - start) / calls
        resident = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return Turn(seconds, self._job.peak_bytes() if self._on_card else resident, result)

    def profile(self) -> list[dict[str, Any]]:
        return importlib.import_module("timing.kernels").dearest(lambda: self._run(1))

    def _run(self, calls: int) -> np.ndarray:
        for _ in range(calls):
            result = self._job.start()
        return self._job.finish(result)


def _serve(pipe: Connection, setup: Setup, case: Case | None) -> None:
    os.environ["JAX_PLATFORMS"] = setup.device if case else "cpu"
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The processes share the card.
    os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "4")  # Each would take every core.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if setup.tuned:
        importlib.import_module("msdm_jax.cli.runtime").tune_cpu()
    runner = Runner(setup, case)
    while method := pipe.recv():
        try:
            pipe.send((getattr(runner, method)(), ""))
        except Exception as error:  # One case's failure must not cost the others their figures.
            traceback.print_exc()
            pipe.send((None, f"{type(error).__name__}: {error}".splitlines()[0][:200]))
