"""The modulus of continuity: Armstrong and Kolesár (2019), equations (11) and (31).

    omega(delta) = max  H s   subject to   c0, c1 in C   and   || Sigma^(-1/2) (c1 - c0 - Gamma s) || <= delta

with ``c = bound * B gamma``. Over a centrosymmetric set c0 = -c1, which gives twice the value of (11). A target
that depends on c adds ``d'(c1 - c0)``.
"""

from typing import Any

import pyomo.environ as pyo

from optmi.formulations.whitened import Restriction, Whitened, combination, named_model, point_of_set, scaled


def modulus(data: Whitened, restrict: Restriction, symmetric: bool) -> Any:
    """The largest change in the target between two models that lie ``delta`` apart.

    Args:
        data: The model.
        restrict: The constraints on gamma.
        symmetric: Whether the set is centrosymmetric. If not, the Params ``vary[0]`` and ``vary[1]`` can hold c0
            or c1 at zero.
    """
    m = two_points(data, restrict, symmetric)
    m.delta = pyo.Param(initialize=1.0, mutable=True)
    m.s = pyo.Var(m.parameters, initialize=0.0)
    m.residual = pyo.Var(m.moments, initialize=0.0)
    B, Gamma = dict(zip(data.moments, data.B)), dict(zip(data.moments, data.Gamma))
    m.means = pyo.Constraint(
        m.moments,
        rule=lambda m, i: m.residual[i] == combination(B[i], m.difference) - combination(Gamma[i], m.s),
    )
    m.distance = pyo.Constraint(expr=sum(m.residual[i] ** 2 for i in m.moments) / m.delta**2 <= 1)
    change = combination(data.H, m.s) + combination(data.direct, m.difference)
    m.omega = pyo.Objective(expr=data.std_error * change, sense=pyo.maximize)
    return scaled(m, m.omega, data.std_error)


def two_points(data: Whitened, restrict: Restriction, symmetric: bool) -> Any:
    """A model in which c0 and c1 range over the set."""
    m = named_model("modulus", data)
    m.bound = pyo.Param(initialize=1.0, mutable=True)
    gamma1 = point_of_set(m, "c1", restrict)
    if symmetric:
        apart = {j: 2 * gamma1[j] for j in m.directions}
    else:
        gamma0 = point_of_set(m, "c0", restrict)
        m.vary = pyo.Param([0, 1], initialize=1.0, mutable=True)
        apart = {j: m.vary[1] * gamma1[j] - m.vary[0] * gamma0[j] for j in m.directions}
    m.difference = pyo.Var(m.directions, initialize=0.0)  # c1 - c0, along each direction
    lengths = dict(zip(data.directions, data.lengths.tolist()))
    m.apart = pyo.Constraint(
        m.directions, rule=lambda m, j: m.difference[j] == lengths[j] * m.bound * apart[j]
    )
    return m
