"""The one exception that stands for a mistake the user can put right, and warnings."""

import sys


class MsdmError(ValueError):
    """Bad input or settings. The message names the file or setting, and the cause."""


def one_line(error: BaseException) -> str:
    """Returns another library's complaint, cut down to fit inside one of our messages."""
    text = getattr(error, "strerror", None) or str(error)
    return text.strip().splitlines()[0] if text.strip() else type(error).__name__


def warn(message: str) -> None:
    """Prints one line on standard error, about something that does not stop the work."""
    print("warning:", *message.splitlines(), file=sys.stderr)
