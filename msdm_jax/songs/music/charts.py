"""A typed chart of chords, such as `Am F C G` or `| C G | Am F | % | N.C. |`."""

import re
from collections.abc import Sequence

import numpy as np

from msdm_jax.errors import MsdmError
from msdm_jax.songs.music.chords import NO_CHORD, is_no_chord, parse_chord, spell_out

_REPEAT = "%"
_HOLDS = ("/", ".")  # the chord before goes on for another beat
# A dash before a note's name, or by itself. That of `C-7` or `C-` means minor.
_DASH = re.compile(r"[\u2013\u2014>]|(?<![^\s|])-+|-+(?=[A-GN%>]|(?!add|alt|aug|dim|b\d)[a-g])")
_WORD = re.compile(r"(?:\([^()]*\)|[^\s,;])+")


def read_chart(text: str | Sequence[str]) -> list[str]:
    """Returns each bar's chords, with spaces between. Without bar lines, a chord is a bar."""
    if not isinstance(text, str):
        if not np.iterable(text) or not all(isinstance(item, str) for item in text):
            raise MsdmError(f"must be text such as 'Am F', or a list of names, not {text!r:.40}")
        text = " ".join(text)
    if "|" in text:
        text = re.sub(r"(?:^|\|:)((?:(?!\|:).)*?):\|", r"|\1|\1|", text, flags=re.DOTALL)
        bars = [_words(bar) for bar in re.split(r"\|:|:\||[|\r\n]", text)]
    else:
        bars = [[word] for word in _words(text)]
        if any(word in _HOLDS for [word] in bars):
            raise MsdmError("to hold a chord for a beat, write bar lines too: | C / / G |")
    bars = [bar for bar in bars if bar]
    if not bars:
        raise MsdmError("name at least one chord, such as Am")
    names = iter(spell_out([word for bar in bars for word in bar]))
    chart: list[list[str]] = []
    for bar in bars:
        chords: list[str] = []
        for name in (next(names) for _ in bar):
            if name not in (_REPEAT, *_HOLDS):
                chords.append(NO_CHORD if is_no_chord(name) else _checked(name))
            elif not (chords or chart):
                raise MsdmError(f"{name!r} repeats what comes before it, and nothing does")
            else:
                chords += chart[-1] if bar == [_REPEAT] else (chords or chart[-1])[-1:]
        chart.append(chords)
    return [" ".join(bar) for bar in chart]


def write_chart(bars: Sequence[str]) -> str:
    """Returns text that `read_chart` reads back."""
    text = (" | " if any(" " in bar for bar in bars) else " ").join(bars)
    return re.sub(rf"\b{NO_CHORD}\b", "N.C.", text)


def spans(bar: str, beats: Sequence[float]) -> list[tuple[float, float, str]]:
    """Returns the start and end of each chord, given a bar's beats and the next bar's first.

    Chords change on beats, and the earlier ones take any that are left over.
    """
    names, meter = bar.split(), len(beats) - 1
    if not names:
        return []
    share, extra = divmod(meter, len(names))
    lengths = [share + (n < extra) if share else meter / len(names) for n in range(len(names))]
    edges = np.interp(np.cumsum([0, *lengths]), range(len(beats)), beats).tolist()
    return [(edges[n], edges[n + 1], name) for n, name in enumerate(names) if name != NO_CHORD]


def _words(text: str) -> list[str]:
    if re.search(r"\s-\s+(-|$)", text):  # as in `C - - G`, where they stand for beats
        text = re.sub(r"(?<=\s)-(?=\s|$)", "/", text)
    words = [word.replace(" ", "") for word in _WORD.findall(_DASH.sub(" ", text))]
    return [part for word in words for part in (word if set(word) <= set(_HOLDS) else [word])]


def _checked(name: str) -> str:
    parse_chord(name)
    return name
