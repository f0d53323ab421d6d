"""Simulated standard deviations have no expression in theta. A search follows them by their tangents in t."""

from collections.abc import Callable, Mapping
from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import param

FACTORS = 4  # of their derivative in t. The whole of it would take longer to evaluate than the moments do


def add_drift(m: Any, t: Mapping[str, Any], limited: Callable[[Any], Any] = lambda x: x) -> None:
    """Add ``drift[j]``: a matrix of low rank, ``effect`` times ``cause``, times t. Each factor may be ``limited``."""
    m.factors = pyo.RangeSet(0, FACTORS - 1)
    m.cause, m.effect = param(m.factors, m.moments), param(m.moments, m.factors)
    m.factor = pyo.Expression(
        m.factors, rule=lambda m, r: limited(sum(m.cause[r, j] * t[j] for j in m.moments))
    )
    m.drift = pyo.Expression(
        m.moments, rule=lambda m, j: sum(m.effect[j, r] * m.factor[r] for r in m.factors)
    )


def moving_allowances(m: Any) -> Any:
    """Let each allowance of an A* problem move with its own t, with the branch's, and by a drift with the others.

    An allowance grows as noisier moments come near to being the worst. A solve that is blind to that stops short.
    """
    m.allowance_slope, m.allowance_cross = param(m.moments), param(m.moments)
    m.margin = param(doc="keeps the solution inside the rows on j1")
    add_drift(m, m.t)
    for j, allowance in m.allowance.items():
        moves = m.allowance_slope[j] * m.t[j] + m.allowance_cross[j] * m.branch_t + m.drift[j]
        allowance.set_value(allowance.expr + moves)
    m.branch_allowance.set_value(m.branch_allowance.expr - m.margin)
    return m


def moving_widths(m: Any) -> Any:
    """Let kappa sd2, in each ``c`` of ``spur1``, move with its own t."""
    m.c_slope = param(m.moments)
    for j, c in m.c.items():
        c.set_value(c.expr + m.c_slope[j] * m.t[j])
    return m
