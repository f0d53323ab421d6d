"""Rows that may be broken at a price, and rows that may be switched off."""

from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import param

PRICE = 30.0  # in standard errors for each one broken: far above what breaking a row gains, yet well scaled


def elastic(m: Any, rows: list[Any], price: Any = PRICE) -> Any:
    """Let ``rows`` be broken by the Var ``excess``, at a price that makes it zero whenever they can be met.

    So no solve is infeasible, and a positive excess shows that the paper's program is.
    """
    m.excess = pyo.Var(bounds=(0, None), initialize=0, doc="by how much the paper's rows are broken")
    for row in (row for each in rows for row in each.values()):
        left, right = row.expr.args
        row.set_value(left - m.excess <= right)
    m.objective.set_value(
        m.objective.expr + (price if m.objective.is_minimizing() else -1 * price) * m.excess
    )
    return m


def switchable(m: Any, rows: Any) -> Any:
    """Add the Param ``idle``, which is infinite for those of ``rows`` that cannot bind. Solvers skip them."""
    m.idle = param(rows.index_set(), doc="infinite for a row that cannot bind")
    for index, row in rows.items():
        left, right = row.expr.args
        row.set_value(left - right <= m.idle[index])
    return m
