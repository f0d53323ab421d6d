"""Read the examples' files as people and spreadsheets save them, or say why not. optmi itself parses no files."""

import codecs
import csv
import io
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

import optmi

AIRLINE = ("lcc_presence", "oa_presence", "size", "lcc_enters", "oa_enters")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))

Line = tuple[int, list[str]]


def run(main: Callable[[], object]) -> None:
    """Run an example, ending with a message in place of a traceback when its input is at fault."""
    try:
        main()
    except (optmi.OptmiError, OSError) as error:
        sys.exit(f"error: {error}")


def read_text(path: str | Path) -> str:
    """A file's text, by its byte-order mark. Only numbers and ASCII names matter here, so any code page will do."""
    raw = Path(path).read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise optmi.InputError(f"{path} is a workbook or an archive, not text. Save it as CSV, or unpack it.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:4]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def read_table(path: str | Path, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """A table of numbers, indexed by line number, with its header in lower case.

    The separator is detected, and title lines, comments and empty rows are passed over. With ``columns``, those
    are returned, and a file without a header must have exactly them, in order.
    """
    text = read_text(path).replace("\u2212", "-").replace("\xa0", " ").rstrip("\x1a")
    separator = max(";\t|, ", key=lambda each: _cells_read(text[:50_000], each))
    lines = _lines(text, separator)
    header, body = _header_and_body(path, lines, columns)
    wanted = list(columns or [name for name in header if name])
    for name in wanted:
        if header.count(name) != 1:
            raise optmi.InputError(
                f"{path} needs one column named {name!r}. Its header has: {', '.join(header)}."
            )
    for number, cells in body:
        if any(cells[len(header) :]):
            raise optmi.InputError(
                f"{path}, line {number}: more than the {len(header)} values expected. Fix that line."
            )
    table = {}
    for name in wanted:
        at = header.index(name)
        table[name] = _numbers(path, name, [(number, "".join(cells[at : at + 1])) for number, cells in body])
    return pd.DataFrame(table, index=[number for number, _ in body])


def read_airline(path: str | Path) -> pd.DataFrame:
    """The airline markets of Kline and Tamer (2016), with or without the header line."""
    return read_table(path, AIRLINE)


def _lines(text: str, separator: str) -> list[Line]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise optmi.InputError(f"Line {reader.line_num} is not CSV ({error}). Check its quotes.") from None
    return [(number, cells) for number, cells in rows if any(cells) and not cells[0].startswith("#")]


def _cells_read(text: str, separator: str) -> float:
    """How well a separator splits the text: the share of cells that are numbers, among rows that it splits."""
    cells = [cell for _, row in _lines(text, separator) for cell in row if cell]
    return round(sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) / max(len(cells), 1), 1) * (
        separator in text
    )


def _header_and_body(
    path: str | Path, lines: list[Line], columns: Sequence[str] | None
) -> tuple[list[str], list[Line]]:
    first = next(
        (at for at, (_, row) in enumerate(lines) if sum(bool(_NUMBER.fullmatch(c)) for c in row) > 1), None
    )
    if first is None:
        raise optmi.InputError(
            f"{path} has no rows of numbers. Give a CSV file with one observation on each line."
        )
    body = lines[first:]
    width = max(at for at, cell in enumerate(body[0][1], 1) if cell)
    # The header is the highest line above the numbers that is as wide as they are, less an unnamed index.
    for at, (_, cells) in enumerate(lines[:first]):
        if sum(map(bool, cells)) >= max(width - 1, 2):
            header = [re.sub(r"[\s-]+", "_", cell.casefold()) for cell in cells]
            return header, [line for line in lines[at + 1 :] if line[1] != cells]
    if columns is None or width != len(columns):
        expected = f", or exactly these columns: {', '.join(columns)}" if columns else ""
        raise optmi.InputError(f"{path} has {width} columns and no header. It needs a header line{expected}.")
    return list(columns), body


def _numbers(path: str | Path, name: str, cells: list[tuple[int, str]]) -> list[float]:
    truth = {"true": "1", "false": "0"}
    cells = [(number, truth.get(cell.casefold(), cell)) for number, cell in cells]
    for number, cell in cells:
        if not _NUMBER.fullmatch(cell):
            found = f"holds {cell!r}, which is not a plain number" if cell else "is empty"
            raise optmi.InputError(
                f"{path}, line {number}: {name!r} {found}. Correct it, or remove the line."
            )
    commas = [(number, cell) for number, cell in cells if "," in cell]
    thousands = all(re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if commas and (thousands or any("." in cell for _, cell in cells)):
        raise optmi.InputError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r} could mark decimals or thousands. "
            f"Save {name!r} with a decimal point and no thousands separator."
        )
    return [float(cell.replace(",", ".")) for _, cell in cells]
