"""SciPy's SLSQP on the compiled functions. It is for thousands of small problems with good starts."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import casadi
import numpy as np
import scipy
from scipy import optimize

from optmi.errors import SolverError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.solvers.graph import Evaluator
from optmi.solvers.protocol import Arrays, Solution, Status
from optmi.solvers.smooth import CONTRADICTORY, Instance, SmoothProgram

OPTIONS = {"maxiter": 150, "ftol": 1e-9, "feasibility": 1e-8}
MAX_VARIABLES = 1_000  # its matrices are dense
DIVERGED = 1e15
KERNEL_VERSIONS = ("1.16.", "1.17.")  # of SciPy, whose private SLSQP routine the tests compare with minimize
_STATUS: dict[int, Status] = {0: "optimal", 9: "limit"}  # it proves neither infeasibility nor unboundedness
_MESSAGES = {
    0: "converged",
    4: "incompatible constraints",
    8: "no descent in the line search",
    9: "iteration limit",
}


def check(options: Mapping[str, Any]) -> None:
    """Refuse an option that SLSQP does not take."""
    for name, value in options.items():
        checks.choice("SLSQP option", name, OPTIONS)
        (checks.integer if name == "maxiter" else checks.positive)(name, value)


class Compiled:
    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        self._program = program = SmoothProgram(model, "SLSQP")
        if program.x.numel() > MAX_VARIABLES:
            raise SolverError(
                f"SLSQP takes at most {MAX_VARIABLES:,} variables. Use solver='highs' or 'ipopt'."
            )
        self._options = OPTIONS | dict(options)
        both, arguments = casadi.vertcat(program.f, program.g), [program.x, program.p]
        self._values, self._slopes = Evaluator(arguments, [both]), Evaluator(arguments, [program.jacobian()])

    def solve(self, params: Arrays, start: Arrays) -> Solution:
        at = self._program.instance(params, start)
        if at.contradictory:
            return CONTRADICTORY
        if (at.lower == at.upper).all():
            only = self._program.conclude(at, "optimal", at.start, "every variable is fixed")
            return only if only.status == "optimal" else Solution("infeasible", message=only.message)
        self._values.inputs[1][:] = self._slopes.inputs[1][:] = at.params
        # SLSQP has one tolerance for the objective and the rows, so the rows are scaled to give them their own.
        ftol = self._options["ftol"]
        rows = _Rows(at, self._values, self._slopes, ftol / self._options["feasibility"])
        run = _by_kernel if scipy.__version__.startswith(KERNEL_VERSIONS) else _by_minimize
        x, mode = run(at, rows, ftol, int(self._options["maxiter"]))
        if mode == 8:  # the Hessian estimate has gone bad, often at the solution; a new start discards it
            x, mode = run(dataclasses.replace(at, start=x), rows, ftol, int(self._options["maxiter"]))
        status = _STATUS.get(mode, "failed") if np.abs(x).max() < DIVERGED else "failed"
        return self._program.conclude(at, status, x, _MESSAGES.get(mode, f"exit mode {mode}"))


class _Rows:
    """The objective, the equalities, and the inequalities as g >= 0. A row with infinite bounds costs nothing."""

    def __init__(self, at: Instance, values: Evaluator, slopes: Evaluator, scale: float) -> None:
        self._values, self._slopes = values, slopes
        same = at.row_lower == at.row_upper
        equal = np.flatnonzero(same)
        below, above = (np.flatnonzero(np.isfinite(bound) & ~same) for bound in (at.row_lower, at.row_upper))
        self.equalities, self.count = len(equal), len(equal) + len(below) + len(above)
        self._rows = np.concatenate([[-1], equal, below, above]) + 1
        self._bound = np.concatenate([[0.0], at.row_lower[equal], at.row_lower[below], at.row_upper[above]])
        self._sign = np.repeat([1.0, scale, -scale], [1, len(equal) + len(below), len(above)])

    def values(self, x: Array) -> Array:
        return self._sign * (self._values(x)[0].take(self._rows) - self._bound)

    def slopes(self, x: Array) -> Array:
        return self._sign[:, None] * self._slopes(x)[0].take(self._rows, axis=0)


def _by_minimize(at: Instance, rows: _Rows, ftol: float, maxiter: int) -> tuple[Array, int]:
    values, slopes = _remembered(rows.values), _remembered(rows.slopes)
    groups = (("eq", slice(1, 1 + rows.equalities)), ("ineq", slice(1 + rows.equalities, 1 + rows.count)))
    found = optimize.minimize(
        lambda x: values(x)[0],
        at.start,
        jac=lambda x: slopes(x)[0],
        method="SLSQP",
        bounds=optimize.Bounds(at.lower, at.upper),
        constraints=[
            {
                "type": kind,
                "fun": lambda x, part=part: values(x)[part],
                "jac": lambda x, part=part: slopes(x)[part],
            }
            for kind, part in groups
            if part.stop > part.start
        ],
        options={"ftol": ftol, "maxiter": maxiter},
    )
    return found.x, found.status


def _remembered(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """SciPy asks for the objective and each kind of row apart, at one point."""
    last = functools.lru_cache(1)(lambda key: function(np.frombuffer(key)))
    return lambda x: last(x.tobytes())


def _by_kernel(at: Instance, rows: _Rows, ftol: float, maxiter: int) -> tuple[Array, int]:
    """The routine that ``minimize`` calls, without the wrapper, which on small problems costs as much again."""
    from scipy.optimize._slsqplib import slsqp

    x, m, meq, n = at.start.copy(), rows.count, rows.equalities, len(at.start)
    state: dict[str, Any] = dict.fromkeys(("alpha", "f0", "gs", "h1", "h2", "h3", "h4", "t", "t0"), 0.0)
    state |= dict.fromkeys(("exact", "inconsistent", "reset", "iter", "line", "mode"), 0)
    state |= {"acc": ftol, "tol": 10 * ftol, "itermax": maxiter, "m": m, "meq": meq, "n": n}
    lower, upper = (np.where(np.isfinite(bound), bound, np.nan) for bound in (at.lower, at.upper))
    work = np.zeros(11 * n * n + 3 * m * n + 9 * m + 38 * n + meq * meq + 28)
    indices, multipliers = np.zeros(m + 2 * n + 2, dtype=np.int32), np.zeros(m + 2 * n + 2)
    levels, normals = np.zeros(max(m, 1)), np.zeros((max(m, 1), n), order="F")
    mode = 0  # 1 asks for values, and -1 for slopes
    while True:
        if mode >= 0:
            values = rows.values(x)
            levels[:m] = values[1:]
        if mode <= 0:
            slopes = rows.slopes(x)
            normals[:m] = slopes[1:]
        slsqp(state, values[0], slopes[0], normals, levels, x, multipliers, lower, upper, work, indices)
        mode = state["mode"]
        if abs(mode) != 1:
            return x, mode
