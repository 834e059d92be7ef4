"""Progress bars for work that reports fractions. They show only on a terminal or in a notebook."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm


@contextlib.contextmanager
def progress_bar(label: str, show: bool = True) -> Iterator[Callable[[float], object]]:
    """Yields a function that advances the bar by a fraction of the whole work."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    show = show and (in_notebook or sys.stderr.isatty())
    with tqdm(desc=label, total=1.0, bar_format=layout, disable=not show, leave=False) as bar:
        yield lambda fraction: bar.update(min(fraction, 1 - bar.n))
