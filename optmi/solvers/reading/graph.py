"""Pyomo expressions as CasADi graphs, which give exact derivatives and fast evaluation."""

import functools
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import casadi
import numpy as np
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr import relational_expr as relations

from optmi.errors import SolverError
from optmi.inputs.checks import Array

BUILDING = threading.RLock()
"""Held while a graph or a Pyomo model is built, and while Ipopt runs: none of them is thread-safe."""

_OPERATORS: tuple[tuple[Any, int], ...] = (
    (nodes.SumExpression, casadi.OP_ADD),
    (nodes.ProductExpression, casadi.OP_MUL),
    (nodes.DivisionExpression, casadi.OP_DIV),
    (nodes.PowExpression, casadi.OP_POW),
    (nodes.MaxExpression, casadi.OP_FMAX),
    (nodes.MinExpression, casadi.OP_FMIN),
    (relations.EqualityExpression, casadi.OP_EQ),
)
_SMOOTH = {"exp", "log", "log10", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan"}
_SMOOTH |= {"sinh", "cosh", "tanh", "asinh", "acosh", "atanh"}


class Walker:
    """Translates expressions, each shared part once. ``leaves`` maps the id of a Var or Param to what stands for it.

    It calls ``SX.binary``, since Python's operators spend six times as long choosing among CasADi's types.
    """

    def __init__(self, leaves: Mapping[int, Any]) -> None:
        self._seen = dict(leaves)
        self._alive: list[Any] = []  # an id is only unique while its object lives

    def column(self, expressions: Sequence[Any]) -> Any:
        return casadi.SX(casadi.vertcat(*map(self, expressions))) if expressions else casadi.SX(0, 1)

    def __call__(self, node: Any) -> Any:
        if type(node) in native_types:
            return casadi.SX(float(node))
        found = self._seen.get(id(node))
        if found is None:
            found = self._seen[id(node)] = self._translate(node)
            self._alive.append(node)
        return found

    def _translate(self, node: Any) -> Any:
        if node.is_named_expression_type():
            return self(node.expr)
        if not node.is_expression_type():
            if not node.is_fixed():
                raise SolverError(
                    f"The variable {node.name} belongs to another model. Declare it on this one."
                )
            return casadi.SX(float(node()))
        for kind, operation in _OPERATORS:
            if isinstance(node, kind):
                parts = [self(argument) for argument in node.args] or [casadi.SX(0.0)]
                return functools.reduce(functools.partial(casadi.SX.binary, operation), parts)
        if isinstance(node, nodes.NegationExpression | nodes.AbsExpression):
            negated = isinstance(node, nodes.NegationExpression)
            return casadi.SX.unary(casadi.OP_NEG if negated else casadi.OP_FABS, self(node.args[0]))
        if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in _SMOOTH:
            return getattr(casadi, node.getname())(self(node.args[0]))
        if isinstance(node, nodes.Expr_ifExpression):
            return casadi.if_else(*map(self, node.args))
        if isinstance(node, relations.InequalityExpression | relations.RangedExpression):
            return self._ascending(node)
        raise SolverError(
            f"optmi cannot compile Pyomo's {node.getname()!r}, and so could check no solver's answer. "
            "Write it with smooth built-in functions or integer variables, or solve formulation.model in Pyomo itself."
        )

    def _ascending(self, node: Any) -> Any:
        """The condition a <= b, or a <= b <= c, as 0 or 1."""
        sides = [self(argument) for argument in node.args]
        strict = node.strict if isinstance(node.strict, tuple) else (node.strict,)
        steps = zip(sides, sides[1:], strict)
        holds = [casadi.SX.binary(casadi.OP_LT if less else casadi.OP_LE, a, b) for a, b, less in steps]
        return functools.reduce(casadi.logic_and, holds)


class StagedWalker(Walker):
    """Stands a new symbol in for each named Expression, so that the chain rule can be applied stage by stage.

    Differentiating the whole graph carries every variable through every operation. Here a stage is differentiated
    in its own few inputs, which takes about a third less work on deep expressions such as normal probabilities.
    """

    def __init__(self, leaves: Mapping[int, Any]) -> None:
        super().__init__(leaves)
        self._symbols: list[Any] = []
        self._stages: list[Any] = []

    def whole(self, *staged: Any) -> list[Any]:
        """The same expressions in the leaves alone. They share what they have in common."""
        if not self._symbols:
            return list(staged)
        return casadi.substitute_inplace(self._symbols, self._stages, list(staged), False)[1]

    def jacobian(self, staged: Any, x: Any) -> Any:
        """It is in the stages too."""
        n, k = x.numel(), len(self._symbols)
        inputs, stages = casadi.vertcat(x, *self._symbols), casadi.SX(casadi.vertcat(*self._stages))
        of_stages = casadi.jacobian(stages, inputs, {"allow_forward": False})
        local = casadi.vertcat(of_stages, casadi.jacobian(staged, inputs))
        links, depth = local[:k, n:], [0] * k
        for stage, used in sorted(zip(*links.sparsity().get_triplet())):
            depth[stage] = max(depth[stage], depth[used] + 1)
        slopes = local[:k, :n]
        for level in range(1, max(depth, default=0) + 1):
            rows = [stage for stage in range(k) if depth[stage] == level]
            slopes += casadi.DM.eye(k)[:, rows] @ (links[rows, :] @ slopes)
        return local[k:, :n] + local[k:, n:] @ slopes

    def _translate(self, node: Any) -> Any:
        found = super()._translate(node)
        if not node.is_named_expression_type() or found.is_leaf():
            return found
        self._symbols.append(casadi.SX.sym("stage"))
        self._stages.append(found)
        return self._symbols[-1]


class Evaluator:
    """Expressions as a function of some symbols, called through fixed buffers: conversions cost more than it does.

    Arguments that a call leaves out keep what is in ``inputs``. Read the results before the next call overwrites them.
    """

    def __init__(self, arguments: Sequence[Any], results: Sequence[Any]) -> None:
        # CasADi stores by column, so the transposed result reads as a C-ordered array.
        transposed = [casadi.densify(result.T) for result in results]
        self._function = casadi.Function(
            "f", list(arguments), transposed
        )  # the buffer does not keep it alive
        self._buffer, self._run = self._function.buffer()
        self.inputs = [np.zeros(argument.numel()) for argument in arguments]
        self.outputs = [np.zeros(result.shape) for result in results]
        for arrays, place in (self.inputs, self._buffer.set_arg), (self.outputs, self._buffer.set_res):
            for at, array in enumerate(arrays):
                if array.size:
                    place(at, memoryview(array.ravel()))  # type: ignore[arg-type]

    def __call__(self, *arguments: Array) -> list[Array]:
        for array, argument in zip(self.inputs, arguments):
            array[:] = argument
        self._run()
        return self.outputs


class Formulas:
    """Numbers and expressions in Params, such as coefficients and bounds, as a function of the Params."""

    def __init__(self, entries: Sequence[Any], position: Mapping[int, int]) -> None:
        self._constant = np.zeros(len(entries))
        copied, computed = [], []
        for at, entry in enumerate(entries):
            if type(entry) in native_numeric_types:
                self._constant[at] = entry
            elif id(entry) in position:
                copied.append((at, position[id(entry)]))
            else:
                computed.append(at)
        self._to, self._from = np.array(copied, dtype=np.intp).reshape(-1, 2).T
        self._computed = np.array(computed, dtype=np.intp)
        if computed:
            p = casadi.SX.sym("p", len(position))
            walk = Walker(dict(zip(position, casadi.vertsplit(p))))
            self._evaluate = Evaluator([p], [casadi.cse(walk.column([entries[at] for at in computed]))])

    def __call__(self, params: Array) -> Array:
        values = self._constant.copy()
        values[self._to] = params[self._from]
        if self._computed.size:
            values[self._computed] = self._evaluate(params)[0][:, 0]
        return values
