"""The exception for mistakes that the user can put right, and warnings."""

import sys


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


def one_line(error: BaseException) -> str:
    """Returns the first line of an exception's message, or its type's name if it has none."""
    text = getattr(error, "strerror", None) or str(error)
    lines = text.strip().splitlines()
    return lines[0] if lines else type(error).__name__


def warn(message: str) -> None:
    """Prints one line on standard error, about something that does not stop the work."""
    print("warning:", *message.splitlines(), file=sys.stderr)
