"""The program "gcc", its special-purpose solver, and the degrees of freedom at its solution.

The objective is flat in theta. A slight pull toward a centre makes it a problem of least distance, which non-negative
least squares solves, and picks the nearest of the thetas that tie. Where the pull matters, the centre moves.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.optimize import linprog

from optmi.formulations.linear_moments import Affine, LinearModel, gcc
from optmi.inputs.checks import Array
from optmi.linear.geometry.distance import shortest
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Solution, Special

SPECIAL = "least-distance"
PULL = 1e-4  # a change in theta that moves the means by a standard error costs as much as this much noise
RANGE = 0.1  # standard errors: a parameter's whole range is no longer than this, however little it moves the means
ROUNDS = 10  # times that the centre moves
BINDING = 1e-5  # standard errors: a row with less slack binds, and one may be violated by as much
INTERIOR = 1e-9  # standard errors: this much slack gives an equality's two rows room between them
ROUNDING = 1e-14  # more of it, relative to a row's terms

Mask = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Nearest:
    """A solution, with every row of the program in terms of the residual and then the pull.

    Attributes:
        binding: Which rows bind.
    """

    distance: float
    point: Array
    rows: Array
    residual: Array
    binding: Mask

    def freedom(self, binding: Mask) -> int:
        """The rank of some rows, less that of their slopes in theta: how many combinations only noise can move."""
        basis = linalg.orth(self.rows[binding].T, 1e-12)
        return int((linalg.svdvals(basis[: len(self.residual)]) > 0.1).sum())


class Program:
    """For one model and the targets that it holds. The rows are the targets, moments, constraints and ranges."""

    def __init__(self, model: LinearModel, targets: Affine, solvers: SolverChoice) -> None:
        self._model, size = model, len(model.parameters)
        special = Special(SPECIAL, self._least_distance)
        self.problem = Problem("gcc", partial(gcc, model, targets), solvers, SPECIAL, [special])
        ranges = Affine(
            model.parameters * 2, np.r_[-model.lower, model.upper], np.r_[np.eye(size), -np.eye(size)]
        )
        parts = targets, model.moments, model.constraints, ranges
        self._level, self._slope = np.hstack([p.level for p in parts]), np.vstack([p.slope for p in parts])
        self._equal = np.hstack([np.arange(len(p.names))[::-1] < p.equalities for p in parts])

    def solve(self, value: Array, root: Array, log: SolveLog, feasible: Any = False) -> Nearest | None:
        """None if no residual and no theta meet the rows. If it is known to be ``feasible``, that is a failure."""
        answers = ("optimal",) if feasible else ("optimal", "infeasible")
        found = self.problem.solve(log, {"value": value, "root": root}, accept=answers)
        if found.status == "infeasible":
            return None
        point, (rows, sizes, _) = found.arrays["theta"], self._rows(value, root)
        slack = self._slack(value, point) / sizes + rows[:, : len(root)] @ found.arrays["residual"]
        return Nearest(
            max(found.objective, 0.0),
            point,
            rows,
            found.arrays["residual"],
            self._equal | (slack < 10 * BINDING),
        )

    def _rows(self, value: Array, root: Array) -> tuple[Array, Array, Array]:
        """The rows, each over its size in standard errors; those sizes; and theta's change for a unit of pull."""
        model = self._model
        errors = np.hypot(model.errors, np.linalg.norm(root, axis=1))
        moves = np.vstack(
            [model.moments.slope / errors[:, None], np.diag(RANGE**-1 / (model.upper - model.lower))]
        )
        turn = np.linalg.inv(np.linalg.qr(moves, "r"))
        noise, slopes = np.zeros((len(self._level), len(root))), self._slope @ turn
        noise[len(value) : len(value) + len(root)] = root
        sizes = np.linalg.norm(np.hstack([noise, slopes]), axis=1)
        sizes[sizes == 0] = 1.0
        return np.hstack([noise, slopes / PULL]) / sizes[:, None], sizes, turn / PULL

    def _slack(self, value: Array, point: Array) -> Array:
        return self._level + self._slope @ point - np.pad(value, (0, len(self._level) - len(value)))

    def _least_distance(self, params: Mapping[str, Any]) -> Solution:
        model, value, root = self._model, params["value"], params["root"]
        (rows, sizes, turn), point, k = self._rows(value, root), model.centre, len(root)
        rows = np.vstack([rows, -rows[self._equal]])
        for _ in range(ROUNDS):
            slack = self._slack(value, point) / sizes
            room = INTERIOR + ROUNDING * (np.abs(self._level) + np.abs(self._slope) @ np.abs(point)) / sizes
            floors = -np.r_[slack + room, (room - slack)[self._equal]]
            try:
                x = shortest(rows, floors)
            except RuntimeError:  # too many iterations
                break
            point, distance = point + turn @ x[k:], float(x[:k] @ x[:k])
            if (floors - rows @ x).max() > BINDING + INTERIOR * math.sqrt(x @ x):
                if linprog(np.zeros(len(x)), -rows, -floors, bounds=(None, None)).status == 2:
                    return Solution("infeasible", message="rows with no noise cannot hold")
                break
            if x[k:] @ x[k:] <= 1e-3 * max(distance, 1.0):
                arrays = {"theta": np.clip(point, model.lower, model.upper), "residual": x[:k]}
                return Solution("optimal", distance, arrays)
        return Solution("failed", message="non-negative least squares did not reach a solution")
