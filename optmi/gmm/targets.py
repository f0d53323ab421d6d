"""Functions of the parameters, with their gradients for the delta method."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.gmm.estimate import Estimate
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Target, target_value
from optmi.moments.function import plain_theta
from optmi.moments.tape import Untraceable
from optmi.moments.trace import Trace, trace_scalars


class Targets:
    """The user's ``targets=``. Gradients are exact, or central differences for a function that does not trace.

    Attributes:
        estimates: Each target at the estimate.
        gradients: (targets, d), at the estimate.
    """

    def __init__(self, estimate: Estimate, targets: Any) -> None:
        self._box, point = estimate.moments.box, estimate.point
        self._functions = self._box.targets(targets)
        self.labels = tuple(self._functions)
        self._steps = 1e-3 * np.linalg.norm(estimate.metric.axes, axis=1) / np.sqrt(estimate.metric.rows)
        given = targets if isinstance(targets, Mapping) else dict(zip(self.labels, self.labels))
        self._names = [given[label] if isinstance(given[label], str) else None for label in self.labels]
        for label, function in self._functions.items():
            target_value(label, function, self._box.theta(point))
        probes = [point, self._box.clip(point + 1e3 * self._steps * np.cos(1.0 + np.arange(len(point))))]
        self._traces = [
            self._trace(function, point, probes) if name is None else None
            for name, function in zip(self._names, self._functions.values())
        ]
        values, gradients = self.at(point[None])
        self.estimates, self.gradients = values[0], gradients[0]
        self.constant = np.array([name is not None and name not in self._box.free for name in self._names])
        for label, gradient, constant in zip(self.labels, self.gradients, self.constant):
            if not constant and not (np.isfinite(gradient).all() and gradient.any()):
                raise InputError(
                    f"Target {label!r} has the gradient {gradient} at the estimate, so it has no standard error. "
                    "It must be a smooth function that changes with a free parameter."
                )

    def at(self, points: Array) -> tuple[Array, Array]:
        """The (draws, targets) values and the (draws, targets, d) gradients. Either may hold NaN."""
        values = np.empty((len(points), len(self.labels)))
        gradients = np.zeros((*values.shape, points.shape[1]))
        for at, (name, function, trace) in enumerate(
            zip(self._names, self._functions.values(), self._traces)
        ):
            if name is None:
                values[:, at] = [self._value(function, point) for point in points]
                gradients[:, at] = [self._gradient(function, trace, point) for point in points]
            elif name in self._box.free:
                values[:, at] = points[:, self._box.free.index(name)]
                gradients[:, at, self._box.free.index(name)] = 1.0
            else:
                values[:, at] = self._box.ranges[name][0]
        return values, gradients

    def _trace(self, function: Target, point: Array, probes: list[Array]) -> Trace | None:
        try:
            return trace_scalars(lambda theta: [function(theta)], self._box, point, probes)
        except (Untraceable, ArithmeticError, ValueError):
            return None

    def _value(self, function: Target, point: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                return float(np.squeeze(function(plain_theta(self._box, point))))
        except (ArithmeticError, ValueError):  # as math.log raises outside its domain
            return np.nan

    def _gradient(self, function: Target, trace: Trace | None, point: Array) -> Array:
        if trace is not None:
            return (trace.coefficients[0] @ trace.basis.derivatives(point)[1])[0]
        above, below = (self._box.clip(point + sign * np.diag(self._steps)) for sign in (1, -1))
        changes = [self._value(function, a) - self._value(function, b) for a, b in zip(above, below)]
        return np.array(changes) / (above - below).diagonal()
