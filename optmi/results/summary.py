"""A summary as text, HTML and LaTeX, from the same sentences and tables."""

import html
import inspect
import numbers
import textwrap
from collections.abc import Iterable
from typing import Any, ClassVar, TypeAlias

import pandas as pd

WIDTH = 88
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "\n": " ",
    "\r": " ",
}

Part: TypeAlias = str | pd.DataFrame


class Summary(str):
    """What ``summary()`` returns: a string that notebooks show as HTML, and that converts to LaTeX.

    Build one yourself to print a table of your own in the same three ways.

    Args:
        heading: The title.
        parts: Paragraphs and DataFrames, in order. Empty ones are left out.

    Attributes:
        heading: The title.
        parts: The paragraphs and DataFrames.

    Examples:
        >>> import pandas as pd
        >>> import optmi
        >>> table = pd.DataFrame({"lower": [0.25], "upper": [1.5]}, index=["slope"])
        >>> print(optmi.Summary("Intervals", [table]))
        Intervals
        =========
        <BLANKLINE>
                lower   upper
        slope  0.2500  1.5000
    """

    heading: str
    parts: tuple[Part, ...]

    def __new__(cls, heading: str, parts: Iterable[Part] = ()) -> "Summary":
        kept = tuple(part for part in parts if len(part))
        blocks = [textwrap.fill(part, WIDTH) if isinstance(part, str) else _text_table(part) for part in kept]
        self = super().__new__(cls, "\n\n".join([f"{heading}\n{'=' * min(len(heading), WIDTH)}", *blocks]))
        self.heading, self.parts = heading, kept
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.heading, self.parts

    def __repr__(self) -> str:
        return str(self)

    def as_html(self) -> str:
        """The summary as a ``div`` of HTML, with every name escaped."""
        blocks = [
            f"<p>{html.escape(part)}</p>" if isinstance(part, str) else _html_table(part)
            for part in self.parts
        ]
        return "\n".join([f"<div><h4>{html.escape(self.heading)}</h4>", *blocks, "</div>"])

    _repr_html_ = as_html

    def as_latex(self) -> str:
        """The summary as LaTeX that needs no package, with a ``tabular`` for each table and every name escaped."""
        blocks = [_latex(part) if isinstance(part, str) else _latex_table(part) for part in self.parts]
        return "\n\n".join([rf"\textbf{{{_latex(self.heading)}}}", *blocks]) + "\n"


class Result:
    """Gives a result its ``repr`` and HTML from its ``summary``. Declare dataclasses with ``repr=False``."""

    __signature__: ClassVar[inspect.Signature | None]

    def __init_subclass__(cls) -> None:
        """Only optmi builds a class whose docstring explains no arguments, so ``help()`` opens with none."""
        cls.__signature__ = None if "Args:" in (cls.__doc__ or "") else inspect.Signature()

    def summary(self) -> Summary:
        """The result in words and tables."""
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and (name in vars(self) or hasattr(type(self), name)):
            raise AttributeError(f"A result is read-only, so {name!r} cannot be set.")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A result is read-only, so {name!r} cannot be deleted.")
        super().__delattr__(name)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def figure(value: Any) -> str:
    """A number as every summary prints it."""
    if isinstance(value, str | bool) or not isinstance(value, numbers.Real):
        return str(value)
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}"
    real = float(value) + 0.0
    return f"{real:.4f}" if real == 0 or 1e-2 <= abs(real) < 1e10 else f"{real:.4g}"


def percent(alpha: float) -> str:
    """The confidence level ``1 - alpha``, as in "95%"."""
    return f"{100 * (1 - alpha):.6g}%"


def assignment(theta: dict[str, float]) -> str:
    """A theta in a sentence."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in theta.items())


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = [[_label(row[0]), *map(figure, row[1:])] for row in table.itertuples(name=None)]
    corner = "" if table.index.name is None else str(table.index.name)
    return [[corner, *map(_label, table.columns)], *rows]


def _label(label: Any) -> str:
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _text_table(table: pd.DataFrame) -> str:
    rows = [[cell.replace("\n", "\\n").replace("\r", "\\r") for cell in row] for row in _cells(table)]
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)
    return "\n".join(line.rstrip() for line in lines)


def _html_table(table: pd.DataFrame) -> str:
    head, *body = ([html.escape(cell) for cell in row] for row in _cells(table))
    lines = ["".join(f"<th>{cell}</th>" for cell in head)]
    lines += [f"<th>{row[0]}</th>" + "".join(f"<td>{cell}</td>" for cell in row[1:]) for row in body]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _latex_table(table: pd.DataFrame) -> str:
    head, *body = (" & ".join(map(_latex, row)) + r" \\" for row in _cells(table))
    columns = "l" + "r" * table.shape[1]
    return "\n".join(
        [rf"\begin{{tabular}}{{{columns}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
    )
