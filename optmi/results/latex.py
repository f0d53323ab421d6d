"""Text and tables as LaTeX that needs no package."""

import re
import textwrap
import unicodedata
from collections import Counter, defaultdict

_SYMBOLS = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, a bracket or a star would be read as its argument
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "\r": " ",
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "§": r"$^\mathsection$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "\N{MINUS SIGN}": "$-$",
}
_SYMBOLS |= {
    letter: f"$\\{case(unicodedata.name(letter).split()[-1]).replace('amda', 'ambda')}$"
    for letters, case in (("αβγδεζηθικλμνξπρστυφχψω", str.lower), ("ΓΔΘΛΞΠΣΥΦΨΩ", str.title))
    for letter in letters
}
# A number that stands alone, and not within a name: its sign, its digits and its exponent.
_NUMBER = re.compile(r"(?<![^\s\[(])(-?)(inf|\d+(?:\.\d+)?)(?:e([-+]\d+))?(?![^\s\]),.;:%†‡§])")
_DECIMAL = r"(\(?-?\d[\d,]*)(\.\d+[†‡§]*\)?)"  # split at its point
_CELLS = re.compile(_DECIMAL), re.compile(rf"\[{_DECIMAL}, {_DECIMAL}\]")
_FACT_WIDTH = 17  # letters. A longer fact, such as a method's name, would widen its column, and is wrapped
_RULE = r"\noalign{\smallskip}\hline\noalign{\smallskip}"
# What only the program's user can act on: a clause that points somewhere, and a sentence on options or solves.
_POINTER = re.compile(r" \(see \.[\w.]+\)|(?:: (?:use|see) |, which \.[a-z]).*(?=\.$)")
_ADVICE = re.compile(
    r"(?:^|: )(?:Solves:|(?:Ask|Centre|Compare|Leave|Narrower|Pass|Raise|Reading|See|Try|Use) )"
    r"|\b[a-z_]+=[ .,]|\b(?:draws|effort|method|prove|slack)=|in the formula for"
)


def escaped(text: str) -> str:
    """A name, with no meaning to LaTeX."""
    return "".join(_SYMBOLS.get(character, character) for character in text)


def prose(text: str) -> str:
    """The same, with opening quotes, true minus signs, powers of ten and infinities."""
    before, *rest = _NUMBER.split(re.sub(r"(?<![^\s(])'", "`", text))
    found = escaped(before)
    for sign, digits, power, after in zip(*[iter(rest)] * 4):
        number = (
            r"$\infty$" if digits == "inf" else digits + (rf"$\times10^{{{int(power)}}}$" if power else "")
        )
        found += "$-$" * len(sign) + number + escaped(after)
    return found


def for_readers(note: str) -> str:
    """One of optmi's own notes, without what it says of solves and options."""
    sentences = (_POINTER.sub("", each) for each in re.split(r"(?<=\.) (?=[A-Z]|\w+=)", note))
    return " ".join(each for each in sentences if not _ADVICE.search(each))


def tabular(head: list[str], stubs: list[str], body: list[list[str]], rule: int | None = None) -> str:
    """``head`` and ``stubs`` are LaTeX already. The rows from ``rule`` on stand under a line, and are centred."""
    last = len(body) if rule is None else rule
    columns = [_aligned(list(column[:last])) + list(map(_wrapped, column[last:])) for column in zip(*body)]
    rows = [" & ".join(row) + r" \\" for row in zip(stubs, *columns)]
    if last < len(rows):
        rows.insert(last, _RULE)
    begin = rf"\begin{{tabular}}{{l{'c' * len(columns)}}}"
    return "\n".join([begin, _RULE, " & ".join(head) + r" \\", _RULE, *rows, _RULE, r"\end{tabular}"])


def _wrapped(cell: str) -> str:
    lines = list(map(prose, textwrap.wrap(cell, _FACT_WIDTH, break_long_words=False)))
    joined = r" \\ ".join(lines)
    return rf"\begin{{tabular}}[t]{{@{{}}c@{{}}}}{joined}\end{{tabular}}" if len(lines) > 1 else joined


def _aligned(cells: list[str]) -> list[str]:
    """A column's numbers, and the ends of its intervals, padded so that their decimal points line up."""
    matches = [_CELLS[0].fullmatch(cell) or _CELLS[1].fullmatch(cell) for cell in cells]
    widest: dict[tuple[int, int], Counter[str]] = defaultdict(Counter)
    for pieces in (match.groups() for match in matches if match):
        for at, piece in enumerate(pieces):
            widest[len(pieces), at] |= _letters(piece)

    def padded(pieces: tuple[str, ...]) -> str:
        found = []
        for at, piece in enumerate(pieces):
            lacking = "".join((widest[len(pieces), at] - _letters(piece)).elements())
            pad, shown = (escaped(each).replace("-", "$-$") for each in (lacking, piece))
            pad = rf"\hphantom{{{pad}}}" if pad else ""
            found += [shown, pad] if at % 2 else [pad, shown]
        return "".join(found) if len(pieces) == 2 else "{}{{[}}{}{},{} {}{}{}]{}".format(*found)

    return [padded(match.groups()) if match else prose(cell) for cell, match in zip(cells, matches)]


def _letters(piece: str) -> Counter[str]:
    """All digits have one width."""
    return Counter(re.sub(r"\d", "0", piece))
