"""Numbers as a table's cells spell them: with a decimal point or comma, and perhaps with separators of thousands."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import optmi

_SPACERS = " \u2009\u202f'\u2019"  # these never mark decimals


def _spelling(decimal: str, other: str) -> re.Pattern[str]:
    """Groups have three digits, or two before the last as in India, and one separator throughout."""
    mark, gap = re.escape(decimal), f"[{other}{_SPACERS}]"
    western = rf"[1-9]\d{{0,2}}(?P<gap>{gap})\d{{3}}((?P=gap)\d{{3}})*"
    indian = rf"[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}}"
    return re.compile(rf"[-+]?(({western}|{indian})({mark}\d*)?|(\d+{mark}?\d*|{mark}\d+)([eE][-+]?\d+)?)")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


class _Cell(NamedTuple):
    line: int
    name: str
    text: str


def with_plain_sign(text: str) -> str:
    """An accountant's negative number, (2.5) or 2.5-, as -2.5. Any other text stays as it is."""
    found = re.fullmatch(r"\(([\d.,].*)\)|([\d.,].*)-", text)
    signed = f"-{found[1] or found[2]}" if found else text
    return signed if is_number(signed) else text


def is_number(text: str) -> bool:
    """Whether it is a number under either decimal mark."""
    return any(spelling.fullmatch(text) for spelling in _SPELLINGS.values())


def read_numbers(
    path: str | Path, lines: Sequence[int], columns: Mapping[str, Sequence[str]], separator: str
) -> dict[str, list[float]]:
    """One decimal mark serves the whole file, so 2.500 is 2500 beside 0,25 and two and a half beside 0.25."""
    cells = [_Cell(line, name, text) for name, column in columns.items() for line, text in zip(lines, column)]
    for line, name, text in cells:
        if "\ufffd" in text:
            raise optmi.InputError(
                f"{path}, line {line}: {name!r} holds a character that is not UTF-8. Save the file as UTF-8."
            )
        if not is_number(text):
            found = f"holds {text!r}, which is not a plain number" if text else "is empty"
            raise optmi.InputError(f"{path}, line {line}: {name!r} {found}. Correct it, or remove the line.")
    mark = _decimal_mark(path, cells, separator)
    plain = str.maketrans(mark, ".", _SPACERS + ".,".replace(mark, ""))
    return {name: [float(text.translate(plain)) for text in column] for name, column in columns.items()}


def _decimal_mark(path: str | Path, cells: list[_Cell], separator: str) -> str:
    """The mark under which every cell is a number. If both are, only a point outside semicolons is trusted."""
    comma, point = (
        next((cell for cell in cells if not _SPELLINGS[mark].fullmatch(cell.text)), None) for mark in ".,"
    )
    if comma and point:
        raise optmi.InputError(
            f"{path}, line {comma.line}: {comma.name!r} holds {comma.text!r}, as if commas marked decimals, but "
            f"line {point.line} has {point.text!r} in {point.name!r}. Use one decimal mark throughout."
        )
    if comma or point:
        return "," if comma else "."
    for line, name, text in cells:
        if "," in text or ("." in text and separator == ";"):
            raise optmi.InputError(
                f"{path}, line {line}: the {'comma' if ',' in text else 'point'} in {text!r} could mark decimals or "
                f"thousands. Save {name!r} with no thousands separator, in a comma-separated file with decimal points."
            )
    return "."
