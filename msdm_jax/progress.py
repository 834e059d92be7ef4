"""Progress of work that reports fractions: a bar on a screen, and plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 10.0


@contextlib.contextmanager
def progress_bar(label: str, show: bool = True) -> Iterator[Callable[[float], object]]:
    """Yields a function that reports a further fraction of the whole work as done.

    A terminal or a notebook gets a bar. If standard error is a pipe or a file, it gets lines.
    """
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    if not show:
        yield lambda fraction: None
    elif in_notebook or sys.stderr.isatty():
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(desc=label, total=1.0, bar_format=layout, leave=False) as bar:
            yield lambda fraction: bar.update(min(fraction, 1 - bar.n))
    else:
        yield _Lines(label).advance


class _Lines:
    """Prints a line now and then: none for short work, and at most one for each percent."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._done = 0.0
        self._start = time.monotonic()
        self._printed_at = self._start
        self._printed_percent = -1

    def advance(self, fraction: float) -> None:
        self._done += fraction
        percent = round(100 * self._done)
        now = time.monotonic()
        is_due = now - self._printed_at >= _SECONDS_BETWEEN_LINES
        if not (is_due and self._printed_percent < percent < 100):
            return
        self._printed_at = now
        self._printed_percent = percent
        layout = "{desc}: {percentage:.0f}% in {elapsed}, {remaining} to go"
        elapsed = now - self._start
        line = tqdm.format_meter(self._done, 1.0, elapsed, prefix=self._label, bar_format=layout)
        print(line, file=sys.stderr, flush=True)
