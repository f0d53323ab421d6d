"""An event study's interval as the bound grows."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmi.linear.answers import bracket
from optmi.results import plots
from optmi.results.summary import Result, Summary
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_OFFSET = 0.12  # of the bounds' range: how far to their left the usual interval stands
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

    @property
    def table(self) -> pd.DataFrame:
        """A row for each bound.

        ``lower`` and ``upper`` are the interval. ``from_bound`` is the width that it would have with no noise, and
        ``from_noise`` the rest. ``bound_rejected`` is whether the earlier periods reject a smoothness bound.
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
        usual = f"Under parallel trends the usual interval is {bracket(self.usual)}."
        heading = f"{self.label} intervals for {self.target}, by the {self.restriction} bound"
        return Summary(heading, [table.rename(columns=_HEADINGS), usual, *self.notes, self.solves.sentence()])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the interval at each bound, with the usual interval on their left.

        An interval whose bound the earlier periods reject is dashed.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        ax, table = plots.axes(ax), self._table
        bounds, rejected = table.index.to_numpy(), table["bound_rejected"].to_numpy()
        left = bounds.min() - _USUAL_OFFSET * (np.ptp(bounds) or bounds.max() or 1.0)
        groups: list[tuple[pd.DataFrame, str, Any, str]] = [
            (pd.DataFrame([self.usual], [left], ["lower", "upper"]), "C1", "solid", "usual"),
            (table[~rejected], "C0", "solid", self.label),
            (table[rejected], "C0", "dashed", "bound rejected"),
        ]
        for rows, colour, style, label in groups:
            if len(rows):
                ax.vlines(rows.index, rows["lower"], rows["upper"], colour, style, label=label, linewidth=2)
                ax.plot(rows.index, rows[["lower", "upper"]], "_", color=colour, markersize=8)
        ax.axhline(0, color="0.5", linewidth=0.8)
        ticks = [tick for tick in ax.get_xticks() if (3 * bounds.min() + left) / 4 < tick <= ax.get_xlim()[1]]
        ax.set_xticks([left, *ticks], ["usual", *(f"{tick:.6g}" for tick in ticks)])
        ax.set(xlabel=f"{self.restriction} bound", ylabel=plots.plain(self.target))
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
        return ax
