"""Names for audio that holds several stems at once: `bass+drums`, or `no_vocals`."""

from collections.abc import Sequence


def members(name: str, stems: Sequence[str]) -> tuple[str, ...]:
    """Returns the stems that a name stands for, in any letter case, or () for any other name."""
    by_lower_case = {stem.lower(): stem for stem in stems}
    name = name.strip().lower()
    if name in by_lower_case:
        return (by_lower_case[name],)
    if name.startswith("no_"):
        excluded = by_lower_case.get(name.removeprefix("no_"))
        if excluded is not None:
            return tuple(stem for stem in stems if stem != excluded)
    parts = {part.strip() for part in name.split("+")}
    if parts <= set(by_lower_case):
        return tuple(stem for stem in stems if stem.lower() in parts)
    return ()


def is_group(name: str) -> bool:
    """Returns whether a name has the form of a group, whatever stems it names."""
    return "+" in name or name.lower().startswith("no_")
