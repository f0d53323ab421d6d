"""One step of the trust region, by DAQP on arrays or by the solver that the user named."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import daqp
import numpy as np

from optmi.errors import SolverError
from optmi.formulations.aids.step import step as formulation
from optmi.inputs.checks import Array
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Solution, Special
from optmi.solvers.reading.graph import BUILDING

PRICE = 1e3  # of the excess, so that a step meets the limits whenever it can
CONVEX = 1e-3  # DAQP needs some curvature in every variable. This little moves a solution by about as much
GRID_POINTS = 2001


class Steps:
    """Solves the steps toward the optimum of the formulation ``name``."""

    def __init__(self, name: str, solvers: SolverChoice) -> None:
        self.name, self._solvers = name, solvers
        self._problems: dict[tuple[int, int, int], Problem] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "_solvers": self._solvers, "_problems": {}}

    def solve(self, terms: int, params: dict[str, Any], log: SolveLog) -> tuple[Array, Array] | None:
        """The step and each row's multiplier, which is 0 from a solver that gives none. None if the solvers fail."""
        problem = self.problem(terms, params)
        found = problem.attempt(log, params, {}, ("optimal",), "a step", np.inf, 2)
        if found is None:
            return None
        return found.arrays["step"], np.abs(found.duals.get("below", np.zeros(len(params["level"]))))

    def problem(self, terms: int, params: dict[str, Any]) -> Problem:
        """The program that takes these Params, of whose rows the first are ``terms``."""
        rows, size = params["slope"].shape
        shape = size, terms, rows - terms
        if shape not in self._problems:
            if self._solvers[self.name] == "grid" and size > 1:
                raise SolverError(
                    "The solver 'grid' is for one free parameter. Use 'auto', 'highs' or 'ipopt'."
                )
            specials = [Special("daqp", partial(_by_daqp, terms)), Special("grid", partial(_by_grid, terms))]
            build = partial(formulation, *shape, self._curved)
            self._problems[shape] = Problem(self.name, build, self._solvers, "daqp", specials)
        return self._problems[shape]

    @cached_property
    def _curved(self) -> bool:
        """A solver of linear programs alone gets no Hessian, and takes more steps."""
        chosen = self._solvers[self.name]
        return isinstance(chosen, str) or takes(chosen, partial(formulation, 1, 1, 1, True))


def takes(solver: Any, build: Callable[[], Any]) -> bool:
    """Whether a back end can take a model."""
    try:
        with BUILDING:
            solver.compile(build())
    except SolverError:
        return False
    return True


def _by_daqp(terms: int, params: Mapping[str, Any]) -> Solution:
    """Only the rows that can bind within the bounds are passed on."""
    level, low, high = (np.ravel(params[name]) for name in ("level", "low", "high"))
    size, price, least = len(low), float(np.sum(params["price"])), float(np.sum(params["least_excess"]))
    slope = np.reshape(params["slope"], (-1, size))
    reach = np.abs(slope) @ np.maximum(high, -low)
    may_bind = level + reach >= least
    may_bind[:terms] = (level + reach)[:terms] >= (level - reach)[:terms].max()
    rows = np.flatnonzero(may_bind)
    matrix, hessian, cost = (
        np.empty((len(rows), size + 2)),
        np.zeros((size + 2, size + 2)),
        np.zeros(size + 2),
    )
    matrix[:, :size], matrix[:, size], matrix[:, -1] = (
        slope[rows],
        -1.0 * (rows < terms),
        -1.0 * (rows >= terms),
    )
    hessian[:size, :size] = np.reshape(params["hessian"], (size, size))
    hessian[size, size], hessian[-1, -1], cost[size], cost[-1] = CONVEX, CONVEX * price, 1.0, price
    upper, lower = np.concatenate([high, [1e30, 1e30], -level[rows]]), np.full(size + 2 + len(rows), -1e30)
    lower[:size], lower[size + 1] = low, least
    x, _, status, info = daqp.solve(hessian, cost, matrix, upper, lower, primal_tol=1e-10)
    if status < 1 or not np.isfinite(x).all():
        return Solution("failed", message=f"DAQP's exit flag is {status}")
    duals = np.zeros(len(level))
    duals[rows] = -info["lam"][size + 2 :]
    value = x[size] + price * x[-1] + x[:size] @ hessian[:size, :size] @ x[:size] / 2
    arrays = {"step": x[:size], "largest": x[size:-1], "excess": x[-1:]}
    return Solution("optimal", float(value), arrays, _duals=lambda: {"below": duals})


def _by_grid(terms: int, params: Mapping[str, Any]) -> Solution:
    """For one parameter: the best of many steps."""
    level, slope, low, high, bend = (
        np.ravel(params[name]) for name in ("level", "slope", "low", "high", "hessian")
    )
    steps = np.append(np.linspace(low, high, GRID_POINTS), 0.0)
    rows = level[:, None] + slope[:, None] * steps
    excess = rows[terms:].max(axis=0, initial=np.sum(params["least_excess"]))
    values = rows[:terms].max(axis=0) + params["price"] * excess + bend * steps**2 / 2
    return Solution("optimal", float(values.min()), {"step": steps[[values.argmin()]]})
