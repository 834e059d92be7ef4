"""The errors for a file whose sound is not whole."""

from msdm_jax.errors import MsdmError

_ADVICE = "use another copy, or save what is left from an audio editor"


def damaged(how: str) -> MsdmError:
    """Returns the error for damage. `how` continues the words "is damaged"."""
    return MsdmError(f"is damaged {how}; {_ADVICE}")


def damaged_at(seconds: float) -> MsdmError:
    return damaged(f"or cut short at {round(seconds, 2):g} s")


def cut_short(held: float, promised: float) -> MsdmError:
    """Returns the error for a file that holds fewer seconds than its header states."""
    digits = 2 if promised - held > 0.01 else 4
    return damaged(
        f"or cut short: it holds {round(held, digits):g} s, but its header promises"
        f" {round(promised, digits):g} s"
    )
