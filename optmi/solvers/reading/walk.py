"""Pyomo expressions as numbered steps, each an operation of CasADi's on two earlier slots."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import casadi
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr import relational_expr as relations

from optmi.errors import SolverError

_JOINS: tuple[tuple[Any, int], ...] = (
    (nodes.SumExpression, casadi.OP_ADD),
    (nodes.ProductExpression, casadi.OP_MUL),
    (nodes.DivisionExpression, casadi.OP_DIV),
    (nodes.PowExpression, casadi.OP_POW),
    (nodes.MaxExpression, casadi.OP_FMAX),
    (nodes.MinExpression, casadi.OP_FMIN),
    (relations.EqualityExpression, casadi.OP_EQ),
)
_SMOOTH = "exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"
_FUNCTIONS = {
    name: getattr(casadi, f"OP_{name.upper()}")
    for name in (*_SMOOTH, "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
} | {"abs": casadi.OP_FABS, "neg": casadi.OP_NEG}
UNARY = frozenset({*_FUNCTIONS.values(), casadi.OP_NOT})
"""The operations that read only their first slot. Their second is the same one."""


class Walk:
    """Reads expressions, each distinct part once. ``leaves`` maps the id of a Var or Param to one of the first slots.

    Attributes:
        numbers: The slot of each constant.
        steps: The slot of each (operation, slot, slot). It comes after those that it reads.
        depths: For each slot, the most steps between it and a leaf or a constant.
        results: The slot of each expression.
    """

    def __init__(self, expressions: Sequence[Any], leaves: Mapping[int, int], count: int) -> None:
        self.numbers: dict[float, int] = {}
        self.steps: dict[tuple[int, int, int], int] = {}
        self.depths, self._seen = [0] * count, dict(leaves)
        self._alive: list[Any] = []  # an id is only unique while its object lives
        self.results = list(map(self._slot, expressions))

    def _slot(self, node: Any) -> int:
        kind: type = type(node)
        if kind in native_types:
            return self._number(float(node))
        found = self._seen.get(id(node))
        if found is None:
            join = _join_of(kind)
            found = (
                self._other(node) if join is None else self._joined(join, list(map(self._slot, node.args)))
            )
            self._seen[id(node)] = found
            self._alive.append(node)
        return found

    def _number(self, value: float) -> int:
        found = self.numbers.setdefault(value, len(self.depths))
        if found == len(self.depths):
            self.depths.append(0)
        return found

    def _step(self, operation: int, a: int, b: int) -> int:
        depths = self.depths
        found = self.steps.setdefault((operation, a, b), len(depths))
        if found == len(depths):
            depths.append(max(depths[a], depths[b]) + 1)
        return found

    def _joined(self, operation: int, parts: list[int]) -> int:
        """By halves, so that a long sum is not deep."""
        if len(parts) == 2:
            return self._step(operation, *parts)
        if len(parts) < 2:
            return parts[0] if parts else self._number(0.0)
        half = len(parts) // 2
        return self._step(
            operation, self._joined(operation, parts[:half]), self._joined(operation, parts[half:])
        )

    def _other(self, node: Any) -> int:
        if node.is_named_expression_type():
            return self._slot(node.expr)
        if not node.is_expression_type():
            if not node.is_fixed():
                raise SolverError(
                    f"The variable {node.name} belongs to another model. Declare it on this one."
                )
            return self._number(float(node()))
        parts = list(map(self._slot, node.args))
        if isinstance(node, nodes.UnaryFunctionExpression | nodes.NegationExpression):
            if node.getname() in _FUNCTIONS:
                return self._step(_FUNCTIONS[node.getname()], parts[0], parts[0])
            if node.getname() == "log10":
                natural = self._step(casadi.OP_LOG, parts[0], parts[0])
                return self._step(casadi.OP_DIV, natural, self._number(math.log(10)))
        if isinstance(node, nodes.Expr_ifExpression):
            conditions = parts[0], self._step(casadi.OP_NOT, parts[0], parts[0])
            cases = [self._step(casadi.OP_IF_ELSE_ZERO, *pair) for pair in zip(conditions, parts[1:])]
            return self._joined(casadi.OP_ADD, cases)
        if isinstance(node, relations.InequalityExpression | relations.RangedExpression):
            strict = node.strict if isinstance(node.strict, tuple) else (node.strict,)
            pairs = zip(strict, parts, parts[1:])
            holds = [self._step(casadi.OP_LT if less else casadi.OP_LE, a, b) for less, a, b in pairs]
            return self._joined(casadi.OP_AND, holds)
        raise SolverError(
            f"optmi cannot compile Pyomo's {node.getname()!r}, and so could check no solver's answer. "
            "Write it with smooth built-in functions or integer variables, or solve formulation.model in Pyomo itself."
        )


@functools.cache
def _join_of(kind: type) -> int | None:
    return next((operation for base, operation in _JOINS if issubclass(kind, base)), None)
