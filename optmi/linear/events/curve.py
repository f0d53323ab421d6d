"""An event study's interval as the bound grows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from optmi.results.summary import Column, Picture, Result, Summary
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BOUNDED = {"relative-magnitudes": "the relative magnitude", "smoothness": "the change of slope"}
_HEADINGS = {"from_bound": "from the bound", "from_noise": "from noise", "bound_rejected": "bound rejected"}


@dataclass(frozen=True, repr=False, eq=False)
class EventStudyCurve(Result):
    """The interval at each of several bounds, from ``EventStudy.curve``.

    Attributes:
        label: The method and the level.
        target: The name of what is estimated.
        restriction: The restriction whose bound varies.
        usual: The usual interval, which assumes parallel trends.
        notes: Anything to be careful of.
        solves: Which solver ran how often, and each failure.
    """

    label: str
    target: str
    restriction: str
    usual: tuple[float, float]
    notes: tuple[str, ...]
    solves: SolveLog
    _table: pd.DataFrame
    _null: float
    _breakdown: Callable[[], float]

    @cached_property
    def breakdown(self) -> float:
        """The least bound whose interval holds the curve's ``null``. It is computed when it is first read."""
        return self._breakdown()

    @property
    def table(self) -> pd.DataFrame:
        """A row for each bound.

        ``lower`` and ``upper`` are the interval. ``from_bound`` is the width that it would have with no noise, and
        ``from_noise`` the rest. ``bound_rejected`` is whether the earlier periods reject the restriction.
        """
        return self._table.copy()

    def conf_int(self) -> pd.DataFrame:
        """The columns ``lower`` and ``upper`` of the table."""
        return self.table[["lower", "upper"]]

    def __len__(self) -> int:
        return len(self._table)

    def summary(self) -> Summary:
        """The table of intervals beside the usual one, as text, HTML or LaTeX."""
        table = self.table
        rejected = table.pop("bound_rejected")
        if rejected.any():
            table["bound_rejected"] = np.where(rejected, "yes", "")
        table.index = table.index.map("{:.6g}".format)
        heading = f"{self.label} intervals for {self.target}, by the {self.restriction} bound"
        return Summary(heading, [table.rename(columns=_HEADINGS), *self.notes, self.solves.sentence()])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the interval at each bound, with the usual interval on their left.

        A dotted line marks the breakdown bound. An interval whose bound the earlier periods reject is dashed.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        return self._draw(ax)

    def _column(self, alpha: float) -> Column:
        method, _, level = self.label.rpartition(" ")
        facts = {"Method": method, "Confidence level": level}
        marks = {"upper mark": np.where(self._table["bound_rejected"], "§", "")}
        return Column(self.conf_int().assign(**marks), facts, self.notes)

    def _picture(self) -> Picture:
        table = self._table
        reached = ((table["lower"] <= self._null) & (self._null <= table["upper"])).any()
        return "by_bound", {
            "table": table,
            "usual": self.usual,
            "null": self._null,
            "breakdown": self.breakdown if reached else np.inf,
            "label": self.label,
            "titles": (f"Bound on {_BOUNDED[self.restriction]}", self.target),
        }
