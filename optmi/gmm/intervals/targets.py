"""Functions of the parameters, with their gradients for the delta method."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.gmm.estimation.estimate import Estimate
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Target, target_value
from optmi.moments.function import plain_scalars
from optmi.moments.tape import Untraceable
from optmi.moments.trace import Trace, trace_scalars
from optmi.search.stencil import central_slope

STEP = 1e-3  # of a central difference, in standard errors: its own error is then about a millionth


class Targets:
    """The user's ``targets=``. Gradients are exact, or central differences for a function that does not trace.

    Attributes:
        estimates: Each target at the estimate.
        gradients: (targets, d), at the estimate.
        slopes: The same in the metric's coordinates, which are those of a covariance.
        constant: Which targets are fixed parameters.
    """

    def __init__(self, estimate: Estimate, targets: Any) -> None:
        box, point, metric = estimate.moments.box, estimate.point, estimate.metric
        self._box = box
        self._steps = STEP * np.linalg.norm(metric.axes, axis=1) / np.sqrt(metric.rows)
        functions = box.targets(targets)
        for label, function in functions.items():
            target_value(label, function, box.theta(point))
        self.labels = tuple(functions)
        self._given = list(targets.values() if isinstance(targets, Mapping) else self.labels)
        self._traces = [None if isinstance(each, str) else self._trace(each, point) for each in self._given]
        self.constant = np.array([isinstance(each, str) and each not in box.free for each in self._given])
        self.estimates, self.gradients = (each[0] for each in self.at(point[None]))
        for label, gradient, constant in zip(self.labels, self.gradients, self.constant):
            if not constant and not (np.isfinite(gradient).all() and gradient.any()):
                raise InputError(
                    f"Target {label!r} has the gradient {gradient} at the estimate, so it has no standard error. "
                    "It must be a smooth function that changes with a free parameter."
                )
        self.slopes = self.gradients @ metric.axes

    def at(self, points: Array) -> tuple[Array, Array]:
        """The (draws, targets) values and the (draws, targets, d) gradients. Either may hold NaN."""
        values = np.empty((len(points), len(self.labels)))
        gradients = np.zeros((*values.shape, points.shape[1]))
        for at, (target, trace) in enumerate(zip(self._given, self._traces)):
            values[:, at] = self.values(at, points)
            if not isinstance(target, str):
                gradients[:, at] = [self._gradient(target, trace, point) for point in points]
            elif target in self._box.free:
                gradients[:, at, self._box.free.index(target)] = 1.0
        return values, gradients

    def values(self, at: int, points: Array) -> Array:
        """One target's value at each point."""
        target = self._given[at]
        if not isinstance(target, str):
            return np.array([self._value(target, point) for point in points])
        if target in self._box.free:
            return points[:, self._box.free.index(target)]
        return np.full(len(points), self._box.ranges[target][0])

    def departures(self, at: int, points: Array) -> Array:
        """How far below and above its estimate one target is at each point. Where it has no value, without limit."""
        with np.errstate(all="ignore"):
            away = self.values(at, points) - self.estimates[at]
        return np.nan_to_num([-away, away], nan=np.inf, posinf=np.inf)

    def _trace(self, function: Target, point: Array) -> Trace | None:
        """The trace, if it agrees with the function here and about a standard error away, in no special direction."""
        away = self._box.clip(point + self._steps / STEP * np.cos(1.0 + np.arange(len(point))))
        try:
            return trace_scalars(lambda theta: [function(theta)], self._box, point, [point, away])
        except (Untraceable, ArithmeticError, ValueError):
            return None

    def _value(self, function: Target, point: Array) -> float:
        return plain_scalars(function, self._box, point).item()

    def _gradient(self, function: Target, trace: Trace | None, point: Array) -> Array:
        if trace is None:
            return central_slope(partial(self._value, function), point, self._steps, self._box)
        return (trace.coefficients[0] @ trace.basis.derivatives(point)[1])[0]
