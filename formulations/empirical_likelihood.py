"""The probabilities that the Brown-Newey bootstrap draws with: Lee (2013), section 3."""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo


def empirical_likelihood(count: int, moments: Sequence[str]) -> Any:
    """min -sum_i log(N p_i) subject to sum_i p_i = 1 and sum_i p_i g(X_i, theta_hat) = 0.

    The variables are the masses N p_i, which are near 1 whatever N is.

    Args:
        count: The number N of rows, or of clusters.
        moments: The moments' names.
    """
    m = pyo.ConcreteModel("empirical-likelihood")
    m.units = pyo.RangeSet(0, count - 1)
    m.moments = pyo.Set(initialize=list(moments))

    m.g = pyo.Param(
        m.moments, m.units, mutable=True, initialize=1.0, doc="each moment at the estimate, scaled"
    )

    m.mass = pyo.Var(m.units, bounds=(0, None), initialize=1.0, doc="N times the probability")

    m.total = pyo.Constraint(expr=sum(m.mass[i] for i in m.units) == count)
    m.balance = pyo.Constraint(m.moments, rule=lambda m, j: sum(m.g[j, i] * m.mass[i] for i in m.units) == 0)
    m.discrepancy = pyo.Objective(expr=-sum(pyo.log(m.mass[i]) for i in m.units))
    return m
