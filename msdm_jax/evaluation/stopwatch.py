"""Times a block of JAX code, and tells running apart from tracing and compiling."""

import contextlib
import dataclasses
import time
from collections.abc import Iterable, Iterator

import jax


@dataclasses.dataclass
class Times:
    running: float = 0.0  # seconds
    compiling: float = 0.0  # seconds, tracing included


@contextlib.contextmanager
def stopwatch() -> Iterator[Times]:
    """Yields times that are filled in when the block ends."""
    times = Times()
    compile_spans = []
    began = time.time()

    def listen(event: str, start_time: float, end_time: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            compile_spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield times
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)

    times.compiling = seconds_covered(compile_spans, since=began)
    times.running = time.time() - began - times.compiling


def seconds_covered(spans: Iterable[tuple[float, float]], since: float) -> float:
    """Returns how much of the time after `since` lies in at least one span.

    Spans overlap, since one function's tracing holds that of the functions that it calls.
    """
    covered = 0.0
    counted_until = since
    for start, end in sorted(spans):
        covered += max(0, end - max(start, counted_until))
        counted_until = max(counted_until, end)
    return covered
