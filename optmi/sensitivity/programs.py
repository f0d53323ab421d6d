"""The user's own copies of this family's programs."""

import math
from functools import partial
from typing import Any

from optmi.errors import InputError
from optmi.formulations.bias_variance import bias_variance, with_sensitivity
from optmi.formulations.modulus import modulus
from optmi.formulations.whitened import unrestricted
from optmi.formulations.worst_bias import worst_bias
from optmi.inputs import checks
from optmi.sensitivity import criteria
from optmi.sensitivity.bounds.noncentrality import Noncentrality
from optmi.sensitivity.intervals.estimators import Estimators
from optmi.sensitivity.paths import solutions
from optmi.sensitivity.paths.ball import Ball
from optmi.sensitivity.paths.frontier import BOTH
from optmi.sensitivity.sets.shapes import MisspecificationSet
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Special

_ALPHA = 0.05  # of the interval from which the defaults come
_WHITENED = "The moments are whitened, and the parameters made orthonormal in their order."


def _modulus(known: Estimators, ball: MisspecificationSet, delta: Any = None) -> Formulation:
    frontier, data, bound = known.frontier, known.frontier.directions.data, ball.bound
    usual = criteria.one_sided_delta(_ALPHA, criteria.USUAL_BETA)
    delta = usual if delta is None else checks.positive("delta", delta)
    value = data.std_error * frontier.modulus(delta, bound, BOTH, SolveLog())
    said = f"The modulus over {ball!r} at delta = {delta:.6g}, reported as {value:.10g}. {_WHITENED}"
    params, specials = {"delta": delta, "bound": bound}, []
    unbounded = bound == math.inf
    if isinstance(frontier, Ball):
        params = frontier.modulus_params(delta, bound)
        specials = [_special(frontier, bound, partial(solutions.of_modulus, frontier, unbounded))]
    build = partial(modulus, data, unrestricted if unbounded else frontier.restriction, frontier.symmetric)
    return Problem("modulus", build, frontier.choice, specials=specials).formulation(params, description=said)


def _bias_variance(known: Estimators, ball: MisspecificationSet, bias: Any = None) -> Formulation:
    frontier, data, bound = known.frontier, known.frontier.directions.data, ball.bound
    if not isinstance(frontier, Ball):
        raise InputError("'bias-variance' is for a norm ball. A ConvexSet's frontier comes from 'modulus'.")
    origin = ""
    if bias is None:
        best = known.shortest(bound, _ALPHA)
        bias = best.bias
        plain = data.std_error * math.hypot(1, *best._z)
        origin = f" That is the optimal 95% interval, whose unadjusted std_error is {plain:.10g}."
    bias = checks.non_negative("bias", bias)
    said = f"The least variance, std_error squared, over {ball!r} with a worst-case bias of at most "
    unit = data.std_error * bound * frontier.unit or None  # with a bound of zero, no bias is too large

    def build() -> Any:
        m = frontier.unbiased_model() if bound == math.inf else bias_variance(data, frontier.p, unit, bias)
        return with_sensitivity(m, data, frontier.directions.experiment.of_whitened)

    special = _special(frontier, bound, partial(solutions.of_bias_variance, frontier, bound))
    problem = frontier.frontier_problem(build, [special])
    return problem.formulation(description=f"{said}{bias:.10g}.{origin} {_WHITENED}")


def _noncentrality(known: Estimators, ball: MisspecificationSet) -> Formulation:
    said = f"The J statistic's largest noncentrality over {ball!r}, as j_test reports it."
    return Noncentrality(known.frontier, SolveLog()).formulation(ball.bound, said)


def _worst_bias(known: Estimators, ball: MisspecificationSet, weight: Any = None) -> Formulation:
    frontier, directions = known.frontier, known.frontier.directions
    if weight is None:
        z, estimator = known.shortest(ball.bound, _ALPHA)._z, "optimal"
    else:
        z, estimator = directions.experiment.of_weight(weight), "GMM"
    if ball.bound == math.inf:
        raise InputError("'worst-bias' needs a finite bound. With none, the bias is zero or infinite.")
    said = f"The largest bias over {ball!r} of the {estimator} estimator: bias_range[1]."
    problem = Problem(
        "worst-bias", partial(worst_bias, directions.data, frontier.restriction), frontier.choice
    )
    return problem.formulation({"loading": ball.bound * directions.loadings(z)}, description=said)


def _special(ball: Ball, bound: float, run: Any) -> Special:
    return Special("closed-form" if bound == math.inf else ball.algorithm, run)


BY_NAME: dict[str, Any] = {
    "modulus": _modulus,
    "bias-variance": _bias_variance,
    "noncentrality": _noncentrality,
    "worst-bias": _worst_bias,
}
"""Each takes the set's estimators, and the keywords of ``Sensitivity.formulation``."""
