"""LaTeX tables for the booktabs package, which compile whatever their cells hold."""

import re
import unicodedata
from collections.abc import Sequence

_PLAIN = "ßæÆœŒøØłŁ"  # letters beyond ASCII that LaTeX's default fonts have
_SYMBOLS = {
    **{character: rf"\{character}" for character in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "\N{PLUS-MINUS SIGN}": r"$\pm$",
    "\N{MINUS SIGN}": "$-$",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    "\N{INFINITY}": r"$\infty$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
    "\N{RIGHTWARDS ARROW}": r"$\to$",
    "\N{DAGGER}": r"\dag{}",
    "\N{EN DASH}": r"\textendash{}",
    "\N{EM DASH}": r"\textemdash{}",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
}
_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
    " upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK_NAMES.split(), strict=True))
# The commands for combining accents, by their code points.
_ACCENTS = {
    0x300: "`",
    0x301: "'",
    0x302: "^",
    0x303: "~",
    0x304: "=",
    0x306: "u",
    0x307: ".",
    0x308: '"',
    0x30A: "r",
    0x30B: "H",
    0x30C: "v",
    0x327: "c",
}


def tabular(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Returns a table of cells that are LaTeX already."""
    lines = [rf"\begin{{tabular}}{{{'l' * len(headings)}}}", r"\toprule"]
    lines += [_line(headings), r"\midrule"]
    lines += [_line(cells) for cells in rows]
    lines += [r"\bottomrule", r"\end{tabular}"]
    return "\n".join(lines)


def escape(text: str) -> str:
    """Returns LaTeX that prints this line of text."""
    escaped = "".join(_character(character) for character in unicodedata.normalize("NFC", text))
    escaped = re.sub(r"(?<!\S)-(?=\d)", "$-$", escaped)  # A hyphen is too short for a minus sign.
    return re.sub(r"-(?=-)", "-{}", escaped)  # Two hyphens would become a dash.


def _line(cells: Sequence[str]) -> str:
    """Returns a row. The command that ends the row above would take a `[` or a `*` for its own."""
    line = " & ".join(cells)
    guard = "{}" if line.lstrip().startswith(("[", "*")) else ""
    return rf"{guard}{line} \\"


def _character(character: str) -> str:
    if character in _SYMBOLS:
        return _SYMBOLS[character]
    if character in _GREEK:
        return rf"$\{_GREEK[character]}$"
    if character.isascii() or character in _PLAIN:
        return character
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(accents) == 1 and ord(accents[0]) in _ACCENTS:
        return rf"\{_ACCENTS[ord(accents[0])]}{{{letter}}}"
    # XeLaTeX and LuaLaTeX take any character. pdfLaTeX would stop, so it prints the code point.
    return rf"\ifdefined\Umathchar {character}\else[U+{ord(character):04X}]\fi{{}}"
