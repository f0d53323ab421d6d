"""What only the search over a ``ConvexSet`` needs. The paper's programs are ``modulus`` and ``worst_bias``."""

import math
from typing import Any

import pyomo.environ as pyo

from optmi.formulations.modulus import two_points
from optmi.formulations.whitened import Array, Restriction, Whitened, combination, scaled


def lagrangian_modulus(data: Whitened, restrict: Restriction) -> Any:
    """The modulus with a charge of ``distance^2 / (2 step)`` in place of its limit. Over a polyhedron it is a QP.

    The best s is known given c1 - c0, so it is substituted, and the constant ``step / 2`` is left out.
    The variable ``residual`` is the part of the whitened c1 - c0 that no s absorbs, over ``root_step``.
    """
    m = two_points(data, restrict, symmetric=False)
    m.root_step = pyo.Param(initialize=1.0, mutable=True)
    m.residual = pyo.Var(m.moments, initialize=0.0)
    absorbed = data.Gamma.T @ data.B
    rest = dict(zip(data.moments, data.B - data.Gamma @ absorbed))
    m.means = pyo.Constraint(
        m.moments, rule=lambda m, i: m.root_step * m.residual[i] == combination(rest[i], m.difference)
    )
    gain = (
        combination(data.H @ absorbed + data.direct, m.difference)
        - sum(m.residual[i] ** 2 for i in m.moments) / 2
    )
    m.omega = pyo.Objective(expr=data.std_error * gain, sense=pyo.maximize)
    return scaled(m, m.omega, data.std_error)


def in_search_box(restrict: Restriction, units: Array, block: Any) -> None:
    """``restrict``, with each gamma also within ``radius`` of its units.

    The search widens that box until it does not bind, which is how it tells an unbounded problem with any solver.
    """
    restrict(block)
    m = block.model()
    if m.component("radius") is None:
        m.radius = pyo.Param(initialize=math.inf, mutable=True)
    unit = dict(zip(m.directions, units.tolist()))
    block.search_box = pyo.Constraint(
        m.directions, rule=lambda b, j: (-m.radius, b.gamma[j] / unit[j], m.radius)
    )
