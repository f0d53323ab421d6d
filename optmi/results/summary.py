"""What every result has: a summary as text, HTML and LaTeX, from the same sentences and tables; and a saved form."""

import contextlib
import html
import inspect
import math
import numbers
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeAlias

import pandas as pd

import optmi
from optmi.errors import InputError
from optmi.inputs import checks
from optmi.results import latex, plots, storage
from optmi.results.calls import Recorded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDTH = 88
_UNSAVED = (
    "draws",
    "statistics",
    "probabilities",
    "region",
    "formulations",
)  # slow, or a value for each draw or row

Part: TypeAlias = str | pd.DataFrame
Picture: TypeAlias = tuple[str, dict[str, Any]]  # one of ``plots.PICTURES``, and its arguments


class Column(NamedTuple):
    """A result as ``optmi.table`` shows it. ``table`` has ``lower`` and ``upper``, and perhaps ``estimate``."""

    table: pd.DataFrame
    facts: Mapping[str, str]
    notes: Iterable[str]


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
    _calls: Mapping[str, Any] = {}  # none, if the user built it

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

    def as_latex(
        self,
        caption: str | None = None,
        label: str | None = None,
        notes: bool | str = True,
        *,
        labels: Mapping[Any, str] | None = None,
        digits: int = 4,
        escape: bool = True,
    ) -> str:
        """The summary as LaTeX that needs no package, with decimal points that line up.

        Args:
            caption: With this or ``label``, it is a numbered ``table`` with its notes below. By default the heading.
            label: The name for ``\\ref``.
            notes: Whether to print the sentences, or a text of your own in their place. What a result says of solves
                and of options is always left out.
            labels: The text to print in place of a row's or a column's name.
            digits: The decimals of each number that is not text already, as those of ``optmi.table`` are.
            escape: With False, the caption, your own note and the names of rows and columns are taken as LaTeX.

        Returns:
            The text for a ``.tex`` file.

        Raises:
            InputError: If an argument is not valid.
        """
        if label is not None and not re.fullmatch(r"[\w:./ -]+", str(label)):
            raise InputError(f"label must be letters, digits and : . _ -, as in 'tab:main', not {label!r}.")
        own = latex.prose if checks.flag("escape", escape) else str
        digits, labels = checks.integer("digits", digits, 0, 15), read_labels(labels)
        wanted = not isinstance(notes, str) and checks.flag("notes", notes)
        blocks: list[str] = []
        below: list[str] = []
        floating = caption is not None or label is not None
        for at, part in enumerate(self.parts):
            if not isinstance(part, str):
                blocks.append(_latex_table(part, digits, lambda name: own(labels.get(name, name))))
            elif wanted or (
                at == 0 and all(isinstance(each, str) for each in self.parts)
            ):  # else nothing is left
                text = latex.prose(latex.for_readers(part) if self._calls else part)
                (below if floating and not part.endswith(":") else blocks).append(text)
        below += [own(notes)] if isinstance(notes, str) else []
        title = latex.prose(self.heading) if caption is None else own(str(caption))
        if not floating:
            return "\n\n".join(filter(None, [rf"\textbf{{{title}}}", *blocks, *below])) + "\n"
        if said := " ".join(filter(None, below)):
            blocks.append(rf"\parbox{{0.9\linewidth}}{{\footnotesize \textit{{Notes:}} {said}}}")
        name = "" if label is None else rf"\label{{{label}}}"
        lines = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{title}}}{name}"]
        return (
            "\n".join([*lines, *(rf"\par\medskip{chr(10)}{each}" for each in blocks), r"\end{table}"]) + "\n"
        )


class Result(Recorded):
    """Gives a result its ``repr`` and HTML from its ``summary``. Declare dataclasses with ``repr=False``."""

    __signature__: ClassVar[inspect.Signature | None]

    def __init_subclass__(cls) -> None:
        """Only optmi builds a class whose docstring explains no arguments, so ``help()`` opens with none."""
        super().__init_subclass__()
        cls.__signature__ = None if "Args:" in (cls.__doc__ or "") else inspect.Signature()

    def summary(self) -> Summary:
        """The result in words and tables."""
        raise NotImplementedError

    def save(self, path: Any) -> None:
        """Write the result as JSON, which ``optmi.load`` reads in this and every later release.

        The file has its tables, witnesses and notes, the options and the seed of each call behind it, and the versions
        of the libraries. It has neither the data nor the model's functions. An old file is replaced in one step.

        Args:
            path: The file, such as "result.json".

        Raises:
            InputError: If the file cannot be written.
        """
        storage.write(path, self._contents())

    def _contents(self) -> dict[str, Any]:
        attributes, column, picture = {}, None, None
        for name in dir(self):
            with contextlib.suppress(InputError):  # a part that this model does not have
                if name[0] != "_" and name not in _UNSAVED and not callable(value := getattr(self, name)):
                    attributes[name] = value.table if name == "solves" else value
        summary, intervals = self.summary(), self.conf_int() if hasattr(self, "conf_int") else None
        if intervals is not None:
            column = self._column(0.05)
        with contextlib.suppress(InputError):
            picture = self._picture()
        return {
            "kind": next(each.__name__ for each in type(self).__mro__ if hasattr(optmi, each.__name__)),
            **storage.provenance(),
            "seed": next((each["seed"] for each in [*self._calls.values()][::-1] if "seed" in each), None),
            "options": self._calls,
            "summary": (summary.heading, summary.parts),
            "intervals": intervals,
            "attributes": attributes,
            "column": column,
            "picture": picture,
        }

    def _column(self: Any, alpha: float) -> Column:
        """``alpha`` is for a result that has no level of its own."""
        facts = {"Method": getattr(self, "label", ""), "Confidence level": percent(self.alpha)}
        return Column(self.conf_int().assign(estimate=self.estimate), facts, self.notes)

    def _picture(self) -> Picture:
        """What a saved result draws."""
        if not hasattr(self, "conf_int"):
            raise InputError(f"A {type(self).__name__} has no picture to save.")
        table, facts, _ = self._column(0.05)
        return "intervals", {"tables": {f"{facts['Method']} {facts['Confidence level']}".strip(): table}}

    def _draw(self, ax: "Axes | None") -> "Axes":
        name, arguments = self._picture()
        return plots.PICTURES[name](**arguments, ax=ax)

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


def fixed(value: Any, digits: int, small: bool = False) -> str:
    """A number as a paper prints it: to so many decimals, or if it is ``small`` as a power of ten."""
    if not isinstance(value, float):
        return figure(value)
    if math.isnan(value):
        return ""
    return f"{value:.2e}" if small and value else f"{value:z.{digits}f}"


def tiny(values: Iterable[Any], digits: int) -> bool:
    """Whether so many decimals would show every finite number among these as zero."""
    return not any(round(each, digits) for each in values if isinstance(each, float) and math.isfinite(each))


def read_labels(labels: Any) -> dict[str, str]:
    """Check the option ``labels``."""
    if not isinstance(labels, Mapping | None):
        raise InputError(
            "labels must map each name to the text to print, as in {'educ': 'Years of schooling'}."
        )
    return {in_words(name): str(text) for name, text in (labels or {}).items()}


def in_words(label: Any) -> str:
    """A row's or a column's name."""
    if isinstance(label, tuple):
        return " ".join(map(in_words, label))
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def percent(alpha: float) -> str:
    """The confidence level ``1 - alpha``, as in "95%"."""
    return f"{100 * (1 - alpha):.6g}%"


def assignment(theta: dict[str, float]) -> str:
    """A theta in a sentence."""
    return ", ".join(f"{name} = {value:.6g}" for name, value in theta.items())


def _cells(table: pd.DataFrame) -> list[list[str]]:
    rows = [[in_words(row[0]), *map(figure, row[1:])] for row in table.itertuples(name=None)]
    corner = "" if table.index.name is None else str(table.index.name)
    return [[corner, *map(in_words, table.columns)], *rows]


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


def _latex_table(table: pd.DataFrame, digits: int, name: Callable[[str], str]) -> str:
    (head, *rows), values = _cells(table), list(table.itertuples(index=False, name=None))
    small = [tiny(column, digits) for column in zip(*values)]
    body = [
        [fixed(each, digits, alone or tiny(row, digits)) for each, alone in zip(row, small)] for row in values
    ]
    return latex.tabular([*map(name, head)], [name(row[0]) for row in rows], body, table.attrs.get("rule"))
