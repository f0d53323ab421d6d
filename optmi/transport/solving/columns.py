"""The relaxation of appendix C by column generation, with a bound from each side after every round.

The relaxation's dual is ``min over plans of sum_j max_k sum_i plan[i, j] cost[k, i, j]``. On a subset of the
arcs its value is an upper bound, and the transport problem at its multipliers ``select`` is a lower bound.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray

from optmi.inputs.checks import Array
from optmi.solvers.backends.highs import OPTIONS, run
from optmi.transport.solving.algorithms import ALGORITHMS, Plan, dearest_plan, fastest
from optmi.transport.solving.blocks import Block

GAP = 1e-9  # relative: bounds this near are equal, and a smaller reduced cost is rounding
STALLED = 1e-6  # relative: with no arc left to add, a larger gap is a failure
ENTERING = 3  # arcs for each source and each sink in a round
_PRIMAL_SIMPLEX = 4  # HiGHS's code for it


class Round(NamedTuple):
    """The bounds so far, and the multipliers, which solve the relaxation once the bounds are equal."""

    lower: float
    upper: float
    a: Array
    b: Array
    select: Array


def mixed(cost: Array, select: Array) -> Array:
    """The cost matrix when sink j gives option k the weight ``select[k, j]``."""
    return np.einsum("kij,kj->ij", cost, select)


def rounds(block: Block, plans: Sequence[Plan] = ()) -> Iterator[Round]:
    """Ever closer bounds on the relaxation, starting from the arcs of ``plans``. The last pair is equal.

    The first plan is the best one for each arc's dearest option.
    """
    transport = ALGORITHMS[fastest(block.supply, block.demand)]
    plans = plans or [dearest_plan(block)]
    block = block.capped(plans[0].value)
    # HiGHS's tolerances are absolute, so a typical sink has mass 1 and a typical arc in use has cost 1.
    weight = float(block.demand.mean())
    unit = plans[0].value / block.demand.sum() or float(block.cost.max()) or 1.0
    master = _Master(block, weight, unit)
    present = np.zeros(block.cost.shape[1:], dtype=bool)
    entering = present.copy()
    for plan in plans:
        entering[plan.sources, plan.sinks] = True
    lower = 0.0
    while True:
        present |= entering
        upper, a, b, select = master.solve(entering)
        cost = mixed(block.cost, select)
        plan = transport(block.supply, block.demand, cost)
        lower = max(lower, plan.value)
        cost -= a[:, None]
        cost -= b
        entering = _cheapest(cost) & (cost < -GAP * unit)
        if not (entering & ~present).any() and upper - lower > STALLED * upper + GAP * unit * weight:
            entering = cost < -GAP * unit
            if not (entering & ~present).any():
                raise ArithmeticError(f"no arc is left to add, with the bounds {lower:g} and {upper:g}")
        if not (entering & ~present).any():
            yield Round(upper, upper, a, b, select)
            return
        yield Round(min(lower, upper), upper, a, b, select)
        entering[plan.sources, plan.sinks] = True
        entering &= ~present


def _cheapest(reduced: Array) -> NDArray[np.bool_]:
    """The few arcs of least reduced cost at each source and at each sink."""
    if min(reduced.shape) <= ENTERING:
        return np.ones(reduced.shape, dtype=bool)
    by_sink = np.partition(reduced, ENTERING - 1, axis=0)[ENTERING - 1]
    by_source = np.partition(reduced, ENTERING - 1, axis=1)[:, [ENTERING - 1]]
    return (reduced <= by_sink) | (reduced <= by_source)


class _Master:
    """The dual on the arcs so far. A sink pays for option 0, plus the most that another option adds."""

    def __init__(self, block: Block, weight: float, unit: float) -> None:
        self._block, self._weight, self._unit = block, weight, unit
        self._others = block.offered[1:] > 0
        masses = np.concatenate([block.supply, block.demand]) / weight
        extra = int(self._others.sum())
        self._row = np.full(self._others.shape, -1)
        self._row[self._others] = len(masses) + np.arange(extra)
        self._highs: Any = highspy.Highs()
        for name, value in (OPTIONS | {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}).items():
            self._highs.setOptionValue(name, value)
        bounds = np.append(masses, np.zeros(extra)), np.append(masses, np.full(extra, np.inf))
        self._highs.addRows(len(masses) + extra, *bounds, 0, [], [], [])
        rows = self._row.T[block.choices > 1]
        self._add(np.ones(len(rows)), rows, np.ones(rows.shape))

    def solve(self, entering: NDArray[np.bool_]) -> tuple[float, Array, Array, Array]:
        highs, (sources, sinks) = self._highs, entering.shape
        i, j = np.nonzero(entering)
        cost = self._block.cost[:, i, j] / self._unit
        rows = np.column_stack([i, sources + j, self._row[:, j].T])
        self._add(cost[0], rows, np.column_stack([np.ones((len(i), 2)), (cost[0] - cost[1:]).T]))
        run(highs)
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise ArithmeticError(f"HiGHS ended with {highs.getModelStatus().name[1:]}")
        highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)  # new columns keep the basis feasible
        duals = np.array(highs.getSolution().row_dual)
        select = np.zeros((len(self._others) + 1, sinks))
        select[1:][self._others] = np.maximum(duals[sources + sinks :], 0)
        select[0] = np.maximum(1 - select.sum(axis=0), 0)
        value = max(highs.getObjectiveValue(), 0.0) * self._weight * self._unit
        a, b = np.split(duals[: sources + sinks] * self._unit, [sources])
        return value, a - a[0], b + a[0], select / select.sum(axis=0)

    def _add(self, cost: Array, rows: Any, entries: Array) -> None:
        """Non-negative columns, each with its entries in ``rows``. A row of -1 is padding."""
        kept = (rows >= 0) & (entries != 0)
        starts = np.cumsum(kept.sum(axis=1)) - kept.sum(axis=1)
        bounds = np.zeros(len(cost)), np.full(len(cost), np.inf)
        added = self._highs.addCols(len(cost), cost, *bounds, kept.sum(), starts, rows[kept], entries[kept])
        if added == highspy.HighsStatus.kError:
            raise ArithmeticError("HiGHS refused the costs")
