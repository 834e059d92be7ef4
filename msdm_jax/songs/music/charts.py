"""A typed chart of chords, such as `Am F C G` or `| C G | Am F | % | N.C. |`."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from msdm_jax.errors import MsdmError
from msdm_jax.songs.music.chords import NO_CHORD, is_no_chord, parse_chord, spell_out

_REPEAT = "%"
_HOLDS = ("/", ".")  # the chord before goes on for another beat
# A dash before a note's name, or by itself. That of `C-7` or `C-` means minor.
_DASH = re.compile(r"[\u2013\u2014>]|(?<![^\s|])-+|-+(?=[A-GN%>]|(?!add|alt|aug|dim|b\d)[a-g])")
_REPEATED_SECTION = re.compile(r"(?:^|\|:)((?:(?!\|:).)*?):\|", re.DOTALL)  # as in `|: C | G :|`
_BAR_LINE = re.compile(r"\|:|:\||[|\r\n]")
_WORD = re.compile(r"(?:\([^()]*\)|[^\s,;])+")


def read_chart(text: str | Sequence[str]) -> list[str]:
    """Returns each bar's chords, with spaces between. Without bar lines, a chord is a bar."""
    if not isinstance(text, str):
        if not np.iterable(text) or not all(isinstance(item, str) for item in text):
            raise MsdmError(f"must be text such as 'Am F', or a list of names, not {text!r:.40}")
        text = " ".join(text)
    bars = _split_bars(text)
    if not bars:
        raise MsdmError("name at least one chord, such as Am")

    # What a small letter means depends on the whole chart.
    words = spell_out(list(itertools.chain.from_iterable(bars)))
    chart: list[list[str]] = []
    start = 0
    for bar in bars:
        previous = chart[-1] if chart else []
        chart.append(_read_bar(words[start : start + len(bar)], previous))
        start += len(bar)
    return [" ".join(bar) for bar in chart]


def write_chart(bars: Sequence[str]) -> str:
    """Returns text that `read_chart` reads back."""
    needs_bar_lines = any(" " in bar for bar in bars)
    separator = " | " if needs_bar_lines else " "
    return re.sub(rf"\b{NO_CHORD}\b", "N.C.", separator.join(bars))


def spans(bar: str, beats: Sequence[float]) -> list[tuple[float, float, str]]:
    """Returns the start, end and name of each chord, given a bar's beats and the next bar's first.

    Chords change on beats, and the earlier ones take any that are left over. Where there are more
    chords than beats, they share the bar equally.
    """
    names = bar.split()
    if not names:
        return []
    meter = len(beats) - 1
    lengths: list[float]
    if len(names) > meter:
        lengths = [meter / len(names)] * len(names)
    else:
        share, extra = divmod(meter, len(names))
        lengths = [share + 1 if n < extra else share for n in range(len(names))]
    edges = np.interp(np.cumsum([0, *lengths]), range(len(beats)), beats).tolist()
    return [(edges[n], edges[n + 1], name) for n, name in enumerate(names) if name != NO_CHORD]


def _split_bars(text: str) -> list[list[str]]:
    """Returns the words of each bar that has any, with repeated sections written out."""
    if "|" not in text:
        words = _split_words(text)
        if any(word in _HOLDS for word in words):
            raise MsdmError("to hold a chord for a beat, write bar lines too: | C / / G |")
        return [[word] for word in words]
    text = _REPEATED_SECTION.sub(r"|\1|\1|", text)
    bars = [_split_words(bar) for bar in _BAR_LINE.split(text)]
    return [bar for bar in bars if bar]


def _split_words(text: str) -> list[str]:
    """Splits text into the names of chords, and the signs for repeats and holds."""
    if re.search(r"\s-\s+(-|$)", text):
        # These dashes stand for beats, as in `C - - G`.
        text = re.sub(r"(?<=\s)-(?=\s|$)", "/", text)
    words: list[str] = []
    for word in _WORD.findall(_DASH.sub(" ", text)):
        word = word.replace(" ", "")
        if set(word) <= set(_HOLDS):
            words.extend(word)  # `///` is three holds.
        else:
            words.append(word)
    return words


def _read_bar(words: list[str], previous: list[str]) -> list[str]:
    """Returns a bar's chords, with repeats and holds written out. `previous` is the bar before."""
    chords: list[str] = []
    for word in words:
        if word in (_REPEAT, *_HOLDS):
            before = chords or previous
            if not before:
                raise MsdmError(f"{word!r} repeats what comes before it, and nothing does")
            chords += previous if words == [_REPEAT] else [before[-1]]
        elif is_no_chord(word):
            chords.append(NO_CHORD)
        else:
            parse_chord(word)  # It raises an error for a bad name.
            chords.append(word)
    return chords
