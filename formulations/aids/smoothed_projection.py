"""The search's aid for ``projection``: that program, with a critical value that moves smoothly with theta.

    critical value = level + sum over j of gain[j] selected[j] + slope (theta - theta_start)

``selected`` is a sigmoid of how far a moment is from being dropped. It draws the search toward the thetas where more
moments are selected and the critical value is high. In a search's last solves the gains and slopes are zero.
"""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from optmi.formulations.aids.every_end import for_every_end
from optmi.formulations.aids.tangents import add_drift
from optmi.formulations.moment_model import MomentModel, param, theta_of
from optmi.formulations.projection import TestModel, projection

REACH = 1.5  # standard errors: how far a change in t is trusted to move those thresholds in a straight line


def smoothed_projection(
    moments: MomentModel, declare_targets: Callable[[Any], Any], test: TestModel, sigmoids: bool
) -> Any:
    """Without ``sigmoids`` their tangent ``tilt`` stands in, so that affine moments with ``max`` give an LP."""
    m = projection(moments, declare_targets, test, 0, pyo.maximize)
    m.name = "smoothed-projection"
    m.critical_slope, m.theta_start, m.t_start = param(m.parameters), param(m.parameters), param(m.moments)
    change = {j: m.t[j] - m.t_start[j] for j in m.moments}
    if test.relative:
        m.gap = param(m.moments, doc="zero, except in a first solve that makes one moment the worst")
        for j, row in m.worst.items():
            row.set_value(-m.t[j] + m.gap[j] <= m.worst_violation)
    if test.relative and sigmoids:
        _drift_thresholds(m, change)

    slope = sum(m.critical_slope[i] * (theta_of(m)[i] - m.theta_start[i]) for i in m.parameters)
    m.critical_value.set_value(m.critical_level + slope + (_sigmoids(m) if sigmoids else _tangent(m, change)))

    return for_every_end(m, [m.kept, m.accepted])


def _sigmoids(m: Any) -> Any:
    m.gain, m.threshold, m.temperature = param(m.moments), param(m.moments), param(value=1.0)
    m.selected = pyo.Expression(
        m.moments,
        rule=lambda m, j: (1 + pyo.tanh((m.threshold[j] - m.slackness[j]) / (2 * m.temperature))) / 2,
    )
    return sum(m.gain[j] * m.selected[j] for j in m.moments)


def _tangent(m: Any, change: dict[str, Any]) -> Any:
    m.tilt = param(m.moments)
    return sum(m.tilt[j] * change[j] for j in m.moments)


def _drift_thresholds(m: Any, change: dict[str, Any]) -> None:
    """SPUR1's thresholds move with t, through the standard deviations sd1. That is taken off the slackness."""
    add_drift(m, change, lambda factor: REACH * pyo.tanh(factor / REACH))
    for j, slackness in m.slackness.items():
        slackness.set_value(slackness.expr - m.drift[j])
