"""Names for audio that holds several stems at once: `bass+drums`, or `no_vocals`."""

from collections.abc import Sequence


def members(name: str, stems: Sequence[str]) -> tuple[str, ...]:
    """Returns the stems that a name stands for, in any letter case, or () for any other name."""
    known = {stem.lower(): stem for stem in stems}
    name = name.strip().lower()
    if name in known:
        return (known[name],)
    if name.startswith("no_") and name[3:] in known:
        return tuple(stem for stem in stems if stem != known[name[3:]])
    parts = {part.strip() for part in name.split("+")}
    return tuple(stem for stem in stems if stem.lower() in parts) if parts <= set(known) else ()


def is_group(name: str) -> bool:
    return "+" in name or name.lower().startswith("no_")
