"""A Pyomo model as compiled smooth functions: the form that Ipopt, cyipopt, SQP and SLSQP share."""

from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from optmi.errors import SolverError
from optmi.inputs.checks import Array
from optmi.solvers.protocol import Arrays, Solution, Status
from optmi.solvers.reading import edits
from optmi.solvers.reading.graph import Evaluator, Formulas, Graph
from optmi.solvers.reading.layout import Layout, clip, violation

# With fewer steps, or no more variables or rows, CasADi's own Jacobian is as fast as one by stages.
STAGED_STEPS, FEW_SWEEPS = 2_000, 4


@dataclass(frozen=True)
class Instance:
    """The numbers of one solve, with the variables in the solver's units."""

    params: Array
    start: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


class SmoothProgram:
    """min f(x, p) subject to bounds on g(x, p) and on x, walked from a Pyomo model."""

    def __init__(self, model: Any, solver: str, *, integers: bool = False) -> None:
        self.layout = layout = Layout(model)
        if not integers:
            edits.refuse_ordered_sets(model, solver)
        if layout.integer.any() and not integers:
            raise SolverError(f"{solver} cannot take integer variables. Use solver='highs', 'glpk' or 'cbc'.")
        self.x, self.p = casadi.SX.sym("x", len(layout.variables)), casadi.SX.sym("p", len(layout.params))
        leaves = {id(v): at for at, v in enumerate(layout.variables.members) if not v.fixed}
        leaves |= {key: self.x.numel() + at for key, at in layout.params.position.items()}
        symbols = casadi.vertcat(layout.to_model(self.x) if len(layout.variables) else self.x, self.p)
        row_lower, bodies, row_upper = layout.row_parts()
        self._graph = Graph([layout.sign * layout.stretch * layout.objective.expr, *bodies], leaves, symbols)
        both = self._graph.values
        self.f, self.g = both[0], both[1:, :] if bodies else casadi.SX(0, 1)
        lower, upper = layout.variable_bounds()
        self._bounds = Formulas([*lower, *upper, *row_lower, *row_upper], layout.params.position)
        self.values = Evaluator([self.x, self.p], [self.f, self.g])

    def linearisation(self) -> tuple[Any, Any]:
        """The objective and then the rows, and their Jacobian."""
        if len(self._graph) > STAGED_STEPS and min(self.x.numel(), self.g.numel()) > FEW_SWEEPS:
            return self._graph.linearisation(self.x)
        return self._graph.values, casadi.jacobian(self._graph.values, self.x)

    def instance(self, params: Arrays, start: Arrays) -> Instance:
        layout, n, m = self.layout, len(self.layout.variables), len(self.layout.rows)
        p = layout.params.filled(layout.param_values, params)
        bounds = self._bounds(p)
        lower, upper = layout.to_solver(bounds[: 2 * n].reshape(2, n))
        x = layout.to_solver(layout.variables.filled(layout.start, start))
        x[np.isnan(x)] = 0.0
        rows = bounds[2 * n :].reshape(2, m)
        return Instance(p, clip(x, lower, upper), lower, upper, rows[0], rows[1])

    def conclude(
        self, instance: Instance, status: Status, x: Array, message: str, multipliers: Array | None = None
    ) -> Solution:
        """Clip the solver's point to its bounds, which solvers relax slightly, and check it ourselves."""
        if status != "optimal":
            return Solution(status, message=message)
        layout = self.layout
        clipped = clip(x, instance.lower, instance.upper)
        f, g = self.values(clipped, instance.params)
        worst = violation(g[:, 0], instance.row_lower, instance.row_upper)
        if layout.integer.any():
            worst = max(worst, float(np.abs(x - np.round(x))[layout.integer].max()) / 10)
        for places, level in layout.ordered_sets:
            worst = max(worst, edits.outside_ordered_set(clipped[places], level))
        duals = None if multipliers is None else -layout.sign * multipliers
        return layout.accept(clipped, float(f[0, 0]), worst, message, duals)


class SmoothSolver:
    """The base of a back end that works on a ``SmoothProgram``. A subclass sets ``program`` and gives ``run``."""

    program: SmoothProgram

    def solve(self, params: Arrays, start: Arrays) -> Solution:
        at = self.program.instance(params, start)
        if (at.lower > at.upper).any() or (at.row_lower > at.row_upper).any():
            return Solution("infeasible", message="a lower bound lies above its upper bound")
        return self.run(at)

    def run(self, at: Instance) -> Solution:
        """Solve, and pass the last point to ``program.conclude``."""
        raise NotImplementedError
