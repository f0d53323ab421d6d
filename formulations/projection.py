"""One end of a projection interval: (4.27) of Andrews and Kwon (2022), for any test.

    the least or greatest target(theta)  subject to  statistic(theta) <= critical value(theta)

The critical value is a quantile over all the draws, too large to write out, and it jumps when a moment enters or
leaves the selection. So it is a Param, the test's own value at one theta, and the rows ``kept`` hold the moments that
are selected there. A search renews both until the test accepts the solution.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pyomo.environ as pyo

from optmi.formulations.moment_model import MomentModel, param


class TestModel(NamedTuple):
    """A test, whose statistic is of t + ``offset``. If it is ``relative``, selection adds the worst violation to t.

    ``statistic`` takes the model and the t values of the inequalities and of the equalities. It gives expressions
    whose largest is the statistic.
    """

    statistic: Callable[[Any, list[Any], list[Any]], list[Any]]
    inequalities: Sequence[str]
    equalities: Sequence[str]
    offset: float
    relative: bool


def projection(
    moments: MomentModel, declare_targets: Callable[[Any], Any], test: TestModel, number: int, sense: Any
) -> Any:
    """The objective is one of the targets, by its number from 0."""
    m = pyo.ConcreteModel("projection")
    moments.declare(m)
    target = declare_targets(m)
    m.t = pyo.Expression(m.moments, rule=lambda m, j: moments.root_n * m.mean[j])

    worst: Any = 0
    if test.relative:
        m.worst_violation = worst = pyo.Var(bounds=(0, None), initialize=0)
        m.worst = pyo.Constraint(m.moments, rule=lambda m, j: -m.t[j] <= m.worst_violation)
    m.slackness = pyo.Expression(m.moments, rule=lambda m, j: m.t[j] + worst, doc="(4.19)")
    m.keep_below = param(
        m.moments, value=float("inf"), doc="a selected moment's threshold; inf for the others"
    )
    m.kept = pyo.Constraint(m.moments, rule=lambda m, j: m.slackness[j] <= m.keep_below[j])

    m.critical_level, m.norm = param(), param(value=1.0, doc="puts the statistic on the scale of t")
    m.critical_value = pyo.Expression(expr=m.critical_level)
    parts = test.statistic(
        m, [m.t[j] + test.offset for j in test.inequalities], [m.t[j] + test.offset for j in test.equalities]
    )
    m.accepted = pyo.Constraint(
        range(len(parts)), rule=lambda m, j: m.norm * (parts[j] - m.critical_value) <= 0
    )
    m.objective = pyo.Objective(expr=list(target.values())[number], sense=sense)
    return m
