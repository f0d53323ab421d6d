"""A user's own constraints on gamma: read once, checked for convexity, and scaled for the solver."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import casadi
import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.fbbt.fbbt import FBBTException, fbbt
from pyomo.core.expr import numeric_expr, replace_expressions

from optmi.errors import InputError, OptmiError
from optmi.formulations.whitened import Restriction
from optmi.inputs.checks import Array
from optmi.inputs.labels import Names
from optmi.inputs.named import Named
from optmi.solvers.reading.graph import BUILDING, Graph

_KINKS = (numeric_expr.AbsExpression, numeric_expr.MaxExpression, numeric_expr.MinExpression)
_PROBES = 60  # points at which curvature is checked, from 1% to 100 times each variable's size


class UserConstraints:
    """A snapshot of the constraints, so that a later change to the function's surroundings changes nothing."""

    def __init__(self, function: Callable[..., Any], names: Names) -> None:
        with BUILDING:
            self._block = block = _declared(function, names)
            self._variables = list(block.component_data_objects(pyo.Var))  # gamma comes first
            self._rows = list(block.component_data_objects(pyo.Constraint, active=True))
            if not all(variable.is_continuous() for variable in self._variables):
                raise InputError(
                    "constraints declares an integer variable, so the set is not convex. Relax it."
                )
            for row in self._rows:
                if _has_kink(row.body):
                    raise InputError(
                        f"The constraint {row.expr} is not smooth, so a solver could stop short on it. Write "
                        "abs(x) <= t as x <= t and -x <= t, with t a number or an auxiliary variable."
                    )
            self._require_convex(np.ones(len(self._variables)))

    def sizes(self, units: Array) -> Array:
        """The scale of each variable: the size of gamma that matters to the estimate, or its range if that is less."""
        with BUILDING, contextlib.suppress(InfeasibleConstraintException, ArithmeticError, FBBTException):
            copy = self._block.clone()
            fbbt(copy, feasibility_tol=1e-20, improvement_tol=0.0, max_iter=3)
        limits = np.array([each.bounds for each in copy.component_data_objects(pyo.Var)], dtype=float)
        ranges = np.abs(limits).max(axis=1)
        ranges[~(ranges > 0)] = np.inf
        own, auxiliary = np.minimum(units, ranges[: len(units)]), ranges[len(units) :]
        return np.concatenate([own, np.minimum(auxiliary, np.exp(np.log(own).mean()))])

    def restriction(self, sizes: Array) -> Restriction:
        """The constraints for a formulation, with each row and variable scaled."""
        with BUILDING:
            self._require_convex(sizes)
            x, bodies = self._compiled()
            evaluate = casadi.Function("rows", [x], [bodies, casadi.jacobian(bodies, x)])
            at_zero, slopes = evaluate(0 * sizes)[0].full().ravel(), evaluate(sizes)[1].full() * sizes
            start = np.array([variable.value or 0.0 for variable in self._variables], dtype=float)
            if not all(np.isfinite(each.full()).all() for each in evaluate(start)):
                start = start + 0.1 * sizes  # a norm or a logarithm has no derivative at zero
            curved = [not casadi.is_linear(bodies[at], x) for at in range(len(self._rows))]
        divisors = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0)).max(axis=1, initial=0.0).tolist()
        for at, row in enumerate(self._rows):
            limit = row.lb if row.ub is None else row.ub
            room = abs(limit - at_zero[at]) if curved[at] else 0.0
            # A solver's tolerance must stay small beside the room that a curved constraint leaves.
            usable = [each for each in (divisors[at], float(room)) if 0 < each < np.inf]
            divisors[at] = min(usable, default=1.0)
        return functools.partial(self._restrict, start.tolist(), sizes.tolist(), divisors)

    def _restrict(self, start: list[float], sizes: list[float], divisors: list[float], block: Any) -> None:
        block.auxiliary = pyo.Var([variable.name for variable in self._variables[len(block.gamma) :]])
        copies = [*block.gamma.values(), *block.auxiliary.values()]
        for old, new, value, size in zip(self._variables, copies, start, sizes):
            new.bounds = (old.value, old.value) if old.fixed else old.bounds
            new.set_value(value, skip_validation=True)
            block.model().scaling_factor[new] = 1 / size
        swap = {id(old): new for old, new in zip(self._variables, copies)}
        swap |= {id(p): p() for p in self._block.component_data_objects(pyo.Param) if hasattr(p, "index")}
        block.limits = pyo.ConstraintList()
        for row, divisor in zip(self._rows, divisors):
            body = replace_expressions(row.body, swap) / divisor
            low, high = (None if end is None else end / divisor for end in (row.lb, row.ub))
            block.limits.add(body == low if low == high else (low, body, high))

    def _compiled(self) -> tuple[Any, Any]:
        x = casadi.SX.sym("x", len(self._variables))
        leaves = {id(variable): at for at, variable in enumerate(self._variables)}
        try:
            return x, Graph([row.body for row in self._rows], leaves, x).values
        except OptmiError as error:
            raise InputError(f"constraints cannot be used. {error}") from None

    def _require_convex(self, sizes: Array) -> None:
        """Look for curvature of the wrong sign. That is a proof for a quadratic, and a search otherwise."""
        x, bodies = self._compiled()
        rng = np.random.default_rng(0)
        points = rng.normal(size=(_PROBES, len(sizes))) * sizes * np.logspace(-2, 2, _PROBES)[:, None]
        points[::2] = np.abs(points[::2])
        limits = np.array([variable.bounds for variable in self._variables], dtype=float)
        points = np.fmin(np.fmax(points, limits[:, 0]), limits[:, 1])
        for at, row in enumerate(self._rows):
            if casadi.is_linear(bodies[at], x):
                continue
            curvature = casadi.Function("curvature", [x], [bodies[at], casadi.hessian(bodies[at], x)[0]])
            for point in points[: 1 if casadi.is_quadratic(bodies[at], x) else None]:
                value, matrix = (each.full() for each in curvature(point))
                if not (np.isfinite(value).all() and np.isfinite(matrix).all()):
                    continue
                bends = np.linalg.eigvalsh(matrix * np.outer(sizes, sizes))
                noise = 1e-8 * np.abs(bends).max() + 1e-12 * abs(value.item())
                if (row.ub is not None and bends[0] < -noise) or (row.lb is not None and bends[-1] > noise):
                    raise InputError(
                        f"The constraint {row.expr} is not convex, so the worst-case bias could be missed. Each "
                        "must be linear, a convex function below a limit, or a concave function above one."
                    )


def _declared(function: Callable[..., Any], names: Names) -> Any:
    block = pyo.ConcreteModel()
    block.gamma = pyo.Var([str(name) for name in names])
    gamma = Named(zip(names, block.gamma.values()), "direction")
    required = [p for p in inspect.signature(function).parameters.values() if p.default is p.empty]
    try:
        with LoggingIntercept(None, "pyomo"):
            rows = function(gamma, block) if len(required) == 2 else function(gamma)
            block.returned = pyo.ConstraintList()
            for row in _listed(rows):
                block.returned.add(row)
    except OptmiError:
        raise
    except Exception as error:
        raise InputError(
            f"constraints failed with {type(error).__name__}: {' '.join(str(error).split())[:300]} It must return "
            "a list of Pyomo constraints on gamma, as in [gamma[name] >= 0, gamma[name] <= 1]."
        ) from error
    return block


def _listed(rows: Any) -> Iterable[Any]:
    if isinstance(rows, Iterable):
        return rows.values() if isinstance(rows, Mapping) else rows
    return [] if rows is None else [rows]


def _has_kink(node: Any) -> bool:
    if not (hasattr(node, "is_expression_type") and node.is_expression_type() and not node.is_fixed()):
        return False
    return isinstance(node, _KINKS) or any(map(_has_kink, node.args))
