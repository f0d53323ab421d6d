"""A ball's exact path as the named solver of a user's own formulation: from its Params to all of its variables."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from optmi.errors import SolverError
from optmi.inputs.checks import Array
from optmi.sensitivity import criteria
from optmi.sensitivity.paths.ball import Ball
from optmi.sensitivity.paths.exact import attaining, dual_norm
from optmi.sensitivity.paths.frontier import BOTH, SOLVER_NOISE
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.protocol import Solution


def of_bias_variance(ball: Ball, bound: float, params: Mapping[str, Any]) -> Solution:
    """The point of the frontier that obeys both the penalty and the cap on the bias."""
    if bound == math.inf:
        return _estimator(ball, ball.directions.least_biased, 0.0, {})
    ball, penalty = _by_path(ball), float(params["penalty"])
    if penalty < 0:
        raise SolverError(f"{ball.algorithm!r} needs a penalty of zero or more. Use solver='ipopt'.")
    point = ball.at(penalty / ball.unit**ball.power, BOTH, SolveLog())
    unit = ball.directions.data.std_error * bound
    cap = float(params["bias"]) / unit if unit else math.inf
    if point.bias > cap:
        point = ball.with_bias(cap, SolveLog())
        if point.bias > cap + SOLVER_NOISE * ball.reach:
            return Solution("infeasible", message=f"the least bias is {point.bias * unit:.6g}")
    loading = ball.directions.loadings(point.z) / ball.unit
    arrays = {"loading": loading}
    if ball.p != 2:
        arrays["ceiling"] = np.abs(loading).max(keepdims=True) if ball.p == 1 else np.abs(loading)
    charge = 2 / ball.power * penalty * dual_norm(loading, ball.p) ** ball.power
    return _estimator(ball, point.z, charge, arrays)


def of_modulus(ball: Ball, unbounded: bool, params: Mapping[str, Any]) -> Solution:
    """The least favourable pair of models. The multipliers of the path are their gamma."""
    ball = _by_path(ball)
    directions, model = ball.directions, ball.directions.experiment
    delta = abs(float(params["delta"]))
    bound = math.inf if unbounded else abs(float(params["bound"]))
    point = ball.best(criteria.for_modulus(delta), bound, SolveLog())
    step = delta / point.sd
    if bound == math.inf:
        target = step * point.z @ directions.seen
        apart = np.linalg.lstsq(directions.reduced / directions.units, target)[0] / directions.units
        gamma = apart * ball.unit / 2
    elif bound and not ball.rigid and ball.path:
        apart = -step * ball.path.gamma(point.x * ball.scale**ball.power) / ball.scale
        gamma = apart / (2 * bound)
    else:
        gamma = -attaining(directions.b, ball.p)
        apart = 2 * bound * gamma
    difference, residual = directions.lengths * apart, step * (model.efficient + model.rest @ point.z)
    s = (directions.data.B @ difference - residual) @ model.span
    arrays = {"c1.gamma": gamma, "s": s, "difference": difference, "residual": residual}
    if ball.p == 1 and bound < math.inf:
        arrays["c1.size"] = np.abs(gamma)
    change = float(model.slope @ s + directions.data.direct @ difference)
    return Solution("optimal", model.std_error * change, arrays, message="exact")


def _by_path(ball: Ball) -> Ball:
    """The same frontier by its exact path alone, whatever solver the user chose for the analysis."""
    twin = Ball(ball.directions, ball.p, SolverChoice("auto", catalogue.SENSITIVITY))
    if not (twin.rigid or twin.path):
        raise ArithmeticError(twin.failure)
    return twin


def _estimator(ball: Ball, z: Array, charge: float, more: dict[str, Array]) -> Solution:
    model = ball.directions.experiment
    arrays = {"u": model.efficient + model.rest @ z, "k": model.weights(z)} | more
    return Solution("optimal", model.std_error**2 * float(1 + z @ z + charge), arrays, message="exact")
