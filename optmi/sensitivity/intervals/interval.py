"""One estimator with the interval that allows for its bias: equations (6), (7) and (43)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from optmi.inputs.checks import Array
from optmi.results.summary import Column, Picture, Result, Summary, figure, percent
from optmi.sensitivity.experiment import Experiment
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = ["estimate", "bias", "std_error", "lower", "upper"]
HEADINGS = {"std_error": "std. error"}  # as the summaries of GMM have it


@dataclass(frozen=True, repr=False, eq=False)
class RobustInterval(Result):
    """An estimate, and an interval that is valid for every misspecification in a set.

    It comes from ``Sensitivity.optimal`` or ``Sensitivity.evaluate``. The interval is equation (6) of Armstrong and
    Kolesár (2019), or (7) if it is one-sided.

    Attributes:
        estimate: The one-step estimate ``h + k'g``, plus ``offset``.
        bias: Its largest absolute bias over the set.
        std_error: Its standard error.
        interval: The lower and the upper end. One is infinite for a one-sided interval.
        critical_value: The distance from the estimate to a finite end, in standard errors.
        bias_range: The least and the largest bias of ``h + k'g``. They differ in size over an asymmetric set.
        offset: What is added to centre that range on zero. It is zero over a symmetric set.
        alpha: One less the coverage.
        label: Which estimator this is.
        target: The name of what is estimated.
        notes: Anything to be careful of.
        solves: Which solver ran how often, and each failure.
    """

    estimate: float
    bias: float
    std_error: float
    interval: tuple[float, float]
    critical_value: float
    bias_range: tuple[float, float]
    offset: float
    alpha: float
    label: str
    target: str
    notes: tuple[str, ...]
    solves: SolveLog
    _experiment: Experiment
    _z: Array

    @property
    def weights(self) -> pd.Series:
        """The sensitivity k: the change in the estimate for a unit change in each moment."""
        return pd.Series(self._experiment.weights(self._z), self._experiment.index.copy(), name="weight")

    @property
    def weight_matrix(self) -> pd.DataFrame:
        """A positive definite GMM weight matrix whose estimator has this sensitivity (Remark 2.1)."""
        index = self._experiment.index
        return pd.DataFrame(self._experiment.weight_matrix(self._z), index.copy(), index.copy())

    def conf_int(self) -> pd.DataFrame:
        """The interval as a row with the columns ``lower`` and ``upper``."""
        return self._table()[["lower", "upper"]]

    def summary(self) -> Summary:
        """The estimate, its bias and standard error, and the interval, as text, HTML or LaTeX."""
        least, largest = map(figure, self.bias_range)
        centred = f"The bias of the linear estimate lies between {least} and {largest}. "
        centred += f"The estimate includes {figure(self.offset)} to centre it."
        notes = (centred, *self.notes) if self.offset else self.notes
        heading = f"{percent(self.alpha)} interval under misspecification: {self.label}"
        return Summary(heading, [self._table().rename(columns=HEADINGS), *notes, self.solves.sentence()])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the interval, with a thick band for the worst-case bias.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        return self._draw(ax)

    def _column(self, alpha: float) -> Column:
        return column([self], self._table(), self.notes)

    def _picture(self) -> Picture:
        return "robust_intervals", {"tables": {self._legend: self._table()}, "target": self.target}

    @property
    def _legend(self) -> str:
        return f"{percent(self.alpha)} interval ({self.label})"

    def _table(self) -> pd.DataFrame:
        return table([self], pd.Index([self.target]))


def column(results: list[RobustInterval], rows: pd.DataFrame, notes: tuple[str, ...]) -> Column:
    """What ``optmi.table`` shows of some results' rows."""
    method = ", ".join(["Bias-aware", *dict.fromkeys(each.label for each in results)])
    facts = {"Method": method, "Confidence level": percent(results[0].alpha)}
    return Column(rows[["estimate", "lower", "upper"]], facts, notes)


def table(results: list[RobustInterval], index: pd.Index) -> pd.DataFrame:
    """A row for each result."""
    rows = [(each.estimate, each.bias, each.std_error, *each.interval) for each in results]
    return pd.DataFrame(rows, index, COLUMNS)
