"""The user's own Ipopt, through cyipopt, on the same compiled functions as the default one."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import casadi
import numpy as np

from optmi.errors import InputError, SolverError
from optmi.inputs.checks import Array
from optmi.solvers.backends import ipopt
from optmi.solvers.protocol import Solution, Status
from optmi.solvers.reading.graph import BUILDING, Evaluator
from optmi.solvers.reading.smooth import Instance, SmoothProgram, SmoothSolver

_STATUS: dict[int, Status] = {0: "optimal", 1: "optimal", 2: "infeasible", 4: "unbounded"}
_STATUS |= dict.fromkeys((-1, -4, -5), "limit")


def check(options: Mapping[str, Any]) -> None:
    """Refuse a missing cyipopt, or an option that Ipopt does not know."""
    try:
        import cyipopt  # noqa: F401
    except ImportError as error:
        raise SolverError(
            "cyipopt is not installed. On Debian: apt-get install coinor-libipopt-dev pkg-config liblapack-dev "
            "libblas-dev, then pip install cyipopt (the extra optmi[cyipopt]). solver='ipopt' needs neither."
        ) from error
    ipopt.check({name: value for name, value in options.items() if name != "linear_solver"})


class Compiled(SmoothSolver):
    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        self.program = program = SmoothProgram(model, "cyipopt")
        self._options = ipopt.OPTIONS | dict(options)
        x, p = program.x, program.p
        weight, multipliers = casadi.SX.sym("weight"), casadi.SX.sym("multipliers", program.g.numel())
        jacobian = casadi.jacobian(program.g, x)
        hessian = casadi.tril(casadi.hessian(weight * program.f + casadi.dot(multipliers, program.g), x)[0])
        self._slopes = Evaluator([x, p], [casadi.gradient(program.f, x), _entries(jacobian)])
        self._curvature = Evaluator([x, p, multipliers, weight], [casadi.cse(_entries(hessian))])
        self._patterns = [tuple(map(np.array, m.sparsity().get_triplet())) for m in (jacobian, hessian)]

    def run(self, at: Instance) -> Solution:
        import cyipopt

        bounds = at.lower, at.upper, at.row_lower, at.row_upper
        problem = cyipopt.Problem(len(at.start), len(at.row_lower), self._callbacks(at.params), *bounds)
        for name, value in self._options.items():
            try:
                problem.add_option(name, value)
            except TypeError:
                raise InputError(
                    f"This Ipopt does not take {name}={value!r}. See ipopt --print-options."
                ) from None
        with BUILDING:
            x, info = problem.solve(at.start)
        status = _STATUS.get(info["status"], "failed")
        return self.program.conclude(at, status, x, info["status_msg"].decode(), info["mult_g"])

    def _callbacks(self, p: Array) -> SimpleNamespace:
        values, slopes = self.program.values, self._slopes
        return SimpleNamespace(
            objective=lambda x: values(x, p)[0].item(),
            constraints=lambda x: values(x, p)[1].flatten(),
            gradient=lambda x: slopes(x, p)[0].flatten(),
            jacobian=lambda x: slopes(x, p)[1].flatten(),
            jacobianstructure=lambda: self._patterns[0],
            hessian=lambda x, multipliers, weight: self._curvature(x, p, multipliers, weight)[0].flatten(),
            hessianstructure=lambda: self._patterns[1],
        )


def _entries(matrix: Any) -> Any:
    return casadi.vertcat(casadi.SX(0, 1), *matrix.nonzeros())
