"""Two statistics for the null that E[y] + X delta <= 0 for some delta, when y has the variance R R'.

Andrews, Roth and Pakes (2023) take the least e with y + X delta <= e sd. Its dual is ``profiled_max``:

    eta = max  weight'y   subject to   weight >= 0,   weight'X = 0,   weight'sd = 1

Cox and Shi (2023) take the distance to the null, ``profiled_qlr``, in which no matrix is inverted:

    T = min  residual'residual   subject to   mean = y - R residual,   mean + X delta <= 0
"""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import param
from optmi.formulations.whitened import Array, combination


def profiled_max(rows: Sequence[str], nuisance: Sequence[str], X: Array) -> Any:
    """The largest t value that no delta can remove. Its solution is the vertex that the tests condition on."""
    m = _inequalities("profiled-max", rows, nuisance)
    m.sd = param(m.rows, value=1.0, doc="each row's standard deviation")
    m.weight = pyo.Var(m.rows, bounds=(0, None), initialize=0)
    columns = dict(zip(nuisance, X.T))
    m.free_of_delta = pyo.Constraint(m.nuisance, rule=lambda m, i: combination(columns[i], m.weight) == 0)
    m.studentized = pyo.Constraint(expr=pyo.quicksum(m.sd[j] * m.weight[j] for j in m.rows) == 1)
    m.eta = pyo.Objective(expr=pyo.quicksum(m.y[j] * m.weight[j] for j in m.rows), sense=pyo.maximize)
    return m


def profiled_qlr(rows: Sequence[str], nuisance: Sequence[str], X: Array, R: Array) -> Any:
    """The squared distance from y to the nearest mean that some delta allows, in the metric of y's variance."""
    m = _inequalities("profiled-qlr", rows, nuisance)
    m.axes = pyo.Set(initialize=range(R.shape[1]))
    m.residual = pyo.Var(m.axes, initialize=0)
    m.mean = pyo.Var(m.rows, initialize=0)
    m.delta = pyo.Var(m.nuisance, initialize=0)
    roots, slopes = dict(zip(rows, R)), dict(zip(rows, X))
    m.noise = pyo.Constraint(
        m.rows, rule=lambda m, j: m.mean[j] + combination(roots[j], m.residual) == m.y[j]
    )
    m.null = pyo.Constraint(m.rows, rule=lambda m, j: m.mean[j] + combination(slopes[j], m.delta) <= 0)
    m.distance = pyo.Objective(expr=pyo.quicksum(m.residual[i] ** 2 for i in m.axes))
    return m


def _inequalities(name: str, rows: Sequence[str], nuisance: Sequence[str]) -> Any:
    m = pyo.ConcreteModel(name)
    m.rows = pyo.Set(initialize=list(rows))
    m.nuisance = pyo.Set(initialize=list(nuisance))
    m.y = param(m.rows, doc="target * value - estimates, which is positive where a row is violated")
    return m
