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
    work: Callable[[Item, Callable[[], None]], Result],
    items: Iterable[Item],
    threads: int,
    ahead: int = 1,
) -> Iterator[Result]:
    """Yields `work(item, check)` for each item in turn. Other threads work a few items ahead.

    Each thread has an item, and `ahead` more are read and wait their turn.

    Long work should call `check` often. It raises once the results are no longer wanted. The first
    item runs alone until it first checks, so that only one thread compiles.
    """
    abandoned = threading.Event()
    under_way = threading.Event()

    def check() -> None:
        under_way.set()
        if abandoned.is_set():
            raise CancelledError

    pool = ThreadPoolExecutor(threads)
    futures = (pool.submit(work, item, check) for item in items)
    try:
        waiting = collections.deque(itertools.islice(futures, 1))
        if waiting:
            waiting[0].add_done_callback(lambda _: under_way.set())
            under_way.wait()
        waiting.extend(itertools.islice(futures, threads + ahead - 1))
        while waiting:
            result = waiting.popleft().result()
            waiting.extend(itertools.islice(futures, threads + ahead - len(waiting)))
            yield result
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
