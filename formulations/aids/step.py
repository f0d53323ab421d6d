"""One step of a search: a paper's program to first order around a point, within a trust region.

    min over step of  largest + price excess + step' hessian step / 2
    subject to  each term <= largest,  each limit <= excess,  low <= step <= high

The terms are those whose largest is the program's objective, and the limits are its constraints. Their slopes take in
what the paper's display holds fixed, such as a simulated standard deviation. With the excess, no step is infeasible.
"""

from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import param


def step(size: int, terms: int, limits: int, curved: bool) -> Any:
    """The rows are the terms and then the limits. It is a QP if ``curved``, and otherwise an LP."""
    m = pyo.ConcreteModel("step")
    m.axes, m.rows = pyo.RangeSet(0, size - 1), pyo.RangeSet(0, terms + limits - 1)
    m.level, m.slope, m.low, m.high = param(m.rows), param(m.rows, m.axes), param(m.axes), param(m.axes)
    m.hessian, m.price, m.least_excess = param(m.axes, m.axes), param(), param()
    m.step = pyo.Var(m.axes, bounds=lambda m, a: (m.low[a], m.high[a]), initialize=0)
    m.largest, m.excess = pyo.Var(initialize=0), pyo.Var(bounds=(m.least_excess, None), initialize=0)

    def below(m: Any, row: int) -> Any:
        moved = m.level[row] + sum(m.slope[row, a] * m.step[a] for a in m.axes)
        return moved <= (m.largest if row < terms else m.excess)

    m.below = pyo.Constraint(m.rows, rule=below)
    bend = sum(m.hessian[a, b] * m.step[a] * m.step[b] for a in m.axes for b in m.axes) / 2 if curved else 0
    m.objective = pyo.Objective(expr=m.largest + m.price * m.excess + bend)
    return m
