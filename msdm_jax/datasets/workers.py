"""Running jobs on every core that this process may use, as far as memory allows."""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any, TypeVar

import joblib
import psutil

from msdm_jax.errors import MsdmError

_IDLE_BYTES = 400 << 20  # bytes that a worker takes before it does anything
_FEW_JOBS = 32  # Up to this many jobs get threads, since a process takes seconds to start.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
T = TypeVar("T")


def run(work: Callable[..., T], jobs: Sequence[tuple[Any, ...]], memory: int = 0) -> Iterator[T]:
    """Yields `work(*job)` for each job in turn. A job needs up to `memory` bytes."""
    workers_that_fit = _available_memory() // (_IDLE_BYTES + memory) - 1
    count = max(1, min(joblib.cpu_count(), len(jobs), workers_that_fit))
    kind = "threads" if len(jobs) <= _FEW_JOBS else "processes"
    pool = joblib.Parallel(
        count, prefer=kind, return_as="generator", initializer=_end_with, initargs=(os.getpid(),)
    )
    try:
        yield from pool(joblib.delayed(work)(*job) for job in jobs)
    except BrokenExecutor as error:
        advice = "set LOKY_MAX_CPU_COUNT=1, and run the command again to resume"
        raise MsdmError(f"a worker was killed, perhaps for lack of memory; {advice}") from error


def _end_with(parent: int) -> None:
    """Makes a worker process end when its parent does. A parent that is killed cannot end it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _available_memory() -> int:
    """Returns the bytes that this process may still use. A container has less than its machine."""
    available = psutil.virtual_memory().available
    for limit in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            available = min(available, int(Path(limit).read_text()))
    return available
