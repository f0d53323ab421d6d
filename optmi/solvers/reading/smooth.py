"""A Pyomo model as compiled smooth functions: the form that Ipopt, cyipopt, SQP and SLSQP share."""

from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo

from optmi.errors import SolverError
from optmi.inputs.checks import Array
from optmi.solvers.protocol import Arrays, Solution, Status
from optmi.solvers.reading import edits
from optmi.solvers.reading.graph import Evaluator, Formulas, StagedWalker, Walker
from optmi.solvers.reading.layout import Layout, violation

IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or Ipopt obeys any ipopt.opt in the working directory
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-7,
    "bound_relax_factor": 1e-10,
    "mu_strategy": "adaptive",
    "max_iter": 500,
    "diverging_iterates_tol": 1e18,
}
IPOPT_STATUS: dict[int, Status] = {0: "optimal", 1: "optimal", 2: "infeasible", 4: "unbounded"}
IPOPT_STATUS |= dict.fromkeys((-1, -4, -5), "limit")
STAGED = range(
    100, 3_000
)  # named Expressions: with fewer, stages gain nothing, and with more they compile slowly


@dataclass(frozen=True)
class Instance:
    """The numbers of one solve, with the variables in the solver's units."""

    params: Array
    start: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array

    @property
    def contradictory(self) -> bool:
        return bool((self.lower > self.upper).any() or (self.row_lower > self.row_upper).any())


class SmoothProgram:
    """min f(x, p) subject to bounds on g(x, p) and on x, walked from a Pyomo model."""

    def __init__(self, model: Any, solver: str, *, integers: bool = False) -> None:
        self.layout = layout = Layout(model)
        if not integers:
            edits.refuse_ordered_sets(model, solver)
        if layout.integer.any() and not integers:
            raise SolverError(f"{solver} cannot take integer variables. Use solver='highs', 'glpk' or 'cbc'.")
        self.x, self.p = casadi.SX.sym("x", len(layout.variables)), casadi.SX.sym("p", len(layout.params))
        values = casadi.vertsplit(layout.origin + layout.unit * self.x) if len(layout.variables) else []
        leaves = {id(v): float(v.value) if v.fixed else x for v, x in zip(layout.variables.members, values)}
        if len(layout.params):
            leaves |= zip(layout.params.position, casadi.vertsplit(self.p))
        named = sum(len(each) for each in model.component_objects(pyo.Expression))
        walk = (StagedWalker if named in STAGED and len(values) > 4 else Walker)(leaves)
        self._staged = walk if isinstance(walk, StagedWalker) else None
        row_lower, bodies, row_upper = layout.row_parts()
        self._walked = casadi.vertcat(
            layout.sign * layout.stretch * walk.column([layout.objective.expr]), walk.column(bodies)
        )
        both = casadi.cse(self._staged.whole(self._walked) if self._staged else self._walked)
        self.f, self.g = casadi.densify(both[0]), casadi.densify(both[1:, :] if bodies else casadi.SX(0, 1))
        lower, upper = layout.variable_bounds()
        self._bounds = Formulas([*lower, *upper, *row_lower, *row_upper], layout.params.position)
        self.values = Evaluator([self.x, self.p], [self.f, self.g])

    def jacobian(self) -> Any:
        """Of the objective and then the rows."""
        if self._staged:
            return self._staged.jacobian(self._walked, self.x)
        return casadi.jacobian(casadi.vertcat(self.f, self.g), self.x)

    def instance(self, params: Arrays, start: Arrays) -> Instance:
        layout, n, m = self.layout, len(self.layout.variables), len(self.layout.rows)
        p = layout.params.filled(layout.param_values, params)
        bounds = self._bounds(p)
        lower, upper = (bounds[: 2 * n].reshape(2, n) - layout.origin) / layout.unit
        x = (layout.variables.filled(layout.start, start) - layout.origin) / layout.unit
        x[np.isnan(x)] = 0.0
        return Instance(
            p,
            np.minimum(np.maximum(x, lower), upper),
            lower,
            upper,
            bounds[2 * n : 2 * n + m],
            bounds[2 * n + m :],
        )

    def conclude(
        self, instance: Instance, status: Status, x: Array, message: str, multipliers: Array | None = None
    ) -> Solution:
        """Clip the solver's point to its bounds, which solvers relax slightly, and check it ourselves."""
        if status != "optimal":
            return Solution(status, message=message)
        layout = self.layout
        clipped = np.minimum(np.maximum(x, instance.lower), instance.upper)
        f, g = self.values(clipped, instance.params)
        worst = violation(g[:, 0], instance.row_lower, instance.row_upper)
        if layout.integer.any():
            worst = max(worst, float(np.abs(x - np.round(x))[layout.integer].max()) / 10)
        for places, level in layout.ordered_sets:
            worst = max(worst, edits.outside_ordered_set(clipped[places], level))
        duals = None if multipliers is None else -layout.sign * multipliers
        return layout.accept(
            layout.origin + layout.unit * clipped, layout.sign * float(f[0, 0]), worst, message, duals
        )


CONTRADICTORY = Solution("infeasible", message="a lower bound lies above its upper bound")
