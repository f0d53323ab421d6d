"""One resample's part in the critical value of calibrated projection: Kaido, Molinari and Stoye (2019).

    min  level   subject to   draw[j] + gradient[j]'step + level >= 0  for each moment j,   direction'step = 0

The ``step`` is root n times a move of theta that leaves the target alone. It stays in a box, within which the moments
are taken to be linear, and it keeps theta inside its ranges and constraints.
"""

from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import param


def calibration(moments: Sequence[str], parameters: Sequence[str], constraints: int) -> Any:
    """The least critical value at which some theta with the same target would be accepted in this resample."""
    m = pyo.ConcreteModel("calibration")
    m.moments, m.parameters = pyo.Set(initialize=list(moments)), pyo.Set(initialize=list(parameters))
    m.draw = param(m.moments, doc="the resample's centred t value, plus the moment's estimated slackness")
    m.gradient = param(m.moments, m.parameters, doc="of the mean over the standard deviation")
    m.direction = param(m.parameters, doc="the target's slope")
    m.low, m.high = param(m.parameters), param(m.parameters)
    m.step = pyo.Var(m.parameters, bounds=lambda m, i: (m.low[i], m.high[i]), initialize=0)
    m.level = pyo.Var(bounds=(0, None), initialize=0)

    def change(slopes: Any, row: Any) -> Any:
        return pyo.quicksum(slopes[row, i] * m.step[i] for i in m.parameters)

    m.accepted = pyo.Constraint(m.moments, rule=lambda m, j: m.draw[j] + change(m.gradient, j) + m.level >= 0)
    if parameters:
        m.same_target = pyo.Constraint(
            expr=pyo.quicksum(m.direction[i] * m.step[i] for i in m.parameters) == 0
        )
    m.constraints = pyo.Set(initialize=range(constraints))
    m.room, m.slope = param(m.constraints), param(m.constraints, m.parameters)
    m.allowed = pyo.Constraint(m.constraints, rule=lambda m, a: m.room[a] + change(m.slope, a) >= 0)
    m.objective = pyo.Objective(expr=m.level)
    return m
