"""The modulus of continuity: Armstrong and Kolesár (2019), equations (11) and (31).

    omega(delta) = max  H s   subject to   c0, c1 in C   and   || Sigma^(-1/2) (c1 - c0 - Gamma s) || <= delta

with ``c = bound * B gamma``. Over a centrosymmetric set c0 = -c1, which gives twice the value of (11).
"""

from typing import Any

import pyomo.environ as pyo

from formulations.whitened import Array, Restriction, Whitened, combination, point_of_set, scaled


def modulus(
    data: Whitened, restrict: Restriction, units: Array | None = None, *, lagrangian: bool = False
) -> Any:
    """The largest change in the target between two models that lie ``delta`` apart.

    Args:
        data: The model.
        restrict: The constraints on gamma.
        units: The natural size of each gamma, for a set that may be asymmetric or unbounded. The Params
            ``vary[0]`` and ``vary[1]`` can then hold c0 or c1 at zero. None for a centrosymmetric set.
        lagrangian: Charge ``distance^2 / (2 * step)`` in place of the limit ``delta``. That is a QP if the
            constraints on gamma are linear.
    """
    m = data.model("modulus")
    m.bound = pyo.Param(initialize=1.0, mutable=True)
    gamma1 = point_of_set(m, "c1", restrict, units)
    if units is None:
        apart = {j: 2 * gamma1[j] for j in m.directions}
    else:
        gamma0 = point_of_set(m, "c0", restrict, units)
        m.vary = pyo.Param([0, 1], initialize=1.0, mutable=True)
        apart = {j: m.vary[1] * gamma1[j] - m.vary[0] * gamma0[j] for j in m.directions}
    m.s = pyo.Var(m.parameters, initialize=0.0)
    m.difference = pyo.Var(m.directions, initialize=0.0)  # c1 - c0, along each direction
    m.residual = pyo.Var(m.moments, initialize=0.0)

    lengths = dict(zip(data.directions, data.lengths.tolist()))
    rows = dict(zip(data.moments, zip(data.B, data.Gamma)))
    m.apart = pyo.Constraint(
        m.directions, rule=lambda m, j: m.difference[j] == lengths[j] * m.bound * apart[j]
    )
    m.means = pyo.Constraint(
        m.moments,
        rule=lambda m, i: (
            m.residual[i] == combination(rows[i][0], m.difference) - combination(rows[i][1], m.s)
        ),
    )
    change, distance_squared = combination(data.H, m.s), sum(m.residual[i] ** 2 for i in m.moments)
    if lagrangian:
        m.step = pyo.Param(initialize=1.0, mutable=True)
        change -= distance_squared / (2 * m.step)
    else:
        m.delta = pyo.Param(initialize=1.0, mutable=True)
        m.distance = pyo.Constraint(expr=distance_squared / m.delta**2 <= 1)
    m.omega = pyo.Objective(expr=data.std_error * change, sense=pyo.maximize)
    return scaled(m, m.omega, data.std_error)
