"""The terms of a trace as Pyomo expressions."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from scipy import sparse

from optmi.formulations import normal
from optmi.moments.basis import Basis
from optmi.moments.tape import Form, forms_of


class Terms:
    """Writes a basis into a model, each non-linear term once, under the named Expression ``model.<name>``."""

    def __init__(self, basis: Basis, model: Any, theta: Sequence[Any], name: str = "term") -> None:
        self._origin, self._theta = basis.origin.tolist(), list(theta)
        self._terms: list[Any] = [1.0, *theta]
        self._arguments: dict[Form, Any] = {}
        self._cdfs: dict[Form, Any] = {}
        self._nodes: dict[Form, Any] = {}
        if basis.layers:
            self._shared = pyo.Expression(
                pyo.NonNegativeIntegers, doc="functions of theta used more than once"
            )
            model.add_component(name, self._shared)
            self._count = itertools.count()
        for layer in basis.layers:
            for forms in zip(*(forms_of(matrix) for matrix in layer.arguments)):
                self._terms.append(self.share(self._operation(layer.operation, forms)))

    def share(self, expression: Any) -> Any:
        if (
            isinstance(expression, float)
            or not expression.is_expression_type()
            or expression.is_named_expression_type()
        ):
            return expression
        index = next(self._count)
        self._shared[index] = expression
        return self._shared[index]

    def term(self, index: int) -> Any:
        """One element of f(theta)."""
        return self.combination(((index, 1.0),))

    def combinations(self, matrix: Any) -> list[Any]:
        """``matrix @ f(theta)``, for a dense or sparse matrix of numbers."""
        return [self.combination(form) for form in forms_of(sparse.csr_array(matrix))]

    def combination(self, form: Form) -> Any:
        """One linear combination of terms, with the origin of theta folded into its constant."""
        d = len(self._origin)
        constant = sum(c if term == 0 else -c * self._origin[term - 1] for term, c in form if term <= d)
        parts = [c * self._terms[term] for term, c in form if term]
        return pyo.quicksum(parts, start=float(constant)) if parts else float(constant)

    def _argument(self, form: Form) -> Any:
        if form not in self._arguments:
            self._arguments[form] = self.share(self.combination(form))
        return self._arguments[form]

    def _cdf(self, form: Form) -> Any:
        if form not in self._cdfs:
            self._cdfs[form] = self.share(normal.cdf(self._argument(form), self.share))
        return self._cdfs[form]

    def _operation(self, operation: str, forms: Sequence[Form]) -> Any:
        if operation == "normal_cdf":
            return self._cdf(forms[0])
        inputs = [self._argument(form) for form in forms]
        if operation == "product":
            return inputs[0] * inputs[1]
        if operation == "power":
            return 1 / inputs[0] if inputs[1] == -1 else inputs[0] ** inputs[1]
        if operation != "bivariate_normal_cdf":
            return getattr(pyo, operation)(inputs[0])
        x, y, rho = inputs
        if forms[2] not in self._nodes:
            bounds = (rho,) if isinstance(rho, float) else compute_bounds_on_expr(rho)
            largest = max(np.inf if bound is None else abs(bound) for bound in bounds)
            self._nodes[forms[2]] = normal.correlation_nodes(rho, largest, self.share) if largest else []
        independent = self._cdf(forms[0]) * self._cdf(forms[1])
        return independent + normal.dependence(x, y, self._nodes[forms[2]], self.share)
