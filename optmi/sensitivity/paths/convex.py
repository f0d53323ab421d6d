"""The frontier of a user's own convex set, through the between-class modulus: sections C.1 and C.5."""

import math
from functools import partial

import numpy as np

from optmi.errors import InputError
from optmi.formulations.aids.convex_set import in_search_box, lagrangian_modulus
from optmi.formulations.modulus import modulus
from optmi.formulations.worst_bias import worst_bias
from optmi.inputs.checks import Array
from optmi.sensitivity import criteria
from optmi.sensitivity.experiment import Directions
from optmi.sensitivity.paths.frontier import (
    BOTH,
    FAR,
    SOLVER_NOISE,
    Frontier,
    Point,
    Sides,
    no_finite_interval,
)
from optmi.sensitivity.sets.shapes import ConvexSet
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Arrays, Solution

FIRST_RADIUS, LAST_RADIUS = 1e3, 1e7
"""The boxes in which gamma is sought, in standard deviations of the moments. Past the last, it is unbounded."""
WIDENING = 100.0  # of each box over the one before
INSIDE = 0.99  # of the radius: an interior-point solver stops just short of a box that binds


class Convex(Frontier):
    """The estimators come from ``modulus`` in its Lagrangian form, and their bias from ``worst-bias``."""

    symmetric = False
    least_rate = 1e-4  # a smaller price is lost in a solver's tolerance

    def __init__(self, directions: Directions, shape: ConvexSet, choice: SolverChoice, log: SolveLog) -> None:
        super().__init__(directions, choice)
        self.require_special("modulus", None, "a ConvexSet")
        self.allow_for_solver_noise()
        self._usual = usual_bound = shape._usual_bound
        self._units = 1 / (directions.units * usual_bound)
        sizes = shape._constraints.sizes(self._units)
        self._sizes = sizes[: len(self._units)]
        self.restriction = shape._constraints.restriction(sizes)
        data, boxed = directions.data, partial(in_search_box, self.restriction, self._units)
        self._modulus = Problem("modulus", partial(modulus, data, boxed, self.symmetric), choice)
        self._lagrangian = Problem("modulus", partial(lagrangian_modulus, data, boxed), choice)
        self._worst = Problem("worst-bias", partial(worst_bias, data, boxed), choice)
        self.reach = 1 / usual_bound
        least, largest = self.extremes(self.fixed(self.origin), 1.0, log)
        # Below a millionth of a standard error, the bias is a solver's noise and no scale.
        if 1e-6 < max(-least, largest) * usual_bound < math.inf:
            self.reach = max(-least, largest)

    def at(self, x: float, sides: Sides, log: SolveLog) -> Point:
        step = 2 * self._usual / x
        params: Arrays = {"root_step": math.sqrt(step), "bound": self._usual, "vary": sides[::-1]}
        found = self._maximum(self._lagrangian, params, max(step, 1.0), log)
        z = found.arrays["residual"] @ self.directions.experiment.rest / math.sqrt(step)
        low, high = sides[0] * found.arrays["c1.gamma"], sides[1] * found.arrays["c0.gamma"]
        bias = max(float(self.directions.loadings(z) @ (high - low)) / 2, 0.0 if sides == BOTH else -math.inf)
        return Point(
            z, math.sqrt(1 + z @ z), bias, x, x, low if sides[0] else None, high if sides[1] else None
        )

    def settled(self, z: Array, risk: float, bound: float) -> bool:
        return bound * self.reach > FAR and risk <= self.no_bias * self.reach

    def _ended(self, point: Point) -> bool:
        return point.bias >= -self.no_bias * self.reach and super()._ended(point)

    def extremes(self, point: Point, bound: float, log: SolveLog) -> tuple[float, float]:
        if bound == 0:
            return 0.0, 0.0
        loadings = self.directions.loadings(point.z)
        least, largest = -self.support(-loadings, log, point.sd), self.support(loadings, log, point.sd)
        # The solve's own gammas are points of the set too, so they can only correct a support that fell short.
        if point.least_at is not None:
            least = min(least, float(loadings @ point.least_at))
        if point.largest_at is not None:
            largest = max(largest, float(loadings @ point.largest_at))
        return bound * least, bound * largest

    def support(self, loadings: Array, log: SolveLog, sd: float | None = None) -> float:
        """The largest value of loadings' gamma. With ``sd``, a slope that is rounding error beside it is flat."""
        slope = sd / self._usual if sd else float(np.abs(loadings * self._units).max())
        unit = max(float(np.abs(loadings * self._sizes).max()), 1e-3 * slope if sd else 0.0)
        flat = SOLVER_NOISE * slope / unit
        found = self._widened(self._worst, {"loading": loadings / unit}, 1.0, log, flat)
        return math.inf if found is None else float(loadings @ found.arrays["c.gamma"])

    def require_zero(self, log: SolveLog) -> None:
        found = self._worst.solve(log, {"radius": SOLVER_NOISE}, accept=("optimal", "infeasible"))
        if found.status == "infeasible":
            raise InputError(
                "The set does not hold c = 0, so it rules out the correct model at which efficiency is measured. "
                "Loosen the constraints."
            )

    def modulus(self, delta: float, bound: float, sides: Sides, log: SolveLog) -> float:
        if 0 in (bound, delta) or self.needs_linear_rows:
            return self.least_value(delta, bound, sides, log)
        # Scaling the set and delta together scales omega, which keeps the variables at their usual size.
        stretch = bound / self._usual
        params: Arrays = {"delta": delta / stretch, "bound": self._usual, "vary": sides[::-1]}
        found = self._maximum(self._modulus, params, max(delta / stretch, 1.0), log)
        return stretch * found.objective / self.directions.experiment.std_error

    def best(self, rate: criteria.Rate, bound: float, log: SolveLog, sides: Sides = BOTH) -> Point:
        if bound and not self.directions.reduced.size:  # nothing to trade, but the bias may be infinite
            return self.at(self._usual, sides, log)
        return super().best(rate, bound, log, sides)

    def _maximum(self, problem: Problem, params: Arrays, size: float, log: SolveLog) -> Solution:
        found = self._widened(problem, params, size, log, SOLVER_NOISE)
        if found is None:
            sides = [self.support(sign * row, log) for row in np.eye(len(self._units)) for sign in (1, -1)]
            free = [math.inf in pair for pair in zip(sides[::2], sides[1::2])]
            names = self.directions.names
            raise no_finite_interval([name for name, is_free in zip(names, free) if is_free] or list(names))
        return found

    def _widened(
        self, problem: Problem, params: Arrays, size: float, log: SolveLog, flat: float
    ) -> Solution | None:
        """The solution in the first box that does not bind, or None if the maximum grows with the box.

        By convexity, a solution inside the box is global, and one box that gains nothing means that none will.
        A gain below ``flat`` for each unit of radius is the solver's rounding.
        """
        last = None
        boxes = 1 + round(math.log(size * LAST_RADIUS / FIRST_RADIUS, WIDENING))
        for radius in FIRST_RADIUS * WIDENING ** np.arange(boxes):
            found = problem.solve(log, {**params, "radius": radius}, accept=("optimal", "infeasible"))
            if found.status == "infeasible":
                continue
            gammas = [values for name, values in found.arrays.items() if name.endswith(".gamma")]
            if np.abs(np.array(gammas) / self._units).max() < INSIDE * radius:
                return found
            if last and found.objective - last.objective <= flat * radius * self.directions.data.std_error:
                return last
            last = found
        if last is None:
            raise InputError("The set is empty: no gamma meets all of its constraints. Loosen them.")
        return None
