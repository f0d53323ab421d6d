"""The quasi-likelihood ratio statistic, (2.4) of Andrews and Jia (2008)."""

from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import param
from optmi.inequalities.statistics.mmm import MMM


class QLR(MMM):
    """The squared distance from the t values to the null, in the metric of their correlations.

    With no correlation it is MMM. ``program.QLRProgram`` gives its value for any other matrix.
    """

    name = "qlr"
    correlated = whitened = True
    sums_squares = False

    def rows(self, m: Any, inequalities: list[Any], equalities: list[Any]) -> list[Any]:
        """It is the least |y|^2 with t - root y >= 0, where root root' is the correlation matrix."""
        t = inequalities + equalities
        m.columns = pyo.RangeSet(0, len(t) - 1)
        m.root = param(m.columns, m.columns, doc="lower triangular")
        m.y = pyo.Var(m.columns, initialize=0)

        def slack(m: Any, j: int) -> Any:
            rest = t[j] - sum(m.root[j, a] * m.y[a] for a in range(j + 1))
            return rest >= 0 if j < len(inequalities) else rest == 0

        m.slack = pyo.Constraint(m.columns, rule=slack)
        return [sum(y**2 for y in m.y.values())]
