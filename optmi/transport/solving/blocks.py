"""One group's transport problem as arrays, which is all that the solvers see of a model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.limits import MAX_CELLS

RANGE = 1e5  # the largest cost that a solver sees, over the mean cost of a plan


@dataclass(frozen=True, eq=False)
class Block:
    """Sources and sinks, with equal ones merged. Over all groups, each side's masses sum to 1.

    Attributes:
        supply: Each source's mass.
        demand: Each sink's mass.
        cost: By option, source and sink. A sink with fewer options than the others repeats its first.
        choices: How many options each sink has.
        source_rows: The first row of the data behind each source.
        sink_rows: The same for each sink.
        grain: The mass of one row, if every mass is a whole number of rows, and otherwise 0.
    """

    supply: Array
    demand: Array
    cost: Array
    choices: Rows
    source_rows: Rows
    sink_rows: Rows
    grain: float = 0.0

    @classmethod
    def of_rows(cls, rows: Rows, n: int, cost: Array, choices: Rows | None = None) -> "Block":
        """One source and one sink for each row, as in (2.4). By default each sink has every option."""
        mass = np.full(len(rows), 1 / n)
        choices = np.full(len(rows), len(cost)) if choices is None else choices
        return cls(mass, mass, cost, choices, rows, rows, 1 / n)

    def with_demand(self, demand: Array) -> "Block":
        """The same sources, and the sinks that have some of these masses."""
        kept = demand.nonzero()[0]
        choices, rows = self.choices[kept], (self.source_rows, self.sink_rows[kept])
        cost = self.cost[: choices.max()].take(kept, axis=2)
        return Block(self.supply, demand[kept], cost, choices, *rows, self.grain)

    def capped(self, value: float) -> "Block":
        """The same problem without costs so large that they drown the rest. ``value`` is what some plan costs at most.

        An optimal plan moves whole rows, so it uses no arc on which one row costs more than ``value``. Lowering such a
        cost to any other such cost changes no optimum, under any selection of outcomes.
        """
        if not self.grain or not self.cost.any():
            return self
        mean = value / self.demand.sum() or self.cost[self.cost > 0].min()
        ceiling = max(RANGE * mean, 2 * value / self.grain)
        dear = self.cost.min(axis=0) > ceiling
        return replace(self, cost=np.where(dear, ceiling, self.cost)) if dear.any() else self

    @property
    def offered(self) -> Array:
        """1 where an option is a sink's own, and 0 where it is padding."""
        return (np.arange(len(self.cost))[:, None] < self.choices).astype(float)


class Costs(Protocol):
    """A model at one theta."""

    def unexplained(self) -> int | None:
        """The first row that no latent can produce at this theta. The statistic is then infinite."""

    def observed(self) -> list[Block]:
        """The problem whose value is the statistic."""

    def simulated(self, draws: Sequence[int]) -> Iterator[list[Block]]:
        """For each draw, the problem (2.11) whose worst case is its critical statistic."""


def affordable(options: int, sources: int, sinks: int) -> None:
    """Refuse a cost array before it is allocated."""
    if options * sources * sinks > MAX_CELLS:
        raise InputError(
            f"One group's transport problem has {sources:,} sources, {sinks:,} sinks and {options} outcomes to "
            f"select from, past the limit of {MAX_CELLS:,} costs. Split the rows with groups=, or coarsen the "
            "covariates so that equal rows merge."
        )
