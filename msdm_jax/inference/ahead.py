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
    """Yields `work(item, check)` for each item in turn. Other threads work a few items ahead.

    The first item runs alone, so that only one thread compiles. Long work should call `check`
    often. It raises once the results are no longer wanted.
    """
    abandoned = threading.Event()

    def check() -> None:
        if abandoned.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(threads)
    futures = (pool.submit(work, item, check) for item in items)
    try:
        waiting = collections.deque(itertools.islice(futures, 1))
        while waiting:
            result = waiting.popleft().result()
            waiting.extend(itertools.islice(futures, threads + 1 - len(waiting)))
            yield result
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
