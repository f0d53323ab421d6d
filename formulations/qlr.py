"""The quasi-likelihood ratio statistic, (2.4) of Andrews and Jia (2008).

QLR = min over slack of (t - slack)' inverse(correlation) (t - slack),

with a slack of at least 0 for an inequality and of 0 for an equality. Given root root' = correlation, write
t - slack = root residual. The objective is then a sum of squares, and no matrix is inverted.
"""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import param


def qlr(inequalities: Sequence[str], equalities: Sequence[str]) -> Any:
    """The squared distance from the t values to the null, in the metric of their correlations."""
    names = [*inequalities, *equalities]
    m = pyo.ConcreteModel("qlr")
    m.moments = pyo.Set(initialize=names)
    m.inequalities = pyo.Set(initialize=list(inequalities))
    m.equalities = pyo.Set(initialize=list(equalities))
    m.triangle = pyo.Set(dimen=2, initialize=[(j, i) for at, j in enumerate(names) for i in names[: at + 1]])
    m.t = param(m.moments, doc="root n times the mean over the standard deviation; inf drops an inequality")
    m.root = param(m.triangle, doc="the lower Cholesky factor of the correlation matrix")
    m.residual = pyo.Var(m.moments, initialize=0)

    def t_less_slack(j: str) -> Any:
        return pyo.quicksum(m.root[j, i] * m.residual[i] for i in names[: names.index(j) + 1])

    m.slack = pyo.Constraint(m.inequalities, rule=lambda m, j: t_less_slack(j) <= m.t[j])
    m.no_slack = pyo.Constraint(m.equalities, rule=lambda m, j: t_less_slack(j) == m.t[j])
    m.objective = pyo.Objective(expr=pyo.quicksum(m.residual[j] ** 2 for j in m.moments))
    return m
