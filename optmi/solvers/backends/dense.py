"""What SQP and SLSQP share. Both are for thousands of small problems with good starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optmi.errors import SolverError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_DENSE_VARIABLES
from optmi.solvers.protocol import Solution, Status
from optmi.solvers.reading.smooth import Instance, SmoothProgram, SmoothSolver

OPTIONS: dict[str, Any] = {"maxiter": 150, "ftol": 1e-9, "feasibility": 1e-8}
DIVERGED = 1e15  # at a point this large a step of 1 is lost in rounding, and looks like convergence


def check(options: Mapping[str, Any]) -> None:
    """Refuse an option that they do not take."""
    for name, value in options.items():
        checks.choice("option of SQP and SLSQP", name, OPTIONS)
        (checks.integer if name == "maxiter" else checks.positive)(name, value)


class Compiled(SmoothSolver):
    """A subclass gives ``search``."""

    label = ""

    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        self.program = program = SmoothProgram(model, self.label)
        if program.x.numel() > MAX_DENSE_VARIABLES:
            raise SolverError(
                f"{self.label} takes at most {MAX_DENSE_VARIABLES:,} variables. Use solver='highs' or 'ipopt'."
            )
        self.options = OPTIONS | dict(options)

    def run(self, at: Instance) -> Solution:
        if (at.lower == at.upper).all():
            only = self.program.conclude(at, "optimal", at.start, "every variable is fixed")
            return only if only.status == "optimal" else Solution("infeasible", message=only.message)
        with np.errstate(all="ignore"):
            status, x, message = self.search(at)
        return self.program.conclude(at, status if np.abs(x).max() < DIVERGED else "failed", x, message)

    def search(self, at: Instance) -> tuple[Status, Array, str]:
        """The status, the last point and a message. Neither method proves infeasibility or unboundedness."""
        raise NotImplementedError
