"""SciPy's SLSQP on the compiled functions. It is for thousands of small problems with good starts."""

from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np
from scipy.optimize import Bounds, minimize

from optmi.errors import SolverError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.solvers.graph import Evaluator
from optmi.solvers.protocol import Arrays, Solution, Status
from optmi.solvers.smooth import CONTRADICTORY, Instance, SmoothProgram

OPTIONS = {"maxiter": 100, "ftol": 1e-9}
MAX_VARIABLES = 1_000  # its matrices are dense
DIVERGED = 1e15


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
        both = casadi.vertcat(program.f, program.g)
        self._slopes = Evaluator([program.x, program.p], [casadi.jacobian(both, program.x)])

    def solve(self, params: Arrays, start: Arrays) -> Solution:
        at = self._program.instance(params, start)
        if at.contradictory:
            return CONTRADICTORY
        if (at.lower == at.upper).all():
            only = self._program.conclude(at, "optimal", at.start, "every variable is fixed")
            return only if only.status == "optimal" else Solution("infeasible", message=only.message)
        values, slopes = self._program.values, self._slopes
        values.inputs[1][:] = slopes.inputs[1][:] = at.params
        both, jacobian = _remembered(values), _remembered(slopes)
        found = minimize(
            lambda x: both(x)[0][0, 0],
            at.start,
            jac=lambda x: jacobian(x)[0][0].copy(),
            method="SLSQP",
            bounds=Bounds(at.lower, at.upper),
            constraints=_constraints(at, both, jacobian),
            options=self._options,
        )
        # SLSQP proves neither infeasibility nor unboundedness: "incompatible" speaks of one linearisation.
        status: Status = {0: "optimal", 9: "limit"}.get(found.status, "failed")  # type: ignore[assignment]
        if np.abs(found.x).max() > DIVERGED:
            status = "failed"
        return self._program.conclude(at, status, found.x, found.message)


def _remembered(evaluator: Evaluator) -> Any:
    """SciPy asks for the objective and each kind of row apart, at one point."""
    last: list[Any] = [None, None]

    def at(x: Array) -> list[Array]:
        key = x.tobytes()
        if key != last[0]:
            last[:] = key, evaluator(x)
        return last[1]

    return at


def _constraints(at: Instance, both: Any, jacobian: Any) -> list[dict[str, Any]]:
    """The rows in SciPy's form. A row whose bounds are infinite in this solve costs nothing."""
    equal = at.row_lower == at.row_upper
    below, above = (np.flatnonzero(np.isfinite(bound) & ~equal) for bound in (at.row_lower, at.row_upper))

    def group(kind: str, rows: Any, bound: Array, sign: Array) -> dict[str, Any]:
        column, shifted = sign[:, None], rows + 1
        return {
            "type": kind,
            "fun": lambda x: sign * (both(x)[1][rows, 0] - bound),
            "jac": lambda x: column * jacobian(x)[0][shifted],
        }

    groups = []
    if equal.any():
        groups.append(group("eq", np.flatnonzero(equal), at.row_lower[equal], np.ones(equal.sum())))
    if len(below) or len(above):
        bound = np.concatenate([at.row_lower[below], at.row_upper[above]])
        groups.append(
            group(
                "ineq",
                np.concatenate([below, above]),
                bound,
                np.repeat([1.0, -1.0], [len(below), len(above)]),
            )
        )
    return groups
