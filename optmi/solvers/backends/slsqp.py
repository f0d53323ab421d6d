"""SciPy's SLSQP on the compiled functions."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import optimize

from optmi.inputs.checks import Array
from optmi.solvers.backends import dense
from optmi.solvers.protocol import Status
from optmi.solvers.reading.graph import Evaluator
from optmi.solvers.reading.smooth import Instance

check = dense.check
# By SciPy's exit mode.
_STATUS: dict[int, Status] = {0: "optimal", 9: "limit"}
_MESSAGES = {
    0: "converged",
    4: "incompatible constraints",
    8: "no descent in the line search",
    9: "iteration limit",
}


class Compiled(dense.Compiled):
    label = "SLSQP"

    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        super().__init__(model, options)
        arguments = [self.program.x, self.program.p]
        self._values, self._slopes = (Evaluator(arguments, [each]) for each in self.program.linearisation())

    def search(self, at: Instance) -> tuple[Status, Array, str]:
        # SLSQP has one tolerance for the objective and the rows, so the rows are scaled to give them their own.
        ftol, maxiter = self.options["ftol"], int(self.options["maxiter"])
        self._values.inputs[1][:] = self._slopes.inputs[1][:] = at.params
        rows = _Rows(at, self._values, self._slopes, ftol / self.options["feasibility"])
        x, mode = _minimize(at, rows, ftol, maxiter)
        if mode == 8:  # the Hessian estimate has gone bad, often at the solution; a new start discards it
            x, mode = _minimize(dataclasses.replace(at, start=x), rows, ftol, maxiter)
        return _STATUS.get(mode, "failed"), x, _MESSAGES.get(mode, f"exit mode {mode}")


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


def _minimize(at: Instance, rows: _Rows, ftol: float, maxiter: int) -> tuple[Array, int]:
    values, slopes = _remembered(rows.values), _remembered(rows.slopes)

    def constraint(kind: str, part: slice) -> dict[str, Any]:
        return {"type": kind, "fun": lambda x: values(x)[part], "jac": lambda x: slopes(x)[part]}

    parts = {"eq": slice(1, 1 + rows.equalities), "ineq": slice(1 + rows.equalities, 1 + rows.count)}
    found = optimize.minimize(
        lambda x: values(x)[0],
        at.start,
        jac=lambda x: slopes(x)[0],
        method="SLSQP",
        bounds=optimize.Bounds(at.lower, at.upper),
        constraints=[constraint(kind, part) for kind, part in parts.items() if part.stop > part.start],
        options={"ftol": ftol, "maxiter": maxiter},
    )
    return found.x, found.status


def _remembered(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """SciPy asks for the objective and each kind of row apart, at one point."""
    last = functools.lru_cache(1)(lambda key: function(np.frombuffer(key)))
    return lambda x: last(x.tobytes())
