"""The estimators with the least variance for their bias, and the search among them: section 2.2."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from optmi.errors import InputError, SolverError
from optmi.formulations.whitened import Restriction
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.sensitivity import criteria
from optmi.sensitivity.experiment import Directions
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog

Sides = tuple[int, int]
"""Whether the least and the largest bias count. One that does not is taken at c = 0."""
BOTH: Sides = (1, 1)
ABOVE: Sides = (0, 1)
BELOW: Sides = (1, 0)

SOLVER_NOISE = 1e-7  # relative: a smaller difference between two solves is their tolerance
FAR = 1e4  # a price or a bound this many times its natural size stands for an infinite one
_INSERTED = 60  # points in an outline besides its ends, which draw a smooth curve
_FIRST_STEP, _LONGEST_STEP = 0.5, 2.5  # in log x, while a root is bracketed
_FARTHEST = 150  # in log x: the square of a place this far off is still a float


class Point(NamedTuple):
    """One estimator, in standard errors of efficient GMM and for a bound of 1."""

    z: Array
    sd: float
    bias: float  # half the distance between the least and the largest
    price: float = 0.0  # the frontier's slope: what one unit less of bias adds to sd^2 / 2
    x: float = 0.0  # its place on the frontier
    least_at: Array | None = None  # the gamma with the least bias, if the solve found it
    largest_at: Array | None = None


class NoFiniteInterval(InputError):
    """Every estimator's worst-case bias is infinite."""


def no_finite_interval(directions: list[object]) -> NoFiniteInterval:
    """The error for a set that is unbounded in these directions."""
    return NoFiniteInterval(
        f"No interval is finite under this set: with no bound on the directions {checks.listing(directions)} of "
        "B, the moments do not identify the target. Give a finite bound, or fewer directions."
    )


class Frontier:
    """One shape of set, at every bound. A place x runs from 0, which is efficient GMM, to the least bias."""

    restriction: Restriction  # the set, for a bound of 1, as the formulations take it
    symmetric: bool
    reach: float  # the size of efficient GMM's bias for a bound of 1, or a stand-in if that is 0 or infinite
    tolerance = 1e-11  # of log x, for an exact algorithm
    no_bias = 1e-12  # a bias below this share of efficient GMM's is the end of the frontier
    least_rate = 1e-12  # keeps x above zero, where a criterion would pay nothing for less bias

    def __init__(self, directions: Directions, choice: SolverChoice) -> None:
        self.directions, self.choice = directions, choice
        self.origin = np.zeros(len(directions.A))

    def at(self, x: float, sides: Sides, log: SolveLog) -> Point:
        """The estimator at a place, by one solve."""
        raise NotImplementedError

    def extremes(self, point: Point, bound: float, log: SolveLog) -> tuple[float, float]:
        """The least and the largest bias of any estimator, from their definition."""
        raise NotImplementedError

    def modulus(self, delta: float, bound: float, sides: Sides, log: SolveLog) -> float:
        """The modulus of continuity omega(delta), equation (31)."""
        raise NotImplementedError

    def require_special(self, formulation: str, able: str | None, case: str) -> None:
        """Refuse a special-purpose solver that was named for a set that it cannot take."""
        named = self.choice[formulation]
        if isinstance(named, str) and named not in ("auto", able):
            other = f"{able!r}, " if able else ""
            raise SolverError(
                f"{named!r} cannot solve {formulation!r} for {case}. Use solver={other}'highs' or 'auto'."
            )

    @property
    def needs_linear_rows(self) -> bool:
        """Whether the modulus's solver takes no quadratic constraint, so that omega must come by duality."""
        return "highs" in getattr(self.choice["modulus"], "name", "")

    def allow_for_solver_noise(self) -> None:
        """Loosen the tolerances, for points that come from a back end."""
        self.tolerance, self.no_bias = 1e-7, 1e-8

    def require_zero(self, log: SolveLog) -> None:
        """Refuse a set that excludes correct specification."""

    def settled(self, z: Array, risk: float, bound: float) -> bool:
        """Whether no larger bound moves an end outwards. ``risk`` is the bias that it allows for, per unit."""
        return bound * self.reach > 1 and not self.directions.biasing(z)

    def guess(self, price: float) -> float:
        """A place whose slope is about this."""
        return price

    def fixed(self, z: Array) -> Point:
        """An estimator that was not found by a search."""
        return Point(z, math.sqrt(1 + z @ z), 0.0)

    def best(self, rate: criteria.Rate, bound: float, log: SolveLog, sides: Sides = BOTH) -> Point:
        """The estimator that minimises a criterion."""
        if bound == 0:
            return self.fixed(self.origin)

        def excess(point: Point) -> float:
            wanted = bound * point.sd * max(rate(bound * point.bias / point.sd), self.least_rate)
            return (point.price - wanted) / (point.price + wanted)

        start = self.guess(bound * max(rate(bound * self.reach), self.least_rate))
        return self._root(excess, start, sides, log)

    def least_value(self, delta: float, bound: float, sides: Sides, log: SolveLog) -> float:
        """omega(delta) by duality, as the least value of 2 bias + delta sd."""
        if delta == 0 and 0 < bound < math.inf:
            point = self.end(log)
        else:
            point = self.best(criteria.for_modulus(delta or 1.0), bound, log, sides)
        return delta * point.sd + (2 * bound * point.bias if point.bias else 0.0)

    def with_bias(self, bias: float, log: SolveLog) -> Point:
        """The least variance with at most this bias for a bound of 1, or the least bias if that is larger."""
        if (first := self._first(log)).bias <= bias:
            return first
        end = self.end(log)
        if end.bias >= bias:
            return end
        start = self.guess(1 / self.reach)
        return self._root(lambda point: 1 - point.bias / bias, start, BOTH, log)

    def end(self, log: SolveLog) -> Point:
        """The estimator with the least bias. The price rises until no more than a trace of bias can be left."""
        point = self.at(self.guess(1 / self.reach), BOTH, log)
        sizes = np.linalg.norm(self.directions.reduced, axis=0)
        spread = sizes.max() / sizes[sizes > 0].min() if sizes.any() else 1.0
        while not self._ended(point):
            last, point = point, self.at(10 * point.x, BOTH, log)
            dear = point.price * self.reach > FAR * spread * point.sd**2
            if dear and last.bias - point.bias < SOLVER_NOISE * self.reach:
                break
        return point

    def outline(self, log: SolveLog) -> list[Point]:
        """Points that trace the frontier, from the largest bias to the least."""
        first, end = self._first(log), self.end(log)
        if first.bias == math.inf:
            first = self.at(self.guess(1e-3 / self.reach), BOTH, log)  # near it, with a finite bias
        points = [first, end]
        width, height = first.bias - end.bias, math.log(end.sd / first.sd)
        if width <= SOLVER_NOISE * self.reach or height <= 1e-14:
            return [first]
        for _ in range(_INSERTED):
            across, up = np.diff([(point.bias, np.log(point.sd)) for point in points], axis=0).T
            at = int(np.hypot(across / width, up / height).argmax())  # the widest gap
            low, high = points[at].x, points[at + 1].x
            points.insert(at + 1, self.at(math.sqrt(low * high) or high / 30, BOTH, log))
        return points

    def _first(self, log: SolveLog) -> Point:
        """Efficient GMM."""
        point = self.fixed(self.origin)
        least, largest = self.extremes(point, 1.0, log)
        return point._replace(bias=(largest - least) / 2)

    def _ended(self, point: Point) -> bool:
        return point.bias <= self.no_bias * self.reach * point.sd

    def _root(self, excess: Callable[[Point], float], start: float, sides: Sides, log: SolveLog) -> Point:
        """The place where ``excess`` turns positive, or the end of the frontier if it never does."""
        seen: dict[float, tuple[float, Point]] = {}

        def value(log_x: float) -> float:
            if log_x not in seen:
                point = self.at(math.exp(log_x), sides, log)
                seen[log_x] = excess(point), point
            return seen[log_x][0]

        here = math.log(start)
        step = -_FIRST_STEP if value(here) > 0 else _FIRST_STEP
        while abs(here - math.log(start)) < _FARTHEST:
            point = seen[here][1]
            at_an_end = self._ended(point) if step > 0 else point.z @ point.z < 1e-24
            if at_an_end:
                break
            if value(here) * value(here + step) <= 0:
                here = brentq(value, here, here + step, xtol=self.tolerance)
                break
            here, step = here + step, max(min(2 * step, _LONGEST_STEP), -_LONGEST_STEP)
        value(here)
        return seen[here][1]
