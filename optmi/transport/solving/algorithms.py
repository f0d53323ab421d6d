"""The special-purpose solvers of the transport problem (2.4)."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from optmi.errors import SolverError
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.transport.solving.blocks import RANGE, Block

DUST = 1e-14  # of the whole mass: what rounding leaves on an arc
_OPTIMAL = 1  # POT's code for it


class Plan(NamedTuple):
    """An optimal plan, as the arcs that carry mass."""

    value: float
    sources: Rows
    sinks: Rows
    mass: Array

    @classmethod
    def along(cls, cost: Array, sources: Rows, sinks: Rows, mass: Array) -> "Plan":
        return cls(float(cost[sources, sinks] @ mass), sources, sinks, mass)


def assignment(supply: Array, demand: Array, cost: Array) -> Plan:
    """SciPy's shortest augmenting paths, for equal masses."""
    if fastest(supply, demand) != "assignment":
        raise SolverError(
            "'assignment' needs equal masses, and this model merges equal rows or has exact masses. "
            "Use solver='network-simplex', 'highs' or 'auto'."
        )
    # Taking a constant off a row or a column keeps the optimum, and gives SciPy shorter paths to search.
    reduced = cost - cost.min(axis=1, keepdims=True)
    reduced -= reduced.min(axis=0)
    sources, sinks = linear_sum_assignment(reduced)
    return Plan.along(cost, sources, sinks, supply)


def network_simplex(supply: Array, demand: Array, cost: Array) -> Plan:
    """POT's network simplex, for any masses.

    It resolves costs only to a share of the largest. So costs far above a plan's mean are capped and it runs again.
    That is exact if the new plan leaves those arcs empty.
    """
    plan = _emd(supply, demand, cost)
    largest, total = cost.max(), supply.sum()
    while 0 < (ceiling := RANGE * plan.value / total) < largest / 10:
        _, sources, sinks, mass = _emd(supply, demand, np.minimum(cost, ceiling))
        cheap = cost[sources, sinks] <= ceiling
        if mass[~cheap].sum() > DUST * total:
            break
        plan, largest = Plan.along(cost, sources[cheap], sinks[cheap], mass[cheap]), ceiling
    return plan


def _emd(supply: Array, demand: Array, cost: Array) -> Plan:
    from ot.lp import emd_wrap  # ot.emd takes ten times as long as the solve itself, on a small problem

    # POT's tolerances are absolute, so it sees costs and masses near 1.
    unit, total = float(cost.max()) or 1.0, supply.sum()
    scaled = supply / total, demand / demand.sum(), np.divide(cost, unit, order="C")
    plan, *_, status = emd_wrap.emd_c(*scaled, 10**9, 1)
    if status != _OPTIMAL:
        raise ArithmeticError(f"the network simplex ended with the status {status}")
    sources, sinks = np.nonzero(plan > DUST)
    return Plan.along(cost, sources, sinks, plan[sources, sinks] * total)


ALGORITHMS = {"assignment": assignment, "network-simplex": network_simplex}


def fastest(supply: Array, demand: Array) -> str:
    """What ``auto`` picks."""
    equal = len(supply) == len(demand) and (supply == supply[0]).all() and (demand == supply[0]).all()
    return "assignment" if equal else "network-simplex"


def dearest_plan(block: Block) -> Plan:
    """The best plan if each arc costs its dearest option. No selection of outcomes has a higher value."""
    return ALGORITHMS[fastest(block.supply, block.demand)](block.supply, block.demand, block.cost.max(axis=0))
