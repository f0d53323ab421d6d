"""The frontier of a norm ball: section 4.2 and appendix A."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from optmi.formulations.bias_variance import bias_variance, unbiased
from optmi.formulations.modulus import modulus
from optmi.formulations.whitened import unit_ball, unrestricted
from optmi.inputs.checks import Array
from optmi.sensitivity import criteria
from optmi.sensitivity.experiment import Directions
from optmi.sensitivity.paths.exact import Homotopy, Ridge, dual_norm
from optmi.sensitivity.paths.frontier import BOTH, Frontier, Point, Sides, no_finite_interval
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import Failure, SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Special


class Ball(Frontier):
    """The estimators come from ``bias-variance``, by its exact path unless a back end is named.

    Their bias is always recomputed as a dual norm, so an interval is valid however well that was solved.

    Args:
        serves: The formulation whose choice of solver applies.

    Attributes:
        unit: The Pyomo model's unit of loading.
        scale: The exact path's.
        power: That of the bias in the penalty.
        rigid: Whether efficient GMM is the whole frontier.
        failure: Why the exact path failed, if it did.
    """

    symmetric = True

    def __init__(
        self, directions: Directions, p: float, choice: SolverChoice, serves: str = "bias-variance"
    ) -> None:
        super().__init__(directions, choice)
        self.p, self._serves = p, serves
        self.restriction = partial(unit_ball, p)
        self.algorithm, self.power = ("closed-form", 2) if p == 2 else ("homotopy", 1)
        self.unit = float(directions.lengths.max()) or 1.0
        self.scale = float(np.linalg.norm(directions.reduced, axis=0).max(initial=0.0)) or 1.0
        biased = bool(directions.biasing(self.origin))
        self.reach = dual_norm(directions.b, p) if biased else self.unit
        self.rigid = not (biased and directions.reduced.size)
        self.failure = ""
        self._by_backend = not isinstance(choice[serves], str)
        if self._by_backend:
            self.allow_for_solver_noise()

    @cached_property
    def path(self) -> Ridge | Homotopy | None:
        """The exact path. None if a back end was named, or if it failed and HiGHS takes over point by point."""
        if self._by_backend:
            return None
        self.require_special(self._serves, self.algorithm, f"a ball with p={self.p:g}")
        A, b = self.directions.reduced / self.scale, self.directions.b / self.scale
        try:
            return Ridge(A, b) if self.p == 2 else Homotopy(A, b, self.p)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            self.allow_for_solver_noise()
            self.failure = str(error)
            return None

    def guess(self, price: float) -> float:
        return price / self.reach if self.p == 2 else price

    def fixed(self, z: Array) -> Point:
        return self._point(z, 0.0)

    def extremes(self, point: Point, bound: float, log: SolveLog) -> tuple[float, float]:
        if bound == math.inf:
            largest = math.inf if self.directions.biasing(point.z) else 0.0
        else:
            largest = bound * dual_norm(self.directions.loadings(point.z), self.p)
        return -largest, largest

    def best(self, rate: criteria.Rate, bound: float, log: SolveLog, sides: Sides = BOTH) -> Point:
        if bound == math.inf:
            return self._unbiased(log)
        if self.rigid or bound == 0:
            return self.fixed(self.origin)
        self._record_path(log)
        return super().best(rate, bound * sum(sides) / 2, log)

    def at(self, x: float, sides: Sides, log: SolveLog) -> Point:
        if self.rigid:
            return self._point(self.origin, x)
        if self.path:
            return self._point(self.directions.seen @ self.path.z(x * self.scale**self.power), x)
        found = self._penalised.solve(log, {"penalty": x * self.unit**self.power})
        return self._point(found.arrays["u"] @ self.directions.experiment.rest, x)

    def end(self, log: SolveLog) -> Point:
        if self.rigid:
            return self.fixed(self.origin)
        self._record_path(log)
        return self.at(self.path.last / self.scale**self.power, BOTH, log) if self.path else super().end(log)

    def outline(self, log: SolveLog) -> list[Point]:
        if not self.rigid and isinstance(self.path, Homotopy):
            self._record_path(log)
            return [self.at(knot / self.scale, BOTH, log) for knot in self.path.knots]
        return super().outline(log)

    def modulus(self, delta: float, bound: float, sides: Sides, log: SolveLog) -> float:
        if sides != BOTH:  # by centrosymmetry, section C.6
            return self.modulus(2 * delta, bound, BOTH, log) / 2
        if delta == 0 or isinstance(self.choice["modulus"], str) or self.needs_linear_rows:
            return self._for_modulus.least_value(delta, bound, BOTH, log)
        problem = self._free_modulus if bound == math.inf else self._bounded_modulus
        found = problem.solve(log, self.modulus_params(delta, bound))
        return found.objective / self.directions.experiment.std_error

    def modulus_params(self, delta: float, bound: float) -> dict[str, float]:
        """The Params of ``modulus``. Where gamma is unrestricted, ``bound`` only sets its unit."""
        if bound == math.inf:
            self._require_unbiased()
        return {"delta": delta, "bound": 1 / self.unit if bound == math.inf else bound}

    def frontier_problem(self, build: Callable[[], Any], specials: Sequence[Special] = ()) -> Problem:
        """A form of ``bias-variance``, under the solver of the formulation that this ball serves."""
        choice = SolverChoice({"bias-variance": self.choice[self._serves]}, catalogue.SENSITIVITY)
        return Problem("bias-variance", build, choice, specials=specials)

    def unbiased_model(self) -> Any:
        """The model of an infinite bound, with a row for each of a set of independent directions."""
        data, reduced = self.directions.data, self.directions.reduced
        order = linalg.qr(reduced / self.directions.units, mode="r", pivoting=True)[1] if reduced.size else []
        return unbiased(data, [data.directions[j] for j in sorted(order[: len(reduced)])])

    def _point(self, z: Array, x: float) -> Point:
        bias = dual_norm(self.directions.loadings(z), self.p)
        return Point(z, math.sqrt(1 + z @ z), bias, x * bias if self.p == 2 else x, x)

    def _record_path(self, log: SolveLog) -> None:
        """The whole path counts as one solve."""
        if not self._by_backend:
            failure = None if self.path else Failure(self._serves, self.algorithm, "failed", self.failure, "")
            log.record(self._serves, self.algorithm, failure=failure)

    def _require_unbiased(self) -> None:
        if biasing := self.directions.biasing(self.directions.least_biased):
            raise no_finite_interval(biasing)

    def _unbiased(self, log: SolveLog) -> Point:
        """The least variance with no bias in any direction, equation (16)."""
        self._require_unbiased()
        z, seen = self.directions.least_biased, self.directions.seen
        if self._by_backend and not self.rigid:
            weights = self.frontier_problem(self.unbiased_model).solve(log).arrays["u"]
            found = weights @ self.directions.experiment.rest
            z = found + seen @ ((z - found) @ seen)  # an infinite bound forgives no residual of the solver's
        else:
            log.record(self._serves, "closed-form")
        return Point(z, math.sqrt(1 + z @ z), 0.0)

    @cached_property
    def _penalised(self) -> Problem:
        return self.frontier_problem(partial(bias_variance, self.directions.data, self.p))

    @cached_property
    def _bounded_modulus(self) -> Problem:
        return Problem("modulus", partial(modulus, self.directions.data, self.restriction, True), self.choice)

    @cached_property
    def _free_modulus(self) -> Problem:
        return Problem("modulus", partial(modulus, self.directions.data, unrestricted, True), self.choice)

    @cached_property
    def _for_modulus(self) -> "Ball":
        """The same frontier under the modulus's solver."""
        twin = Ball(self.directions, self.p, self.choice, "modulus")
        if self.choice["modulus"] == self.choice[self._serves] == "auto" and not self.rigid:
            twin.path, twin.failure = self.path, self.failure
        return twin
