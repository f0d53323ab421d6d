"""A local solver stops wherever the slope is zero, at a saddle point too. This looks round such a point.

It solves again nearby, and does not read the Hessian, so a kink or a saddle of higher order shows as well. That costs
two more solves, so it is for a user's own solve: a search scores each point by the exact definition instead.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from optmi.solvers.backends import ipopt
from optmi.solvers.protocol import Arrays, Solution
from optmi.solvers.reading.graph import BUILDING

REACH = 0.1  # of each variable's unit
GAIN = 1e-6  # of the objective's size, or of its unit if that is more: anything less is a solver's tolerance
RESTARTS = 3  # a solver that stops short so often will not get there


def settle(model: Any, found: Solution, again: Callable[[Arrays], Solution]) -> Solution:
    """An optimum with no better point near it, by starting ``again`` from any that is; or else a failure."""
    around = _Surroundings(model)
    restarts = 0
    while found.status == "optimal" and (better := around.better_than(found)):
        if restarts == RESTARTS:
            message = (
                f"stopped at {found.objective:.8g}, which is no optimum: a point nearby gives "
                f"{better.objective:.8g}. Give other start values, or use another solver"
            )
            return Solution("failed", solver=found.solver, seconds=found.seconds, message=message)
        last, restarts = again(better.arrays), restarts + 1
        message = f"{last.message}, after a new start from a better point near its first stop"
        found = dataclasses.replace(last, message=message, seconds=found.seconds + last.seconds)
    return found


class _Surroundings:
    def __init__(self, model: Any) -> None:
        with BUILDING:
            self._ipopt = ipopt.Compiled(model, {"max_iter": 100})
        self._layout = self._ipopt.program.layout

    def better_than(self, found: Solution) -> Solution | None:
        """Search two small boxes that hold the point, each off centre, lest a barrier lead straight back to it."""
        at = self._ipopt.program.instance({}, found.arrays)
        x, width = at.start, at.upper - at.lower
        size = np.where(np.isfinite(width), width, np.maximum(np.abs(x), 1.0))
        reach = REACH * np.where(self._layout.has_unit, np.minimum(width, 1.0), size)
        rng = np.random.default_rng(0)  # directions with no symmetry of their own
        lean = rng.uniform(0.5, 0.9, len(x)) * rng.choice([-1, 1], len(x))
        for centre in (x + lean * reach, x - lean * reach):
            lower, upper = np.maximum(at.lower, centre - reach), np.minimum(at.upper, centre + reach)
            box = dataclasses.replace(at, start=(lower + upper) / 2, lower=lower, upper=upper)
            other = self._ipopt.run(box)
            if other.status == "optimal" and self._improves(found, other):
                return other
        return None

    def _improves(self, found: Solution, other: Solution) -> bool:
        """Whether the gain is more than could come from rounding, or from the rows' small violations."""
        prices = sum(float(np.abs(each).sum()) for each in other.duals.values())
        noise = GAIN * max(abs(found.objective), 1 / self._layout.stretch) + 10 * prices * other.violation
        return bool(self._layout.sign * (found.objective - other.objective) > noise)
