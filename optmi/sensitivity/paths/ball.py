"""The frontier of a norm ball: section 4.2 and appendix A."""

import functools
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from optmi.errors import InputError, SolverError
from optmi.formulations.bias_variance import bias_variance, unbiased, with_sensitivity
from optmi.formulations.modulus import modulus
from optmi.formulations.whitened import unit_ball
from optmi.formulations.worst_bias import worst_bias
from optmi.inputs.checks import Array
from optmi.sensitivity import criteria
from optmi.sensitivity.experiment import Directions
from optmi.sensitivity.paths import exact as paths
from optmi.sensitivity.paths.frontier import BOTH, Frontier, Point, Sides, no_finite_interval
from optmi.sensitivity.paths.routing import require_special, takes_only_linear_rows
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import Failure, SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Solution, Special


class Ball(Frontier):
    """The estimators come from ``bias-variance``. Their bias is always recomputed as a dual norm, so an interval
    is valid however well that was solved.

    Args:
        serves: The formulation whose choice of solver applies.
    """

    def __init__(
        self, directions: Directions, p: float, choice: SolverChoice, serves: str = "bias-variance"
    ) -> None:
        super().__init__(directions)
        self.p, self._choice, self._serves = p, choice, serves
        self._algorithm = "closed-form" if p == 2 else "homotopy"
        self._unit = float(directions.lengths.max()) or 1.0  # the Pyomo model's unit of loading
        self._scale = float(np.linalg.norm(directions.reduced, axis=0).max(initial=0.0)) or 1.0  # the path's
        self._power = 2 if p == 2 else 1
        biased = bool(directions.biasing(self.origin))
        self.reach = paths.dual_norm(directions.b, p) if biased else self._unit
        self._rigid = not (biased and directions.reduced.size)  # efficient GMM is the whole frontier
        self._exact = isinstance(choice[serves], str)
        if not self._exact:
            self.tolerance, self.no_bias = 1e-7, 1e-8

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("_problem", "_moduli")}

    def guess(self, price: float) -> float:
        return price / self.reach if self.p == 2 else price

    def fixed(self, z: Array) -> Point:
        return self._point(z, 0.0)

    def extremes(self, point: Point, bound: float, log: SolveLog, sides: Sides = BOTH) -> tuple[float, float]:
        if bound == math.inf:
            largest = math.inf if self.directions.biasing(point.z) else 0.0
        else:
            largest = bound * paths.dual_norm(self.directions.loadings(point.z), self.p)
        return -largest, largest

    def best(
        self, rate: criteria.Rate, bound: float, log: SolveLog, sides: Sides = BOTH, near: float = 0.0
    ) -> Point:
        if bound == math.inf:
            return self._unbiased(log)
        if self._rigid or bound == 0:
            return self.fixed(self.origin)
        self._announce(log)
        return super().best(rate, bound * sum(sides) / 2, log, BOTH, near)

    def at(self, x: float, sides: Sides, log: SolveLog) -> Point:
        if self._rigid:
            return self._point(self.origin, x)
        if self._exact and not isinstance(path := self._path, str):
            return self._point(self.directions.seen @ path.z(x * self._scale**self._power), x)
        found = self._problem.solve(log, {"penalty": x * self._unit**self._power})
        return self._point(found.arrays["u"] @ self.directions.experiment.rest, x)

    def end(self, log: SolveLog) -> Point:
        if self._rigid:
            return self.fixed(self.origin)
        self._announce(log)
        if self._exact and not isinstance(self._path, str):
            return self.at(self._path.last / self._scale**self._power, BOTH, log)
        return super().end(log)

    def outline(self, log: SolveLog) -> list[Point]:
        if not self._rigid and self._exact and isinstance(self._path, paths.Homotopy):
            self._announce(log)
            return [self.at(knot / self._scale, BOTH, log) for knot in self._path.knots]
        return super().outline(log)

    def modulus(self, delta: float, bound: float, sides: Sides, log: SolveLog) -> float:
        if sides != BOTH:  # by centrosymmetry, section C.6
            return self.modulus(2 * delta, bound, BOTH, log) / 2
        chosen = self._choice["modulus"]
        if delta == 0 or isinstance(chosen, str) or takes_only_linear_rows(chosen):
            return self._dual.least_value(delta, bound, BOTH, log)
        found = self._modulus(bound).solve(log, self._modulus_params(delta, bound))
        return found.objective / self.directions.experiment.std_error

    def modulus_formulation(self, delta: float, bound: float, description: str) -> Formulation:
        return self._modulus(bound).formulation(self._modulus_params(delta, bound), None, description)

    def bias_formulation(self, z: Array, bound: float, description: str) -> Formulation:
        if bound == math.inf:
            raise InputError("'worst-bias' needs a finite bound. With none, the bias is zero or infinite.")
        build = functools.partial(worst_bias, self.directions.data, unit_ball(self.p))
        params = {"loading": bound * self.directions.loadings(z)}
        return Problem("worst-bias", build, self._choice).formulation(params, None, description)

    def frontier_formulation(self, bias: float, bound: float, description: str) -> Formulation:
        """The user's copy of (22), for a bias on the estimate's scale."""
        data, of_u = self.directions.data, self.directions.experiment.of_whitened
        unit = data.std_error * bound * self._unit or None  # with a bound of zero, no bias is too large
        if bound == math.inf:
            special = Special("closed-form", lambda params: self._solution(self.directions.least_biased, 0.0))
            build = self._unbiased_model
        else:
            special = Special(
                self._algorithm, functools.partial(self._solve_frontier, data.std_error * bound)
            )
            build = functools.partial(bias_variance, data, self.p, unit, bias)
        problem = self._problem_of(lambda: with_sensitivity(build(), data, of_u), [special])
        return problem.formulation(None, None, description)

    def _point(self, z: Array, x: float) -> Point:
        bias = paths.dual_norm(self.directions.loadings(z), self.p)
        return Point(z, math.sqrt(1 + z @ z), bias, x * bias if self.p == 2 else x, x)

    @cached_property
    def _path(self) -> paths.Ridge | paths.Homotopy | str:
        """The exact path, or why there is none."""
        require_special(self._choice, self._serves, self._algorithm, f"a ball with p={self.p:g}")
        A, b = self.directions.reduced / self._scale, self.directions.b / self._scale
        try:
            return paths.Ridge(A, b) if self.p == 2 else paths.Homotopy(A, b, self.p)
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            self.tolerance, self.no_bias = 1e-7, 1e-8
            return str(error)

    def _announce(self, log: SolveLog) -> None:
        """Record the exact path as one solve. If it failed, HiGHS takes over point by point."""
        if self._exact:
            path = self._path
            failure = (
                Failure(self._serves, self._algorithm, "failed", path, "") if isinstance(path, str) else None
            )
            log.record(self._serves, self._algorithm, failure=failure)

    def _problem_of(self, build: Callable[[], Any], specials: list[Special] | None = None) -> Problem:
        choice = SolverChoice({"bias-variance": self._choice[self._serves]}, catalogue.SENSITIVITY)
        return Problem("bias-variance", build, choice, specials=specials or ())

    @cached_property
    def _problem(self) -> Problem:
        return self._problem_of(functools.partial(bias_variance, self.directions.data, self.p))

    @cached_property
    def _dual(self) -> "Ball":
        """The same frontier under the modulus's solver."""
        twin = Ball(self.directions, self.p, self._choice, "modulus")
        if self._choice["modulus"] == self._choice[self._serves] == "auto" and not self._rigid:
            twin.__dict__["_path"] = self._path
        return twin

    def _unbiased(self, log: SolveLog) -> Point:
        """Equation (16)."""
        z, seen = self.directions.least_biased, self.directions.seen
        if biasing := self.directions.biasing(z):
            raise no_finite_interval(biasing)
        if self._exact or self._rigid:
            log.record(self._serves, "closed-form")
        else:
            found = (
                self._problem_of(self._unbiased_model).solve(log).arrays["u"]
                @ self.directions.experiment.rest
            )
            z = found + seen @ ((z - found) @ seen)  # an infinite bound forgives no residual of the solver's
        return Point(z, math.sqrt(1 + z @ z), 0.0)

    def _unbiased_model(self) -> Any:
        data, reduced = self.directions.data, self.directions.reduced
        order = linalg.qr(reduced / self.directions.units, mode="r", pivoting=True)[1] if reduced.size else []
        return unbiased(data, [data.directions[j] for j in sorted(order[: len(reduced)])])

    def _modulus(self, bound: float) -> Problem:
        return self._moduli[bound == math.inf]

    @cached_property
    def _moduli(self) -> list[Problem]:
        """The Pyomo modulus for a finite bound, and for an infinite one."""
        data, special = self.directions.data, Special(self._algorithm, self._solve_modulus)
        free = Special("closed-form", lambda params: self._solve_modulus({**params, "bound": math.inf}))
        return [
            Problem(
                "modulus", functools.partial(modulus, data, unit_ball(self.p)), self._choice, None, [special]
            ),
            Problem(
                "modulus", functools.partial(modulus, data, lambda block: None), self._choice, None, [free]
            ),
        ]

    def _modulus_params(self, delta: float, bound: float) -> dict[str, float]:
        if bound == math.inf and (biasing := self.directions.biasing(self.directions.least_biased)):
            raise no_finite_interval(biasing)
        return {"delta": delta, "bound": 1 / self._unit if bound == math.inf else bound}

    def _exactly(self) -> "Ball":
        """The same frontier by its special-purpose solver alone."""
        twin = Ball(self.directions, self.p, SolverChoice("auto", catalogue.SENSITIVITY))
        if not twin._rigid and isinstance(twin._path, str):
            raise ArithmeticError(twin._path)
        return twin

    def _solve_frontier(self, unit: float, params: Mapping[str, Any]) -> Solution:
        """The named solver of ``bias-variance``. It obeys both the penalty and the cap on the bias."""
        exact, log, penalty = self._exactly(), SolveLog(), float(params["penalty"])
        if penalty < 0:
            raise SolverError(f"{self._algorithm!r} needs a penalty of zero or more. Use solver='ipopt'.")
        point = exact.at(penalty / self._unit**self._power, BOTH, log)
        if unit and point.bias > (cap := float(params["bias"]) / unit):
            point = exact.with_bias(cap, log)
            if point.bias > cap + 1e-7 * self.reach:
                return Solution("infeasible", message=f"the least bias is {point.bias * unit:.6g}")
        return self._solution(point.z, penalty, loadings=True)

    def _solution(self, z: Array, penalty: float, *, loadings: bool = False) -> Solution:
        model, loading = self.directions.experiment, self.directions.loadings(z) / self._unit
        arrays = {"u": model.efficient + model.rest @ z, "k": model.weights(z)}
        if loadings:
            arrays["loading"] = loading
            if self.p != 2:
                arrays["ceiling"] = np.abs(loading).max(keepdims=True) if self.p == 1 else np.abs(loading)
        charge = 2 / self._power * penalty * paths.dual_norm(loading, self.p) ** self._power
        return Solution("optimal", model.std_error**2 * float(1 + z @ z + charge), arrays, message="exact")

    def _solve_modulus(self, params: Mapping[str, Any]) -> Solution:
        """The named solver of ``modulus``. The multipliers of the path are the least favourable gamma."""
        exact, directions, model = self._exactly(), self.directions, self.directions.experiment
        delta, bound = abs(float(params["delta"])), abs(float(params["bound"]))
        point = exact.best(criteria.for_modulus(delta), bound, SolveLog())
        step = delta / point.sd
        if bound == math.inf:
            target = step * point.z @ directions.seen
            apart = np.linalg.lstsq(directions.reduced / directions.units, target)[0] / directions.units
            gamma = apart * self._unit / 2
        elif exact._rigid or bound == 0:
            gamma = -paths.attaining(directions.b, self.p)
            apart = 2 * bound * gamma
        else:
            assert not isinstance(exact._path, str)
            apart = -step * exact._path.gamma(point.x * self._scale**self._power) / self._scale
            gamma = apart / (2 * bound)
        difference, residual = directions.lengths * apart, step * (model.efficient + model.rest @ point.z)
        s = (directions.data.B @ difference - residual) @ model.span
        arrays = {"c1.gamma": gamma, "s": s, "difference": difference, "residual": residual}
        if self.p == 1 and bound < math.inf:
            arrays["c1.size"] = np.abs(gamma)
        return Solution("optimal", model.std_error * float(model.slope @ s), arrays, message="exact")
