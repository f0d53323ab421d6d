"""Read the examples' files as people and spreadsheets save them, or say why not. optmi itself parses no files."""

import csv
import io
import json
import re
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numerals import is_number, read_numbers, with_plain_sign

import optmi

AIRLINE = ("lcc_presence", "oa_presence", "size", "lcc_enters", "oa_enters")
_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\W*", re.IGNORECASE)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_TO_ASCII = _FULL_WIDTH | {ord("\u2212"): ord("-"), ord("\xa0"): ord(" ")}

Line = tuple[int, list[str]]


def run(main: Callable[[], object]) -> None:
    """Run an example, ending with a message in place of a traceback when its input is at fault."""
    try:
        main()
    except (optmi.OptmiError, OSError) as error:
        sys.exit(f"error: {error}")


def save(figure: Any, path: str | Path) -> None:
    """Save a Matplotlib figure, or say that the name's ending is not a format."""
    try:
        figure.savefig(path, dpi=150)
    except ValueError as error:
        raise optmi.InputError(f"Cannot save {path}: {error}") from None


def _bytes(path: str | Path) -> bytes:
    raw = Path(path).read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise optmi.InputError(f"{path} is a workbook or an archive, not text. Save it as CSV, or unpack it.")
    if not raw.strip():
        raise optmi.InputError(f"{path} is empty.")
    return raw


def read_json(path: str | Path, keys: Sequence[str]) -> dict[str, Any]:
    """A JSON object that has at least these keys."""
    try:
        given = json.loads(_bytes(path))
    except json.JSONDecodeError as error:
        raise optmi.InputError(f"{path} is not JSON: {error}.") from None
    except UnicodeDecodeError:
        raise optmi.InputError(f"{path} is not in Unicode, as JSON must be. Save it as UTF-8.") from None
    if absent := [key for key in keys if not isinstance(given, dict) or key not in given]:
        raise optmi.InputError(f"{path} needs the keys {', '.join(map(repr, absent))}.")
    return given


def read_table(path: str | Path, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """A table of numbers, indexed by line number, with its header in lower case.

    The separator is detected, and title lines, comments and empty rows are passed over. With ``columns``, those
    are returned, and a file without a header must have exactly them, in order. Without, every named column is
    returned, and one that holds no number at all stays text.
    """
    raw = _bytes(path)
    # Only numbers and ASCII names matter here, so a code page's other letters may be lost.
    text = raw.decode(json.detect_encoding(raw), errors="replace").translate(_TO_ASCII).rstrip("\x1a")
    separator = max(";\t|, ", key=lambda each: _cells_read(text[:50_000], each))
    lines = _lines(text, separator)
    header, body = _header_and_body(path, lines, columns, separator)
    wanted = list(columns or [name for name in header if name])
    for name in wanted:
        if header.count(name) != 1:
            raise optmi.InputError(
                f"{path} needs one column named {name!r}. Its header has: {', '.join(header)}."
            )
    _check_rows(path, body, len(header), separator)
    numbers = [number for number, _ in body]
    cells = {name: [_cell(row, header.index(name)) for _, row in body] for name in wanted}
    numeric = [name for name in wanted if columns or any(map(is_number, cells[name]))]
    table = pd.DataFrame(
        cells | read_numbers(path, numbers, {name: cells[name] for name in numeric}, separator), index=numbers
    )
    last, rest = table[numeric].iloc[-1], table[numeric].iloc[:-1]
    if len(rest) > 4 and (rest != 0).sum().max() > 4 and np.allclose(last, rest.sum(), rtol=1e-3, atol=0):
        raise optmi.InputError(f"{path}, line {numbers[-1]} is the total of the lines above it. Remove it.")
    return table


def read_airline(path: str | Path) -> pd.DataFrame:
    """The airline markets of Kline and Tamer (2016), with or without the header line."""
    return read_table(path, AIRLINE)


def _lines(text: str, separator: str) -> list[Line]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise optmi.InputError(f"Line {reader.line_num} is not CSV ({error}). Check its quotes.") from None
    return [(number, cells) for number, cells in rows if any(cells) and not _is_decoration(cells)]


def _is_decoration(cells: list[str]) -> bool:
    """A code fence, or the columns' numbers (1), (2), (3), which are not negative numbers."""
    filled = [cell for cell in cells if cell]
    numbering = [f"({at})" for at in range(1, max(len(filled), 2) + 1)]
    return cells[0].startswith("```") or filled == numbering


def _is_comment(cells: list[str]) -> bool:
    """A line that starts with #, unless that is a spreadsheet's #N/A, #DIV/0! or ##### in a row of data."""
    error = re.fullmatch(r"##+|#[^\s\d.+-]\S*", cells[0])
    others = [cell for cell in cells[1:] if cell]
    data = error and any(is_number(cell) or cell.startswith("#") for cell in others)
    return cells[0].startswith("#") and not data


def _cell(row: list[str], at: int) -> str:
    cell = "".join(row[at : at + 1])
    return {"true": "1", "false": "0"}.get(cell.casefold(), with_plain_sign(cell))


def _cells_read(text: str, separator: str) -> float:
    """How well a separator splits the text: the share of cells that are numbers, among rows that it splits."""
    cells = [cell for _, row in _lines(text, separator) if not _is_comment(row) for cell in row if cell]
    return round(sum(is_number(with_plain_sign(cell)) for cell in cells) / max(len(cells), 1), 1) * (
        separator in text
    )


def _is_data(row: list[str]) -> bool:
    cells = [_cell(row, at) for at in range(len(row)) if row[at]]
    count = sum(is_number(cell) for cell in cells)
    return not _is_comment(row) and (count > 1 or (count == len(cells) and len(row) > 1 and not row[0]))


def _names(row: list[str], separator: str) -> list[str]:
    """A line as a header. NumPy writes its own as a comment."""
    cells = row[1:] if row[0] == "#" and separator == " " else row
    return [re.sub(r"[\s-]+", "_", cell.lstrip("# ").casefold()) for cell in cells]


def _header_and_body(
    path: str | Path, lines: list[Line], columns: Sequence[str] | None, separator: str
) -> tuple[list[str], list[Line]]:
    first = next((at for at, (_, row) in enumerate(lines) if _is_data(row)), None)
    if first is None:
        raise optmi.InputError(
            f"{path} has no rows of numbers. Give a CSV file with one observation on each line."
        )
    width = max(at for at, cell in enumerate(lines[first][1], 1) if cell)

    def likeness(at: int) -> tuple[int, bool, int]:
        names = _names(lines[at][1], separator)
        words = {name for name in names[:width] if name.isidentifier()}
        return len(set(names) & set(columns or ())), not _is_comment(lines[at][1]), len(words)

    # The header is as wide as the numbers, less an unnamed index. A title or a line of units may be too.
    wide = [at for at in range(first) if sum(map(bool, lines[at][1])) >= max(width - 1, 2)]
    top = max(wide, key=likeness, default=None)
    if top is not None and (columns is None or any(likeness(top)[:2])):
        heading = lines[top][1]
        body = [line for line in lines[top + 1 :] if line[1] != heading and not _is_comment(line[1])]
        return _names(heading, separator), body
    if columns is None or width != len(columns):
        expected = f", or exactly these columns: {', '.join(columns)}" if columns else ""
        raise optmi.InputError(f"{path} has {width} columns and no header. It needs a header line{expected}.")
    if lines[first][1][:width] in ([str(at + start) for at in range(width)] for start in (0, 1)):
        first += 1  # the columns' numbers, which pandas writes for a frame without names
    return list(columns), [line for line in lines[first:] if not _is_comment(line[1])]


def _check_rows(path: str | Path, body: list[Line], width: int, separator: str) -> None:
    if not body:
        raise optmi.InputError(f"{path} has no rows below its header.")
    labels = Counter(cell for _, cells in body for cell in cells if _TOTAL.fullmatch(cell))
    # Where the last column may be empty, an unquoted 2,100 pushes out only an empty cell.
    open_ended = [len(cells) for _, cells in body if not _cell(cells, width - 1)]
    for number, cells in body:
        if swallowed := [cell for cell in cells if "\n" in cell and cell.count(separator) >= width - 1]:
            start = number - swallowed[0].count("\n")
            raise optmi.InputError(f"{path}, line {start}: a quote is not closed. Close or remove it.")
        if any(cells[width:]) or (open_ended and len(cells) > max(width, *open_ended)):
            raise optmi.InputError(
                f"{path}, line {number}: more than the {width} values expected. Fix that line, and put any "
                "number that holds the separator in quotes."
            )
        if any(labels[cell] == 1 for cell in cells):  # a word in many rows is a category
            raise optmi.InputError(
                f"{path}, line {number} is a total or a mean, not an observation. Remove it."
            )
