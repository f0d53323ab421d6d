"""The optimal plan behind a statistic."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.named import Named
from optmi.results import plots
from optmi.results.summary import Result, Summary, assignment, figure
from optmi.solvers.log import SolveLog
from optmi.transport.declaration.observations import Group, Observations
from optmi.transport.solving.algorithms import Plan
from optmi.transport.solving.blocks import Block

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class TransportPlan(Result):
    """How the model's predictions are matched with the observations at least cost.

    It comes from ``IncompleteFit.plan``, and solves (2.4) of Li and Henry (2026).

    Attributes:
        theta: The value of the parameters.
        statistic: The plan's total cost, which is the test statistic.
        notes: Anything to be careful of.
        counts: The rows that were left out, by the reason.
        solves: Which solver ran how often, and each failure.
    """

    theta: Named[float]
    statistic: float
    notes: tuple[str, ...]
    counts: Named[int]
    solves: SolveLog
    _table: pd.DataFrame
    _places: Array  # of each arc's sink and source, in the order of the groups and the covariates

    @property
    def table(self) -> pd.DataFrame:
        """A line for each match, with its ``mass`` and its ``cost`` for a unit of mass.

        ``row`` is the observation, and ``source`` the row whose covariates and prediction explain it. Where equal
        rows were merged, the first stands for all.
        """
        return self._table.copy()

    def summary(self) -> Summary:
        """The statistic, and the matches that add most to it."""
        added = self._table["mass"] * self._table["cost"]
        worst = self._table.assign(share=added / (self.statistic or 1.0)).loc[added.nlargest(5).index]
        worst["source"] = [" ".join(map(str, s)) if isinstance(s, tuple) else str(s) for s in worst["source"]]
        at = f" at {assignment(self.theta)}" if self.theta else ""
        lead = f"The statistic{at} is {figure(self.statistic)}. These matches add most to it."
        return Summary("Transport plan", [lead, worst.set_index("row"), *self.notes, self.solves.sentence()])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a dot for each match, sized by its mass and coloured by its cost.

        Both sides are sorted by group and covariates, so a row that its own covariates explain is on the diagonal.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        ax = plots.axes(ax, (5.6, 4.6))
        mass, order = self._table["mass"].to_numpy(), np.argsort(self._table["cost"].to_numpy())
        sizes = 4 + min(120, 3000 / len(mass)) * mass / mass.max()
        across, up = self._places[:, order]
        ax.plot([0, 1], [0, 1], color="0.85", zorder=0)
        dots = ax.scatter(across, up, s=sizes[order], c=self._table["cost"].to_numpy()[order], vmin=0)
        ax.figure.colorbar(dots, ax=ax, label="Cost")
        ax.set(
            xlabel="Share of observations, sorted by covariates",
            ylabel="Share of predictions, sorted by covariates",
        )
        return ax


def matches(
    sample: Observations, blocks: Sequence[Block], plans: Sequence[Plan]
) -> tuple[pd.DataFrame, Array]:
    """The table of the groups' plans, and where each match lies in the plot."""
    tables, places, start = [], [], 0.0
    for group, block, plan in zip(sample.groups, blocks, plans):
        rows = [sample.labels[row] for row in block.sink_rows[plan.sinks]]
        sources = [sample.labels[row] for row in block.source_rows[plan.sources]]
        cost = block.cost[0, plan.sources, plan.sinks]
        tables.append(pd.DataFrame({"row": rows, "source": sources, "mass": plan.mass, "cost": cost}))
        across = _middles(group, block.sink_rows, block.demand, start)[plan.sinks]
        up = _middles(group, block.source_rows, block.supply, start)[plan.sources]
        places.append(np.array([across, up]))
        start += block.demand.sum()
    return pd.concat(tables, ignore_index=True), np.hstack(places)


def _middles(group: Group, rows: Rows, mass: Array, start: float) -> Array:
    """The middle of each mass, when they are laid end to end from ``start`` in the order of the covariates."""
    order = np.argsort(group.cell[np.searchsorted(group.rows, rows)], kind="stable")
    middles = start + np.cumsum(mass[order]) - mass[order] / 2
    return middles[np.argsort(order)]
