"""The formulation "empirical-likelihood": the probabilities under which the moments hold at the estimate."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from optmi.errors import SolverError
from optmi.formulations.empirical_likelihood import empirical_likelihood
from optmi.gmm.geometry import normaliser, triangle
from optmi.gmm.minimisation.criterion import require_small
from optmi.gmm.sample.base import CONSTANT, Moments
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_RETRIED
from optmi.resampling.parallel import one_thread
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Solution, Special

NAME = "empirical-likelihood"
DESCRIPTION = (
    "The masses are N times the Brown-Newey probabilities, bootstrap.probabilities. The objective is "
    "minus the sum of their logarithms. Each moment is divided by its root mean square."
)
ITERATIONS = 300
CONVERGED = 1e-10  # a Newton decrement whose square, the gain that is left, is below rounding
VANISHED = 1e13  # one over a mass that counts as zero


class Likelihood:
    """The Brown-Newey probabilities of the rows, or of the clusters."""

    def __init__(self, moments: Moments, point: Array, choice: SolverChoice) -> None:
        values = moments.to_user @ moments.at(point)
        scale = np.linalg.norm(values, axis=1, keepdims=True) / np.sqrt(values.shape[1])
        flat = scale[:, 0] <= CONSTANT * moments.magnitudes(point, values)  # rounding error restricts nothing
        self._params = {"g": np.where(flat[:, None], 0.0, values / np.where(scale > 0, scale, 1.0))}
        self._kind, self.log = moments.units.kind, SolveLog()
        build = functools.partial(_build, moments.units.count, moments.names)
        self._problem = Problem(NAME, build, choice, "newton", [Special("newton", dual_newton)])

    @functools.cached_property
    def mass(self) -> Array:
        """Each unit's probability, times their number."""
        with one_thread():
            found = self._problem.solve(self.log, self._params, accept=("optimal", "infeasible"))
        if found.status == "infeasible":
            raise SolverError(
                "The Brown-Newey probabilities do not exist: the empirical-likelihood problem is infeasible, as no "
                f"weighting of the {self._kind}s makes the moments hold at the estimate. The model is badly "
                "misspecified. Use method='mr', which allows for that.",
                self.formulation("The solve that failed.") if self._params["g"].size <= MAX_RETRIED else None,
            )
        return found.arrays["mass"]

    def formulation(self, description: str = DESCRIPTION) -> Formulation:
        return self._problem.formulation(self._params, description=description)


def _build(count: int, names: tuple[str, ...]) -> Any:
    require_small(NAME, count * len(names))
    return empirical_likelihood(count, names)


def dual_newton(params: Mapping[str, Any]) -> Solution:
    """Newton's method on the concave dual, max over t of sum log(1 + t' g_i), whose masses are 1 / (1 + t' g_i)."""
    g = np.asarray(params["g"], dtype=float).T
    g = g @ normaliser(triangle(g))[0]
    g = g[:, np.linalg.norm(g, axis=0) > 0.5]  # lengths are now 1, or 0 for a moment that restricts nothing
    level = np.ones(len(g))
    for _ in range(ITERATIONS):
        scaled = g / level[:, None]
        change = scaled @ np.linalg.lstsq(scaled, np.ones(len(g)), rcond=1e-14)[0]
        decrement = float(np.linalg.norm(change))
        if decrement < CONVERGED:
            mass = 1 / (level * (1 + change))
            if abs(mass.mean() - 1) > 1e-8:  # at the true optimum the masses average 1 of themselves
                break
            return Solution("optimal", -float(np.log(mass).sum()), {"mass": mass})
        if (level >= 1).all() and level.max() > 1 + 1e-6:
            return Solution("infeasible", message="a plane separates zero from the moments' values")
        # Keep every level positive. Then halve until the gain is a quarter of that promised (Armijo's rule),
        # which a decrement below a quarter needs no check for.
        length = min(1.0, 0.9 / max(-change.min(), 1e-300))
        while decrement > 0.25 and np.log1p(length * change).sum() < 0.25 * length * decrement**2:
            length /= 2
        level = level * (1 + length * change)
        if level.max() > VANISHED:
            return Solution("infeasible", message="zero lies on the edge of the moments' convex hull")
    return Solution("failed", message="Newton's method on the dual did not converge")
