"""Keeping the network busy while its last result is resampled and written."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def work_ahead(
    work: Callable[[Item, Callable[[], None]], Result], items: Iterable[Item]
) -> Iterator[tuple[Item, Result]]:
    """Each item with `work(item, check)`, which another thread computes one item ahead.

    Long work should call `check` often. It raises once the results are no longer wanted.
    """
    abandoned = threading.Event()

    def check() -> None:
        if abandoned.is_set():
            raise CancelledError

    worker = ThreadPoolExecutor(1)
    jobs = ((item, worker.submit(work, item, check)) for item in items)
    try:
        waiting = list(itertools.islice(jobs, 1))
        while waiting:
            (item, job), waiting = waiting[0], list(itertools.islice(jobs, 1))
            yield item, job.result()
    finally:
        abandoned.set()
        worker.shutdown(cancel_futures=True)
