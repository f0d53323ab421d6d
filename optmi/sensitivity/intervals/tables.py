"""The results that hold many intervals: along the bound, along the frontier, and across sets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmi.inputs import checks
from optmi.results.summary import Column, Picture, Result, Summary, percent
from optmi.sensitivity.intervals import interval
from optmi.sensitivity.intervals.interval import RobustInterval
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class _Intervals(Result):
    _results: list[RobustInterval]
    _index: pd.Index
    solves: SolveLog

    @property
    def table(self) -> pd.DataFrame:
        """A row for each interval: ``estimate``, ``bias``, ``std_error``, ``lower`` and ``upper``."""
        return interval.table(self._results, self._index.copy())

    @property
    def weights(self) -> pd.DataFrame:
        """The sensitivity k behind each row, with a column for each moment."""
        model = self._results[0]._experiment
        rows = model.weights(np.array([each._z for each in self._results]))
        return pd.DataFrame(rows, self._index.copy(), model.index.copy())

    @property
    def notes(self) -> tuple[str, ...]:
        """Anything to be careful of."""
        return tuple(dict.fromkeys(note for each in self._results for note in each.notes))

    def conf_int(self) -> pd.DataFrame:
        """The columns ``lower`` and ``upper`` of the table."""
        return self.table[["lower", "upper"]]

    def __len__(self) -> int:
        return len(self._results)

    def _column(self, alpha: float) -> Column:
        return interval.column(list(self._results), self.table, self.notes)

    def _summary(self, subject: str) -> Summary:
        first, table = self._results[0], self.table.rename(columns=interval.HEADINGS)
        if table.index.dtype.kind == "f":
            table.index = table.index.map("{:.6g}".format)
        heading = f"{percent(first.alpha)} intervals for {first.target} {subject}"
        return Summary(heading, [table, *self.notes, self.solves.sentence()])


@dataclass(frozen=True, repr=False, eq=False)
class BoundCurve(_Intervals):
    """The optimal interval as the bound grows, from ``Sensitivity.curve``.

    The rows of ``table`` are labelled by the bound.

    Attributes:
        solves: Which solver ran how often, and each failure.
    """

    def summary(self) -> Summary:
        """The table of intervals, as text, HTML or LaTeX."""
        return self._summary(f"as the bound grows: {self._results[0].label}")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the interval, the estimate and its worst-case bias against the bound.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        return self._draw(ax)

    def _picture(self) -> Picture:
        first = self._results[0]
        return "curve", {"table": self.table, "level": percent(first.alpha), "target": first.target}


@dataclass(frozen=True, repr=False, eq=False)
class BiasVariancePath(_Intervals):
    """The estimators with the least variance for their worst-case bias, from efficient GMM to the least bias.

    It comes from ``Sensitivity.path``. From the homotopy, the rows of ``table`` are the knots, between which the
    weights are linear in the bias. Otherwise they are points along the frontier. ``at`` is exact anywhere.

    Attributes:
        solves: Which solver ran how often, and each failure.
    """

    _at: Callable[[float], RobustInterval]
    _shortest: Callable[[], RobustInterval]

    def at(self, bias: float) -> RobustInterval:
        """The estimator with the least variance for a limit on its bias: (10) of Armstrong and Kolesár (2019).

        Args:
            bias: The most that the worst-case bias may be, on the scale of the estimate.

        Returns:
            That estimator, with its two-sided interval.

        Raises:
            InputError: If no estimator has so little bias.
        """
        return self._at(checks.number("bias", bias, infinite=True))

    def summary(self) -> Summary:
        """The table of intervals, as text, HTML or LaTeX."""
        return self._summary("along the bias-variance frontier")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the standard error against the worst-case bias, with the shortest interval marked.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        return self._draw(ax)

    def _picture(self) -> Picture:
        knots, best = self.table, self._shortest()
        z, places = np.array([each._z for each in self._results]), np.arange(len(self))
        fine = np.linspace(0, len(self) - 1, 10 * len(self) - 9)
        squares = sum((np.interp(fine, places, column) ** 2 for column in z.T), np.ones_like(fine))
        line = {"bias": np.interp(fine, places, knots["bias"])}
        line["std_error"] = best.std_error * np.sqrt(squares / (1 + best._z @ best._z))
        return "frontier", {"line": pd.DataFrame(line), "knots": knots, "best": (best.bias, best.std_error)}


@dataclass(frozen=True, repr=False, eq=False)
class SetComparison(_Intervals):
    """The intervals under several sets, from ``Sensitivity.compare``.

    The rows of ``table`` carry the sets' labels, and ``comparison[label]`` is one row's ``RobustInterval``.

    Attributes:
        solves: Which solver ran how often, and each failure.
    """

    def __getitem__(self, label: Any) -> RobustInterval:
        """The full result for one row."""
        labels = self._index.tolist()
        if label not in labels:
            raise checks.unknown("set", label, labels)
        return self._results[labels.index(label)]

    def summary(self) -> Summary:
        """The table of intervals, as text, HTML or LaTeX."""
        return self._summary("under several sets")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a row for each set, with a thick band for the bias. A tuple label's later parts choose the colour.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        return self._draw(ax)

    def _picture(self) -> Picture:
        table, first = self.table, self._results[0]
        tables = {first._legend: table}
        if table.index.nlevels > 1:
            colours = [", ".join(map(str, label[1:])) for label in table.index]
            groups = table.set_axis(table.index.get_level_values(0)).groupby(np.array(colours), sort=False)
            tables = {str(name): group for name, group in groups}
        return "robust_intervals", {"tables": tables, "target": first.target}
