"""The terms of a trace as Pyomo expressions."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from scipy import sparse

from optmi.formulations import functions, normal
from optmi.moments.basis import Basis
from optmi.moments.tape import Form, forms_of

# Each takes the operation's arguments and then ``share``. Any other function of one argument is Pyomo's own.
_WRITTEN: dict[str, Callable[..., Any]] = {
    "product": lambda a, b, _: a * b,
    "abs": lambda x, _: abs(x),
    "maximum": lambda a, b, _: functions.maximum(a, b),
    "log1p": lambda x, _: functions.log1p(x),
    "expm1": lambda x, _: functions.expm1(x),
    "expit": functions.expit,
    "logaddexp": functions.logaddexp,
    "log_gamma": functions.log_gamma,
    "erf": lambda x, share: normal.central(share(math.sqrt(2) * x), share),
    "normal_cdf": normal.cdf,
    "log_normal_cdf": normal.log_cdf,
    "normal_quantile": normal.quantile,
    "power_of_zero": lambda x, _: 0.0,  # no solver takes its jump at 0
}


class Terms:
    """Writes a basis into a model, each non-linear term once, under the named Expression ``model.<name>``."""

    def __init__(self, basis: Basis, model: Any, theta: Sequence[Any], name: str = "term") -> None:
        self._origin, self._theta = basis.origin.tolist(), list(theta)
        self._terms: list[Any] = [1.0, *theta]
        self._arguments: dict[Form, Any] = {}
        self._cdfs: dict[Form, Any] = {}
        self._smooth, self._margins = basis.smooth, _margins(basis)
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

    def _margin(self, form: Form) -> Any:
        """Phi to the absolute accuracy of the bivariate function that it is part of."""
        if form not in self._cdfs:
            self._cdfs[form] = self.share(0.5 + 0.5 * normal.central(self._argument(form), self.share))
        return self._cdfs[form]

    def _operation(self, operation: str, forms: Sequence[Form]) -> Any:
        if operation == "normal_cdf" and forms[0] in self._margins:
            return self._margin(forms[0])
        inputs = [self._argument(form) for form in forms]
        if operation in _WRITTEN:
            return _WRITTEN[operation](*inputs, self.share)
        if operation in ("power", "variable_power"):
            return self._power(*inputs)
        if operation == "bivariate_normal_cdf":
            return self._bivariate(forms, *inputs)
        return getattr(pyo, operation)(inputs[0])

    def _power(self, base: Any, exponent: Any) -> Any:
        fixed = isinstance(exponent, float)
        if fixed and exponent == -1:
            return 1 / base
        if self._smooth or isinstance(base, float) or (fixed and not 0 < exponent < 2):
            return base**exponent
        return functions.power_from_zero(base, exponent)

    def _bivariate(self, forms: Sequence[Form], x: Any, y: Any, rho: Any) -> Any:
        if forms[2] not in self._nodes:
            bounds = (rho,) if isinstance(rho, float) else compute_bounds_on_expr(rho)
            largest = max(np.inf if bound is None else abs(bound) for bound in bounds)
            self._nodes[forms[2]] = normal.correlation_nodes(rho, largest, self.share) if largest else []
        independent = self._margin(forms[0]) * self._margin(forms[1])
        return independent + normal.dependence(x, y, self._nodes[forms[2]], self.share)


def _margins(basis: Basis) -> set[Form]:
    """The arguments of bivariate probabilities whose own Phi is only added up, so that its tail does not matter."""
    found: set[Form] = set()
    for layer in basis.layers:
        if layer.operation == "bivariate_normal_cdf":
            found.update(*map(forms_of, layer.arguments[:2]))
    if found:
        read = {
            term for layer in basis.layers for matrix in layer.arguments for term in matrix.indices.tolist()
        }
        for layer in basis.layers:
            if layer.operation == "normal_cdf":
                terms = enumerate(forms_of(layer.arguments[0]), layer.place.start)
                found -= {form for term, form in terms if term in read}
    return found
