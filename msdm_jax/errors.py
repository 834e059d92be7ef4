"""The exception for mistakes that the user can put right, a check for one, and warnings."""

import math
import numbers
import sys
from typing import Any


class MsdmError(ValueError):
    """The exception for bad input or settings. It is a kind of `ValueError`.

    Args:
        message: One line that names the file or setting, and the cause.

    Example:
        try:
            msdm_jax.load("no/such/folder")
        except msdm_jax.MsdmError as error:
            print(error)  # no/such/folder: no such checkpoint
    """


def whole_number(name: str, number: Any, least: int, most: float = math.inf) -> int:
    """Returns the number as an int, and refuses one that is not whole or not in the range."""
    real = isinstance(number, numbers.Real) or getattr(number, "shape", None) == ()
    if not (real and least <= number <= most and number % 1 == 0):
        span = f"from {least} to {most}" if most < math.inf else f"of at least {least}"
        raise MsdmError(f"{name}: must be a whole number {span}, not {number!r:.60}")
    return int(number)


def one_line(error: BaseException) -> str:
    """Returns the first line of an exception's message, or its type's name if it has none."""
    text = getattr(error, "strerror", None) or str(error)
    lines = text.strip().splitlines()
    return lines[0] if lines else type(error).__name__


def warn(message: str) -> None:
    """Prints one line on standard error, about something that does not stop the work."""
    print("warning:", *message.splitlines(), file=sys.stderr)
