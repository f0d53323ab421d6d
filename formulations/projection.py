"""One end of a projection interval: (4.27) of Andrews and Kwon (2022), for any test.

    the least or greatest target(theta)  subject to  statistic(theta) <= critical value(theta)

The statistic is exact. The critical value is a quantile over all the draws, too large to write out and a step
function of theta, so it enters as a local model whose Params the driver renews:

    level + sum over j of gain[j] selected[j] + slope (theta - theta_start)

``selected`` is a sigmoid of how far a moment is from being dropped, which draws the search toward the thetas where
more moments are selected and the critical value is high. In the last solves the gains are zero, ``level`` is the
test's own critical value, and the rows ``kept`` hold the selected moments in place. SPUR1's thresholds move with
t through the standard deviations sd1; ``drift`` is the leading factors of that derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import MomentModel, param, theta_of

REACH = 1.5  # how far a change in t is trusted to move the thresholds in a straight line
FACTORS = 4


def projection(
    moments: MomentModel,
    declare_targets: Callable[[Any], Any],
    statistic: str,
    inequalities: Sequence[str],
    equalities: Sequence[str],
    offset: float,
    *,
    relative: bool,
    smooth: bool,
    sense: Any = pyo.maximize,
) -> Any:
    """The statistic is of t + ``offset``. With ``relative``, selection adds the worst violation to t, as in (4.19).

    Without ``smooth`` the sigmoids give way to their tangent ``tilt``, so that affine moments and the max
    statistic give an LP.
    """
    m = pyo.ConcreteModel("projection")
    moments.declare(m)
    target = declare_targets(m)
    m.t = pyo.Expression(m.moments, rule=lambda m, j: moments.root_n * m.mean[j])
    m.excess = pyo.Var(bounds=(0, None), initialize=0, doc="by how much the test rejects; zero at a solution")
    worst: Any = 0
    if relative:
        m.worst_violation = worst = pyo.Var(bounds=(0, None), initialize=0)
        m.gap = param(m.moments, doc="zero, except in a first solve that makes one moment the worst")
        m.worst = pyo.Constraint(m.moments, rule=lambda m, j: -m.t[j] + m.gap[j] <= m.worst_violation)

    m.critical_level, m.critical_slope, m.theta_start = param(), param(m.parameters), param(m.parameters)
    m.t_start = param(m.moments)
    critical = m.critical_level + sum(
        m.critical_slope[i] * (theta_of(m)[i] - m.theta_start[i]) for i in m.parameters
    )
    drift: Any = dict.fromkeys(m.moments, 0)
    if smooth and relative:
        m.factors = pyo.RangeSet(0, FACTORS - 1)
        m.cause, m.effect = param(m.factors, m.moments), param(m.moments, m.factors)
        m.factor = pyo.Expression(
            m.factors,
            rule=lambda m, r: (
                REACH * pyo.tanh(sum(m.cause[r, j] * (m.t[j] - m.t_start[j]) for j in m.moments) / REACH)
            ),
        )
        m.drift = drift = pyo.Expression(
            m.moments, rule=lambda m, j: sum(m.effect[j, r] * m.factor[r] for r in m.factors)
        )
    m.pressure = pyo.Expression(
        m.moments, rule=lambda m, j: m.t[j] + worst - drift[j], doc="selected if below its threshold"
    )
    if smooth:
        m.gain, m.threshold, m.temperature = param(m.moments), param(m.moments), param(value=1.0)
        m.selected = pyo.Expression(
            m.moments,
            rule=lambda m, j: (1 + pyo.tanh((m.threshold[j] - m.pressure[j]) / (2 * m.temperature))) / 2,
        )
        critical += sum(m.gain[j] * m.selected[j] for j in m.moments)
    else:
        m.tilt = param(m.moments)
        critical += sum(m.tilt[j] * (m.t[j] - m.t_start[j]) for j in m.moments)
    m.critical_value = pyo.Expression(expr=critical)
    m.keep_below = param(m.moments, value=float("inf"))
    m.kept = pyo.Constraint(m.moments, rule=lambda m, j: m.pressure[j] - m.excess <= m.keep_below[j])

    m.norm = param(value=1.0, doc="puts the statistic on the scale of t")
    shifted = {j: m.t[j] + offset for j in (*inequalities, *equalities)}
    parts = _STATISTICS[statistic](m, [shifted[j] for j in inequalities], [shifted[j] for j in equalities])
    m.accepted = pyo.Constraint(
        range(len(parts)), rule=lambda m, j: m.norm * (parts[j] - m.critical_value) <= m.excess
    )

    m.weight, m.base, m.price = param(target.index_set()), param(target.index_set()), param(value=1.0)
    aim = sum(m.weight[name] * (target[name] - m.base[name]) for name in target)
    m.objective = pyo.Objective(
        expr=aim + (-1 if sense == pyo.maximize else 1) * m.price * m.excess, sense=sense
    )
    return m


def _mmm(m: Any, inequalities: list[Any], equalities: list[Any]) -> list[Any]:
    """(|t| - t) / 2 is the negative part of t. Its square has a continuous derivative."""
    return [sum((abs(t) - t) ** 2 / 4 for t in inequalities) + sum(t**2 for t in equalities)]


def _max(m: Any, inequalities: list[Any], equalities: list[Any]) -> list[Any]:
    return [-t for t in inequalities + equalities] + equalities


def _summax(m: Any, inequalities: list[Any], equalities: list[Any]) -> list[Any]:
    """The sum of the two largest squares is the least, over a cut, of twice the cut plus what lies above it."""
    if len(inequalities) <= 2:
        return _mmm(m, inequalities, equalities)
    m.cut = pyo.Var(bounds=(0, None), initialize=0)
    m.above = pyo.Var(range(len(inequalities)), bounds=(0, None), initialize=0)
    m.above_cut = pyo.Constraint(
        range(len(inequalities)),
        rule=lambda m, j: m.norm * (_mmm(m, [inequalities[j]], [])[0] - m.cut - m.above[j]) <= 0,
    )
    return [2 * m.cut + sum(m.above.values()) + sum(t**2 for t in equalities)]


def _qlr(m: Any, inequalities: list[Any], equalities: list[Any]) -> list[Any]:
    """QLR is the least |y|^2 with t - root y >= 0, where root root' is the correlation matrix."""
    t = inequalities + equalities
    m.columns = pyo.RangeSet(0, len(t) - 1)
    m.root = param(m.columns, m.columns, doc="lower triangular")
    m.y = pyo.Var(m.columns, initialize=0)

    def slack(m: Any, j: int) -> Any:
        rest = t[j] - sum(m.root[j, a] * m.y[a] for a in range(j + 1))
        return rest >= 0 if j < len(inequalities) else rest == 0

    m.slack = pyo.Constraint(m.columns, rule=slack)
    return [sum(y**2 for y in m.y.values())]


_STATISTICS = {"mmm": _mmm, "max": _max, "summax": _summax, "qlr": _qlr, "aqlr": _qlr}
