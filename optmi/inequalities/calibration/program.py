"""Each draw's ``calibration``, by the solver that the user chose for that formulation."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from optmi.formulations.calibration import calibration
from optmi.inequalities.calibration.linearised import Lines
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.solvers import simplex
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Solution, Special

NAME, SPECIAL = "calibration", "pivoting"


class CalibrationProgram:
    def __init__(
        self, moments: Sequence[str], parameters: Sequence[str], constraints: int, solvers: SolverChoice
    ) -> None:
        build = partial(calibration, moments, parameters, constraints)
        self._problem = Problem(NAME, build, solvers, SPECIAL, [Special(SPECIAL, _by_pivoting)])

    def __call__(self, lines: Lines, draws: Rows, log: SolveLog) -> Array:
        """The optimal values for some of the draws."""
        levels = np.full(len(draws), np.nan)
        if self._problem.special:
            levels = np.maximum(simplex.solve(*inequalities(lines, draws)).x[:, -1], 0.0)
            log.record(NAME, SPECIAL, int(np.isfinite(levels).sum()))
        for at in np.flatnonzero(np.isnan(levels)):
            found = self._problem.solve(log, lines.params(draws[at]), where=f"draw {draws[at]}")
            levels[at] = max(found.objective, 0.0)
        return levels

    def formulation(self, lines: Lines, draw: int, description: str) -> Formulation:
        return self._problem.formulation(lines.params(draw), None, description)


def inequalities(lines: Lines, draws: Rows, held: int | None = None) -> tuple[Array, Array]:
    """The rows and floors that ``simplex`` takes, with the moments last. ``held`` is as in ``steps``."""
    to_steps, others = steps(lines.direction, held)
    fixed = ~others
    size, moments = to_steps.shape[1] + 1, len(lines.gradient)
    in_steps = np.concatenate([to_steps[fixed], -to_steps, lines.slope @ to_steps, lines.gradient @ to_steps])
    rows = np.eye(size + len(in_steps), size)
    rows[size:, :-1], rows[-moments:, -1] = in_steps, 1.0
    limits = np.concatenate([lines.low[others], [0.0], lines.low[fixed], -lines.high, -lines.room])
    floors = np.empty((len(draws), len(rows)))
    floors[:, :-moments], floors[:, -moments:] = limits, -lines.draws[:, draws].T
    return rows, floors


def steps(direction: Array, held: int | None = None) -> tuple[Array, Any]:
    """The step as a matrix times all its entries but the one that is ``held``, which keeps the target where it is;
    and which those are. By default the target's steepest parameter is held."""
    matrix, others = np.eye(len(direction)), np.ones(len(direction), dtype=bool)
    if direction.any():
        held = int(np.abs(direction).argmax()) if held is None else held
        matrix[held], others[held] = -direction / direction[held], False
    return matrix[:, others], others


def _by_pivoting(params: Mapping[str, Any]) -> Solution:
    draw, direction, low, high, room, gradient, slope = (
        np.ravel(params.get(name, ())).astype(float)
        for name in ("draw", "direction", "low", "high", "room", "gradient", "slope")
    )
    gradient, slope = gradient.reshape(len(draw), len(low)), slope.reshape(len(room), len(low))
    lines = Lines(draw[:, None], gradient, direction, low, high, room, slope)
    x = simplex.solve(*inequalities(lines, np.arange(1))).x[0]
    if np.isnan(x).any():
        return Solution("limit", message="the pivots did not finish")
    return Solution("optimal", float(x[-1]), {"step": steps(direction)[0] @ x[:-1], "level": x[-1:]})
