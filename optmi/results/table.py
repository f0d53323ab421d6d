"""The intervals of several results, side by side."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inputs import checks, vectors
from optmi.results import latex
from optmi.results.calls import recorded
from optmi.results.summary import Column, Result, Summary, fixed, in_words, read_labels, tiny

MARKS = {
    "†": "Too few searches reached this end to confirm it, so the interval may be wider.",
    "‡": "At this end a parameter is at the limit of its range.",
    "§": "The earlier periods reject the restriction at this bound.",
}


@recorded
def table(
    results: Iterable[Any] | Mapping[str, Any],
    digits: int = 3,
    labels: Mapping[Any, str] | None = None,
    *,
    rows: Iterable[Any] | None = None,
    intervals: bool = True,
    alpha: float = 0.05,
) -> Summary:
    """A table for a paper, with a column for each result and a row for each parameter.

    An estimate stands above its interval. Each result's method, level and notes follow. An end that needs care has
    a mark, which a note explains.

    Args:
        results: Any that have ``conf_int``, such as a projection, a GMM fit, a curve or a saved result. In a mapping,
            the keys head the columns. By default they are (1), (2) and so on.
        digits: The number of decimals. A row that would be all zeros is shown in powers of ten.
        labels: The text to print in place of a row's name. Names with one label share a row.
        rows: The names to show, in order. By default all.
        intervals: With False, a result that has standard errors shows them in place of its intervals.
        alpha: One minus the confidence level of GMM fits. Other results keep their own.

    Returns:
        Text that a notebook shows as HTML. Its ``as_latex()`` gives LaTeX, and its ``parts[0]`` is the DataFrame.

    Raises:
        InputError: If there is no result, one has no intervals, no two share a row, or none has one of ``rows``.

    Examples:
        >>> import numpy as np
        >>> import optmi
        >>> estimates, variance = [0.05, 0.1, 0.5], 0.03**2 * np.eye(3)
        >>> studies = {f"M = {M}": optmi.models.event_study(estimates, variance, 2, bound=M) for M in (0, 1)}
        >>> results = {name: study.project(method="rcc") for name, study in studies.items()}
        >>> optmi.table(results, digits=2, labels={"effect": "Effect on sales"}).parts[0]
                                 M = 0         M = 1
        Effect on sales   [0.44, 0.56]  [0.33, 0.67]
        Method                     RCC           RCC
        Confidence level           95%           95%
    """
    return side_by_side("Estimates and intervals", named(results), digits, labels, rows, intervals, alpha)


def side_by_side(
    heading: str,
    results: Mapping[Any, Any],
    digits: Any,
    labels: Any,
    rows: Any,
    intervals: Any,
    alpha: Any,
    apart: bool = False,
) -> Summary:
    """The table. Only with ``apart`` may the results share no row, as regressions on different variables do."""
    digits, labels = checks.integer("digits", digits, 0, 15), read_labels(labels)
    intervals, alpha = checks.flag("intervals", intervals), checks.level(alpha)
    columns = {key: column_of(key, result, alpha) for key, result in results.items()}
    tables = [_labelled(key, each.table, labels) for key, each in columns.items()]
    known = list(dict.fromkeys(name for each in tables for name in each.index))
    if not apart and len(tables) > 1 and len(known) == sum(map(len, tables)):
        raise InputError(
            f"The results share no row: they have {checks.listing(known)}. If some are one quantity, give them one "
            f"label, as in labels={{{known[-1]!r}: {known[0]!r}}}."
        )
    if rows is not None:
        asked = [rows] if isinstance(rows, str) or not np.iterable(rows) else [*map(in_words, rows)]
        own = [in_words(name) for each in columns.values() for name in each.table.index]
        asked = [in_words(name) for name in vectors.expanded(asked, own)]
        known = list(dict.fromkeys(checks.choice("row", labels.get(name, name), known) for name in asked))
    lines = [line for name in known for line in _lines(name, tables, digits, intervals)]
    facts = pd.DataFrame([each.facts for each in columns.values()]).fillna("")
    below = [(labels.get(name, name), list(cells)) for name, cells in facts.items() if any(cells)]
    below = [each for each in below if intervals or each[0] != "Confidence level" or _has(", ", lines)]
    shown = pd.DataFrame(
        [cells for _, cells in lines + below], [name for name, _ in lines + below], list(columns)
    )
    corners = {each.table.index.name for each in columns.values()}
    shown.index.name, shown.attrs["rule"] = corners.pop() if len(corners) == 1 else None, len(lines)
    errors = any(cell.startswith("(") and ", " not in cell for _, cells in lines for cell in cells)
    legend = ["Intervals are in brackets."] * _has(", ", lines)
    legend += ["Standard errors are in parentheses."] * errors
    legend += [f"{mark} {meaning}" for mark, meaning in MARKS.items() if _has(mark, lines)]
    return Summary(heading, [shown, " ".join(legend), *_notes(columns)])


def named(results: Any) -> dict[Any, Any]:
    """Each result by its column's heading."""
    if not isinstance(results, Mapping):
        several = np.iterable(results) and not isinstance(results, Result | str | pd.DataFrame)
        results = {f"({at})": each for at, each in enumerate(results if several else [results], 1)}
    if not results:
        raise InputError("There is nothing to show. Give at least one result.")
    return dict(results)


def column_of(key: Any, result: Any, alpha: float) -> Column:
    """What a result shows, if it has intervals."""
    if not isinstance(result, Result) or not hasattr(result, "conf_int"):
        hint = (
            "Pass the result of its project()."
            if hasattr(result, "project")
            else "Pass one that has conf_int()."
        )
        raise InputError(f"{key} is a {type(result).__name__}, and not a result with intervals. {hint}")
    return result._column(alpha)


def _labelled(key: Any, found: pd.DataFrame, labels: Mapping[str, str]) -> pd.DataFrame:
    found = found[~found.index.duplicated()]  # a curve may have been given one bound twice
    names = pd.Index([labels.get(name, name) for name in map(in_words, found.index)])
    if names.has_duplicates:
        raise InputError(
            f"Two rows of {key} have the label {names[names.duplicated()][0]!r}. Give each its own."
        )
    return found.set_axis(names)


def _lines(
    name: str, tables: list[pd.DataFrame], digits: int, intervals: bool
) -> list[tuple[str, list[str]]]:
    """The estimates, if any result has one, and under them the intervals."""
    rows: list[dict[str, Any]] = [each.loc[name].to_dict() if name in each.index else {} for each in tables]
    small = tiny([value for row in rows for value in row.values()], digits)
    above, below = [], []
    for row in rows:
        text = {key: fixed(value, digits, small) for key, value in row.items()}
        above.append(text.get("estimate", ""))
        if not row:
            below.append("")
        elif np.isnan(row["lower"]):
            below.append("none" if "estimate" in row else "empty")
        elif not intervals and "std_error" in row:
            below.append(f"({text['std_error']})")
        else:
            ends = (text[end] + row.get(f"{end} mark", "") for end in ("lower", "upper"))
            below.append("[{}, {}]".format(*ends).replace("[-inf", "(-inf").replace(" inf]", " inf)"))
    return list(zip((name, ""), (above, below) if any(above) else (below,)))


def _has(mark: str, lines: list[tuple[str, list[str]]]) -> bool:
    return any(mark in cell for _, cells in lines for cell in cells)


def _notes(columns: Mapping[Any, Column]) -> list[str]:
    """Each note once, after the headings of the columns that it is about, unless it is about them all."""
    about: dict[str, list[str]] = {}
    for key, column in columns.items():
        for note in dict.fromkeys(column.notes):
            about.setdefault(note, []).append(str(key))
    said: dict[str, list[str]] = {}
    for note in sorted(
        about, key=lambda note: not latex.for_readers(note)
    ):  # advice comes last, as LaTeX omits it
        said.setdefault("" if len(about[note]) == len(columns) else f"{', '.join(about[note])}: ", []).append(
            note
        )
    return [
        heading + " ".join(notes) for heading, notes in sorted(said.items(), key=lambda pair: bool(pair[0]))
    ]
