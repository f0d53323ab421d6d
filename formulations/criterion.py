"""The GMM criterion of Lee (2013), (4.2) and (4.3); in a resample, (5.1) and (5.2)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyomo.environ as pyo


def criterion(
    bounds: Mapping[str, tuple[float, float]],
    entries: Mapping[str, Sequence[int]],
    terms: Callable[[Any], Callable[[int], Any]],
) -> Any:
    """min over theta of n gbar(theta)' W gbar(theta), as a sum of squares with root' root = n W.

    Forming the quadratic itself would square a condition number that is often 1e6 on real data.

    Args:
        bounds: Each parameter's range.
        entries: For each moment, the terms f_t(theta) that its mean is a combination of.
        terms: Writes the terms into the model, and returns the function from t to f_t(theta).
    """
    m = pyo.ConcreteModel("criterion")
    m.parameters = pyo.Set(initialize=list(bounds))
    m.moments = pyo.Set(initialize=list(entries))
    m.entries = pyo.Set(dimen=2, initialize=[(j, t) for j, used in entries.items() for t in used])

    # Not zero to begin with, or Pyomo would judge the model linear whatever its terms are.
    m.coefficient = pyo.Param(m.entries, mutable=True, initialize=1.0, doc="a mean over the sample or a draw")
    m.root = pyo.Param(m.moments, m.moments, mutable=True, initialize=1.0, doc="root' root = n W")
    m.start = pyo.Param(m.parameters, mutable=True, initialize=0.0, doc="where the solver 'newton' begins")

    m.theta = pyo.Var(m.parameters, bounds=lambda m, name: bounds[name])
    m.residual = pyo.Var(m.moments, initialize=0.0)

    f = terms(m)
    m.mean = pyo.Expression(m.moments, rule=lambda m, j: sum(m.coefficient[j, t] * f(t) for t in entries[j]))
    m.weighted = pyo.Constraint(
        m.moments, rule=lambda m, j: m.residual[j] == sum(m.root[j, i] * m.mean[i] for i in m.moments)
    )
    m.criterion = pyo.Objective(expr=sum(m.residual[j] ** 2 for j in m.moments))
    return m


def linear_terms(m: Any, origin: Sequence[float], axes: Sequence[Sequence[float]]) -> Callable[[int], Any]:
    """The terms of linear moments: 1, and each ``coordinate`` of theta = origin + axes coordinate.

    With axes that are a root of the estimate's variance, no solver sees the units or the collinearity of the data.
    """
    m.axes = pyo.RangeSet(len(origin))
    m.coordinate = pyo.Var(m.axes, initialize=0.0)
    rows = dict(zip(m.parameters, zip(origin, axes)))

    def located(m: Any, name: str) -> Any:
        centre, row = rows[name]
        unit = max(map(abs, row))
        offset = sum(a / unit * m.coordinate[t] for t, a in zip(m.axes, row))
        return m.theta[name] / unit - offset == centre / unit

    m.located = pyo.Constraint(m.parameters, rule=located)
    return lambda t: m.coordinate[t] if t else 1.0
