"""Keeping the network busy while other chunks are read, resampled and written."""

import collections
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def work_ahead(
    work: Callable[[Item, Callable[[], None]], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """`work(item, check)` for each item in turn, computed a few items ahead by other threads.

    The first item runs alone, so that only one thread compiles. Long work should call `check`
    often. It raises once the results are no longer wanted.
    """
    abandoned = threading.Event()

    def check() -> None:
        if abandoned.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(threads)
    jobs = (pool.submit(work, item, check) for item in items)
    try:
        waiting = collections.deque(itertools.islice(jobs, 1))
        while waiting:
            result = waiting.popleft().result()
            waiting.extend(itertools.islice(jobs, threads + 1 - len(waiting)))
            yield result
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
