"""A point on the bias-variance frontier: Armstrong and Kolesár (2019), equations (22) and (23).

    min  k' Sigma k   subject to   H = -k' Gamma   and   M ||B'k||_p' <= bias

The moments are whitened, so the variable is ``u = Sigma^(1/2) k``, in standard errors of efficient GMM.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.formulations.whitened import Array, Whitened, combination, named_model, scaled


def bias_variance(data: Whitened, p: float, bias_unit: float | None = None, bias: float = 0.0) -> Any:
    """The least variance for a given worst-case bias over an l_p ball.

    The Param ``penalty`` is the multiplier of the Lagrangian form, which is a QP for every norm.

    Args:
        data: The model.
        p: The ball's norm. The bias is the dual norm of ``loading``.
        bias_unit: The worst-case bias when that norm is 1. With it, the Param ``bias`` caps the bias.
        bias: That Param's value.
    """
    m = _unbiased_when_correct(data)
    m.penalty = pyo.Param(initialize=0.0, mutable=True)
    m.loading = pyo.Var(m.directions, initialize=0.0)  # B'(k - d)
    lengths = dict(zip(data.directions, data.lengths / (data.lengths.max() or 1.0)))
    m.loads = pyo.Constraint(m.directions, rule=lambda m, j: m.loading[j] == _bias(m, data, j, lengths[j]))
    if p == 2:
        size = sum(m.loading[j] ** 2 for j in m.directions)  # the norm, squared
    elif p == 1:
        m.ceiling = size = pyo.Var(initialize=0.0)  # the largest absolute loading
        _under(m, dict.fromkeys(m.directions, m.ceiling))
    else:
        m.ceiling = pyo.Var(m.directions, initialize=0.0)  # each absolute loading
        _under(m, m.ceiling)
        size = sum(m.ceiling.values())
    if bias_unit is not None:
        m.bias = pyo.Param(initialize=bias, mutable=True)
        if p == 2:  # a small square would be lost in the solver's tolerance
            usual = max(bias / bias_unit, 1e-6) ** 2
            m.worst_case = pyo.Constraint(expr=size / usual <= (m.bias / bias_unit) ** 2 / usual)
        else:
            m.worst_case = pyo.Constraint(expr=size <= m.bias / bias_unit)
    return _minimize(m, data, (1 if p == 2 else 2) * m.penalty * size)


def unbiased(data: Whitened, directions: Sequence[str]) -> Any:
    """The least variance with no bias at all in some directions: the case of an infinite bound, equation (16)."""
    m = _unbiased_when_correct(data)
    m.worst_case = pyo.Constraint(list(directions), rule=lambda m, j: _bias(m, data, j, 1.0) == 0)
    return _minimize(m, data, 0.0)


def with_sensitivity(m: Any, data: Whitened, of_u: Array) -> Any:
    """Add the paper's k, in the moments' own units, as the variable ``k``. ``of_u`` is the matrix that gives it."""
    sizes = dict(zip(data.moments, np.linalg.norm(of_u, axis=1).tolist()))
    rows = dict(zip(data.moments, of_u))
    m.k = pyo.Var(m.moments, initialize=0.0)
    m.sensitivity = pyo.Constraint(
        m.moments, rule=lambda m, i: m.k[i] / sizes[i] == combination(rows[i] / sizes[i], m.u)
    )
    for i in m.moments:
        m.scaling_factor[m.k[i]] = 1 / sizes[i]
    return m


def _bias(m: Any, data: Whitened, direction: str, length: float) -> Any:
    at = data.directions.index(direction)
    return combination(length * data.B[:, at], m.u) - float(length * data.direct[at])


def _under(m: Any, ceiling: Any) -> None:
    """|loading[j]| <= ceiling[j]."""
    m.above = pyo.Constraint(m.directions, rule=lambda m, j: m.loading[j] <= ceiling[j])
    m.below = pyo.Constraint(m.directions, rule=lambda m, j: -m.loading[j] <= ceiling[j])


def _unbiased_when_correct(data: Whitened) -> Any:
    """H = -k' Gamma, equation (8)."""
    m = named_model("bias-variance", data)
    m.u = pyo.Var(m.moments, initialize=dict(zip(data.moments, (-data.Gamma @ data.H).tolist())))
    rows = dict(zip(data.parameters, zip(data.Gamma.T, data.H.tolist())))
    m.regular = pyo.Constraint(m.parameters, rule=lambda m, j: -combination(rows[j][0], m.u) == rows[j][1])
    return m


def _minimize(m: Any, data: Whitened, penalty: Any) -> Any:
    m.variance = pyo.Objective(expr=data.std_error**2 * (sum(m.u[i] ** 2 for i in m.moments) + penalty))
    return scaled(m, m.variance, data.std_error**2)
