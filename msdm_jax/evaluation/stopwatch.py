"""Wall time, with JAX's tracing and compiling counted apart."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator

import jax


@dataclasses.dataclass
class Times:
    running: float = 0.0
    compiling: float = 0.0


@contextlib.contextmanager
def stopwatch() -> Iterator[Times]:
    """Its times are filled in when the block ends."""
    spans: list[tuple[float, float]] = []

    def listen(event: str, start_time: float, end_time: float, **_: object) -> None:
        if event.startswith("/jax/core/compile/"):
            spans.append((start_time, end_time))

    times, began = Times(), time.time()
    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield times
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
        counted = began
        for start, end in sorted(spans):  # One function's tracing holds that of those it calls.
            times.compiling += max(0, end - max(start, counted))
            counted = max(counted, end)
        times.running = time.time() - began - times.compiling
