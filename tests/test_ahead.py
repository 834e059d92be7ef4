"""The thread that runs the network ahead of the writer."""

import threading

import pytest

from msdm_jax.inference.ahead import work_ahead


@pytest.mark.parametrize("count", [0, 1, 5])
def test_results_come_in_order_and_only_one_item_is_read_early(count):
    read = []
    items = (read.append(item) or item for item in range(count))
    seen = [(*pair, len(read)) for pair in work_ahead(lambda item, _: -item, items)]
    assert seen == [(item, -item, min(item + 2, count)) for item in range(count)]


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(work_ahead(lambda item, _: 1 / item, [1, 0, 2]))


def test_endless_work_stops_when_the_caller_does():
    started, before = threading.Event(), set(threading.enumerate())

    def work(endless, check):
        while endless:
            started.set()
            check()

    results = work_ahead(work, [False, True, True])
    next(results)
    assert started.wait(60)
    results.close()
    assert set(threading.enumerate()) <= before
