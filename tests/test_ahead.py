"""The threads that run the network ahead of the writer."""

import threading

import pytest

from msdm_jax.inference.ahead import work_ahead


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("count", [0, 1, 7])
def test_results_come_in_order_and_few_items_are_read_early(count, threads):
    read = []
    items = (read.append(item) or item for item in range(count))
    seen = [(result, len(read)) for result in work_ahead(lambda item, _: -item, items, threads)]
    assert seen == [(-item, min(item + threads + 2, count)) for item in range(count)]


def test_the_first_item_runs_alone_and_the_rest_together():
    events, pair = [], threading.Barrier(2, timeout=60)
    items = (events.append(f"read {item}") or item for item in range(3))

    def work(item, _):
        return pair.wait() if item else events.append("done 0")

    assert set(work_ahead(work, items, 2)) == {None, 0, 1}
    assert events == ["read 0", "done 0", "read 1", "read 2"]


def test_the_others_join_the_first_item_once_it_has_checked():
    pair = threading.Barrier(2, timeout=60)

    def work(item, check):
        check()
        return pair.wait()

    assert set(work_ahead(work, range(2), 2)) == {0, 1}


def test_an_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(work_ahead(lambda item, _: 1 / item, [1, 0, 2], 2))


def test_endless_work_stops_when_the_caller_does():
    started, before = threading.Event(), set(threading.enumerate())

    def work(endless, check):
        while endless:
            started.set()
            check()

    results = work_ahead(work, [False, True, True, True], 2)
    next(results)
    assert started.wait(60)
    results.close()
    assert set(threading.enumerate()) <= before
