"""A linear or quadratic Pyomo model as matrices whose entries are functions of its Params."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.repn import generate_standard_repn

from optmi.errors import SolverError
from optmi.inputs.checks import Array
from optmi.solvers.protocol import Arrays, Solution
from optmi.solvers.reading import edits
from optmi.solvers.reading.graph import Formulas
from optmi.solvers.reading.layout import Layout, clip, violation

Kind = Literal["LP", "MILP", "QP", "MIQP", "NLP", "MINLP"]
Line = dict[int | None, Any]
"""A linear expression: each variable's coefficient by the variable's id, and the constant under None."""


def kind(model: Any) -> Kind:
    """The class of a model. Quadratic constraints make it non-linear."""
    integer = any(not (v.is_continuous() or v.fixed) for v in model.component_data_objects(pyo.Var))
    rows = model.component_data_objects(pyo.Constraint, active=True)
    degree = _Degrees()
    degrees = {degree(each.expr) for each in model.component_data_objects(pyo.Objective, active=True)}
    if degrees - {0, 1, 2} or any(degree(row.expr) > 1 for row in rows):
        return "MINLP" if integer else "NLP"
    if 2 in degrees:
        return "MIQP" if integer else "QP"
    return "MILP" if integer else "LP"


def term_sizes(layout: Layout) -> list[float]:
    """The non-zero coefficients of a linear or quadratic objective, in the variables' units. Empty for any other."""
    if _Degrees()(layout.objective.expr) > 2:
        return []
    terms = generate_standard_repn(layout.objective.expr)
    unit = dict(zip(layout.variables.position, layout.unit.tolist()))
    factors = [*((variable,) for variable in terms.linear_vars), *terms.quadratic_vars]
    sizes = (
        abs(coefficient) * math.prod(unit.get(id(variable), 1.0) for variable in variables)
        for coefficient, variables in zip([*terms.linear_coefs, *terms.quadratic_coefs], factors)
    )
    return [size for size in sizes if 0 < size < math.inf]


class _Degrees:
    """Degrees in the free variables, infinite if not a polynomial.

    Pyomo's own ``polynomial_degree`` drops a term whose mutable coefficient is zero for now.
    """

    def __init__(self) -> None:
        self._named: dict[int, float] = {}

    def __call__(self, node: Any) -> float:
        if type(node) in native_types or not node.is_potentially_variable():
            return 0
        if not node.is_expression_type():
            return 0 if node.fixed else 1
        if node.is_named_expression_type():
            if id(node) not in self._named:
                self._named[id(node)] = self(node.expr)
            return self._named[id(node)]
        parts = [self(argument) for argument in node.args]
        if isinstance(node, nodes.ProductExpression):
            return sum(parts)
        if isinstance(node, nodes.SumExpression | nodes.NegationExpression | RelationalExpression):
            return max(parts, default=0)
        if isinstance(node, nodes.DivisionExpression) and not parts[1]:
            return parts[0]
        power = node.args[1] if isinstance(node, nodes.PowExpression) else None
        if type(power) in native_numeric_types and power in (1, 2):
            return parts[0] * power
        return math.inf if any(parts) else 0


class _Lines:
    """Reads linear expressions, each named one once.

    Pyomo's own reader expands a named Expression anew in every row, and nests a sum as deep as it is long.
    """

    def __init__(self, degree: _Degrees) -> None:
        self._degree, self._named = degree, dict[int, Line]()

    def __call__(self, node: Any) -> Line:
        if not self._degree(node):
            return {None: node}
        if not node.is_expression_type():
            return {id(node): 1}
        if node.is_named_expression_type():
            if id(node) not in self._named:
                self._named[id(node)] = self(node.expr)
            return self._named[id(node)]
        if isinstance(node, nodes.SumExpression):
            return self._sum(node.args)
        if isinstance(node, nodes.ProductExpression):
            factor, moving = sorted(node.args, key=self._degree)
            return {key: factor * each for key, each in self(moving).items()}
        line = self(node.args[0])
        if isinstance(node, nodes.DivisionExpression):
            return {key: each / node.args[1] for key, each in line.items()}
        if isinstance(node, nodes.NegationExpression):
            return {key: -each for key, each in line.items()}
        return line  # to the power 1

    def _sum(self, arguments: Any) -> Line:
        terms = defaultdict(list)
        for argument in arguments:
            for key, coefficient in self(argument).items():
                terms[key].append(coefficient)
        return {key: pyo.quicksum(each) for key, each in terms.items()}


@dataclass(frozen=True)
class Matrices:
    """The numbers of one solve, in the solver's units: min offset + cost x + x'Hx / 2."""

    offset: float
    cost: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array
    entries: Array  # of the constraint matrix, row by row
    curvature: Array  # of H's lower triangle, column by column


class LinearProgram:
    """The sparsity pattern is fixed, and keeps a place for a coefficient that is zero for now."""

    def __init__(self, model: Any, solver: str) -> None:
        self.layout = layout = Layout(model)
        edits.refuse_ordered_sets(model, solver)
        n, position = len(layout.variables), layout.variables.position
        row_lower, bodies, row_upper = layout.row_parts()
        degree = _Degrees()
        if degree(layout.objective.expr) > 2 or any(degree(body) > 1 for body in bodies):
            raise SolverError(
                f"{solver} cannot take a non-linear model. Use solver='ipopt', 'slsqp' or 'cyipopt'."
            )
        objective = generate_standard_repn(layout.objective.expr, compute_values=False)
        rows = [dict(row) for row in map(_Lines(degree), bodies)]
        constants = [row.pop(None, 0) for row in rows]
        try:
            columns = [position[key] for row in rows for key in row if key]
            cost = dict(zip((position[id(v)] for v in objective.linear_vars), objective.linear_coefs))
            pairs = [sorted((position[id(a)], position[id(b)])) for a, b in objective.quadratic_vars]
        except KeyError:
            raise SolverError("The model uses a variable of another model. Declare it on this one.") from None
        self.starts = np.cumsum([0, *map(len, rows)]).astype(np.int32)
        self.columns = np.array(columns, dtype=np.int32)
        self.rows = np.repeat(np.arange(len(rows)), np.diff(self.starts))
        order = sorted(range(len(pairs)), key=pairs.__getitem__)
        self.left, self.right = np.array([pairs[at] for at in order], dtype=np.int32).reshape(-1, 2).T.copy()
        parts = [
            [objective.constant],
            [cost.get(at, 0) for at in range(n)],
            *layout.variable_bounds(),
            row_lower,
            row_upper,
            [coefficient for row in rows for coefficient in row.values()],
            [objective.quadratic_coefs[at] for at in order],
            constants,
        ]
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        self._parts = [slice(a, b) for a, b in zip(ends, ends[1:])]
        self._formulas = Formulas([entry for part in parts for entry in part], layout.params.position)

    def matrices(self, params: Arrays) -> Matrices:
        layout = self.layout
        flat = self._formulas(layout.params.filled(layout.param_values, params))
        parts = [flat[part] for part in self._parts]
        offset, cost, lower, upper, row_lower, row_upper, entries, curvature, shift = parts
        if curvature.size:
            curvature = curvature * (1 + (self.left == self.right))
        if layout.scaled:
            origin, unit = layout.origin, layout.unit
            pull = self.curved(curvature, origin)
            offset, cost = offset + (cost + pull / 2) @ origin, (cost + pull) * unit
            shift = shift + self.product(entries, origin)
            lower, upper = layout.to_solver(lower), layout.to_solver(upper)
            entries, curvature = entries * unit[self.columns], curvature * unit[self.left] * unit[self.right]
        if (factor := layout.sign * layout.stretch) != 1:
            offset, cost, curvature = factor * offset, factor * cost, factor * curvature
        return Matrices(
            float(offset[0]), cost, lower, upper, row_lower - shift, row_upper - shift, entries, curvature
        )

    def product(self, entries: Array, x: Array) -> Array:
        """The constraint matrix times x."""
        sums = np.bincount(self.rows, entries * x[self.columns], len(self.starts) - 1)
        return sums.astype(float, copy=False)

    def curved(self, curvature: Array, x: Array) -> Array:
        """H times x."""
        below = np.bincount(self.right, curvature * x[self.left], len(x))
        above = np.bincount(self.left, curvature * x[self.right] * (self.left != self.right), len(x))
        return (below + above).astype(float, copy=False)

    def conclude(self, at: Matrices, x: Array, message: str, duals: Array | None) -> Solution:
        """Clip the solver's point to its bounds, and check it ourselves."""
        x = clip(x, at.lower, at.upper)
        quadratic = x @ self.curved(at.curvature, x) / 2 if at.curvature.size else 0.0
        worst = violation(self.product(at.entries, x), at.row_lower, at.row_upper)
        return self.layout.accept(x, float(at.offset + at.cost @ x + quadratic), worst, message, duals)

    def convex(self, curvature: Array) -> bool:
        if (self.left == self.right).all():
            return bool((curvature >= 0).all())
        used, places = np.unique(np.concatenate([self.left, self.right]), return_inverse=True)
        dense = np.zeros((len(used), len(used)))
        dense[places[len(self.left) :], places[: len(self.left)]] = curvature
        scale = np.sqrt(np.where(dense.diagonal() > 0, dense.diagonal(), 1.0))
        return bool(np.linalg.eigvalsh(dense / np.outer(scale, scale), "L")[0] >= -1e-10)
