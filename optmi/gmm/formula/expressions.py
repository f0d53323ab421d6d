"""The Python in one factor of a formula, with its columns and its lags picked out."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from optmi.errors import InputError
from optmi.inputs.data import Data

Role = Literal["bare", "labels", "operand"]
"""How a value is used: as a whole factor, as the first argument of C(...), or in a computation."""

_BUILT_IN = ("float", "int", "bool", "str")
_TRANSFORM = "_optmi_transform_"
_LOGICAL = {ast.Invert: "invert", ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor"}


@dataclass(frozen=True)
class Column:
    name: str
    role: Role


@dataclass(frozen=True, eq=False)
class Lag:
    text: str
    inner: "Expression"
    periods: int
    filled: bool  # the formula itself replaces it where it is missing


class Expression:
    """Compiled code, and by the names that stand for them in it, the columns and the lags that it reads."""

    def __init__(self, tree: ast.expr, role: Role, data: Data, scope: Mapping[str, Any]) -> None:
        self.text, self._scope = ast.unparse(tree), scope
        rewriter = _Rewriter(data, scope)
        body = rewriter.visit_as(tree, role)
        self.inputs = rewriter.inputs
        self._code = compile(ast.fix_missing_locations(ast.Expression(body)), "<formula>", "eval")

    @classmethod
    def of(cls, factor: Any, data: Data, scope: Mapping[str, Any]) -> "Expression":
        if factor.eval_method.value == "lookup":
            return cls(ast.parse(f"Q({factor.expr!r})", mode="eval").body, "bare", data, scope)
        text = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", factor.expr)
        try:
            return cls(ast.parse(text, mode="eval").body, "bare", data, scope)
        except SyntaxError:
            raise InputError(f"Cannot read {factor.expr!r} in the formula. It must be Python.") from None

    def leaves(self) -> list[Column | Lag]:
        """The inputs, with those inside each lag."""
        lags = [each for each in self.inputs.values() if isinstance(each, Lag)]
        return [*self.inputs.values(), *(leaf for lag in lags for leaf in lag.inner.leaves())]

    def evaluate(self, inputs: Mapping[str, Any]) -> Any:
        try:
            with np.errstate(all="ignore"):
                return eval(self._code, {**self._scope, **inputs, "_optmi_logical": _logical})
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(
                f"Cannot evaluate {self.text!r} in the formula. {type(error).__name__}: {error}"
            ) from error


def scope_of(context: Mapping[str, Any]) -> dict[str, Any]:
    """The names that a formula may use: formulaic's transforms, and over them the caller's variables.

    Each transform has a second name, by which a call reaches it past a variable such as ``C = 3``.
    """
    from formulaic.transforms import TRANSFORMS

    transforms = {**TRANSFORMS, "exp10": special.exp10}  # formulaic's is x ** 10
    return {**transforms, **context, **{_TRANSFORM + name: each for name, each in transforms.items()}}


class _Rewriter(ast.NodeTransformer):
    def __init__(self, data: Data, scope: Mapping[str, Any]) -> None:
        self._data, self._scope = data, scope
        self.inputs: dict[str, Column | Lag] = {}
        self._filled: list[ast.expr] = []

    def visit_as(self, node: ast.expr, role: Role) -> Any:
        if isinstance(node, ast.Name):
            return self._name(node, role)
        if not isinstance(node, ast.Call):
            return super().visit(node)
        called = getattr(node.func, "id", "")
        if called == "Q" and node.args:
            return self._input(Column(str(getattr(node.args[0], "value", "")), role))
        if called == "lag" and not self._is_users("lag"):
            return self._input(self._lag(node, role))
        if isinstance(node.func, ast.Attribute) and node.func.attr in ("fillna", "nan_to_num"):
            self._filled += [node.func.value, *node.args[:1]]
        if not called:
            node.func = self.visit(node.func)
        elif _TRANSFORM + called in self._scope and (called == "C" or not self._is_users(called)):
            node.func = ast.Name(_TRANSFORM + called, ast.Load())
        first: Role = "labels" if called == "C" else "operand"
        node.args = [self.visit_as(each, "operand" if at else first) for at, each in enumerate(node.args)]
        node.keywords = [self.visit(each) for each in node.keywords]
        return node

    def visit(self, node: Any) -> Any:
        return self.visit_as(node, "operand")

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        self.generic_visit(node)
        return _as_logical(node, [node.operand])

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        return _as_logical(node, [node.left, node.right])

    def _name(self, node: ast.Name, role: Role) -> ast.Name:
        if node.id in self._data or (node.id not in self._scope and node.id not in _BUILT_IN):
            return self._input(Column(node.id, role))
        if isinstance(self._scope.get(node.id), pd.Series | pd.DataFrame):
            raise InputError(f"The formula uses {node.id!r}, which is not in the data. Add it as a column.")
        return node

    def _is_users(self, name: str) -> bool:
        return callable(self._scope[name]) and self._scope[name] is not self._scope[_TRANSFORM + name]

    def _lag(self, node: ast.Call, role: Role) -> Lag:
        text = ast.unparse(node)
        given = [*node.args[1:], *(each.value for each in node.keywords)] or [ast.Constant(1)]
        wrong = InputError(
            f"Cannot read {text!r}. Write lag(x), or lag(x, 2) with a whole number of periods."
        )
        if not node.args or len(given) > 1 or any(each.arg not in ("k", "offset") for each in node.keywords):
            raise wrong
        constant = Expression(given[0], "operand", self._data, self._scope)
        periods = None if constant.inputs else constant.evaluate({})
        if not isinstance(periods, int | np.integer):
            raise wrong
        inner = Expression(node.args[0], role, self._data, self._scope)
        if not inner.inputs:
            raise InputError(f"{text!r} lags something that is not in the data. Add it as a column.")
        return Lag(text, inner, int(periods), node in self._filled)

    def _input(self, source: Column | Lag) -> ast.Name:
        name = f"_optmi_input_{len(self.inputs)}"
        self.inputs[name] = source
        return ast.Name(name, ast.Load())


def _as_logical(node: ast.UnaryOp | ast.BinOp, operands: list[ast.expr]) -> ast.expr:
    if type(node.op) not in _LOGICAL:
        return node
    return ast.Call(
        ast.Name("_optmi_logical", ast.Load()), [ast.Constant(_LOGICAL[type(node.op)]), *operands], []
    )


def _logical(name: str, *operands: Any) -> Any:
    """``~``, ``&``, ``|`` and ``^``, which also take and give the floats 0 and 1 that Boolean columns become."""
    apply: Callable[..., Any] = getattr(operator, name)
    try:
        return apply(*operands)
    except TypeError:
        if not all(np.isin(each, (0, 1)).all() for each in operands):
            raise TypeError(
                "~, &, | and ^ take true and false, or 1 and 0. Put each comparison in brackets, as in "
                "(a > 0) & (b > 0), and write a power as a ** 2."
            ) from None
    return apply(*(np.not_equal(each, 0) for each in operands)).astype(float)
