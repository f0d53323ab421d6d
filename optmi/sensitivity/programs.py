"""The user's own copies of this family's programs."""

from collections.abc import Callable
from typing import Any

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.sensitivity import criteria
from optmi.sensitivity.bounds.noncentrality import Noncentrality
from optmi.sensitivity.intervals.interval import RobustInterval
from optmi.sensitivity.paths.ball import Ball
from optmi.sensitivity.paths.frontier import BOTH, Frontier
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog


def check(name: str, keywords: dict[str, Any]) -> None:
    """Refuse an unknown formulation or keyword, or a missing set."""
    catalogue.check(catalogue.SENSITIVITY, name, keywords)
    if "ball" not in keywords:
        raise InputError(f"{name!r} needs a set, as in formulation({name!r}, ball=optmi.NormBall(B, 1, 2)).")


def formulation(
    name: str,
    keywords: dict[str, Any],
    frontier: Frontier,
    choice: SolverChoice,
    shortest: Callable[[], RobustInterval],
) -> Formulation:
    """One program. ``shortest`` gives the optimal 95% interval, from which the defaults come."""
    ball, model = keywords["ball"], frontier.directions.experiment
    bound, units = ball.bound, "The moments are whitened, and the parameters made orthonormal in their order."
    if name == "noncentrality":
        said = f"The J statistic's largest noncentrality over {ball!r}, as j_test reports it."
        return Noncentrality(frontier, choice, SolveLog()).formulation(bound, said)
    if name == "worst-bias":
        given = keywords.get("weight") is not None
        z = model.of_weight(keywords["weight"]) if given else shortest()._z
        said = (
            f"The largest bias over {ball!r} of the {'GMM' if given else 'optimal'} estimator: bias_range[1]."
        )
        return frontier.bias_formulation(z, bound, said)
    if name == "modulus":
        delta = keywords.get("delta")
        delta = criteria.one_sided_delta(0.05, 0.8) if delta is None else checks.positive("delta", delta)
        value = model.std_error * frontier.modulus(delta, bound, BOTH, SolveLog())
        said = f"The modulus over {ball!r} at delta = {delta:.6g}, reported as {value:.10g}. {units}"
        return frontier.modulus_formulation(delta, bound, said)
    if not isinstance(frontier, Ball):
        raise InputError("'bias-variance' is for a norm ball. A ConvexSet's frontier comes from 'modulus'.")
    bias = keywords.get("bias")
    said = f"The least variance, std_error squared, over {ball!r} with a worst-case bias of at most "
    if bias is None:
        best = shortest()
        bias = best.bias
        said += f"{bias:.10g}. That is the optimal 95% interval, whose std_error is {best.std_error:.10g}."
    elif checks.number("bias", bias) < 0:
        raise InputError(f"bias must be zero or more, not {bias!r}.")
    else:
        said += f"{bias:.10g}."
    return frontier.frontier_formulation(float(bias), bound, f"{said} {units}")
