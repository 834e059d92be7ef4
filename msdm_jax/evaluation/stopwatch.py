"""Times a block of JAX code, and tells running apart from tracing and compiling."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator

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

    # Spans overlap, since one function's tracing holds that of the functions that it calls.
    counted_until = began
    for start, end in sorted(compile_spans):
        times.compiling += max(0, end - max(start, counted_until))
        counted_until = max(counted_until, end)
    times.running = time.time() - began - times.compiling
