"""Moments, constraints and targets that are linear in theta, with slopes from the data.

Cox, Shi and Shimizu (2025) test that some theta with given values of the targets meets the moments. With R R' the
variance of the moments' mean, their statistic is ``gcc``, in which no matrix is inverted:

    T = min  residual'residual   subject to   mean(theta) + R residual >= 0,   constraints(theta) >= 0,
                                              targets(theta) = value,   theta within its ranges

The rows of equalities hold with equality. ``linear_bound`` is an end of a target where the sample's means hold exactly.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.formulations.moment_model import param
from optmi.formulations.whitened import Array, scaled


@dataclass(frozen=True, eq=False)
class Affine:
    """Functions ``level + slope @ theta``. The last ``equalities`` must be zero, and the rest at least zero."""

    names: tuple[str, ...]
    level: Array
    slope: Array
    equalities: int = 0

    def __call__(self, theta: Array) -> Array:
        return self.level + self.slope @ theta

    def sizes(self, units: Array) -> Array:
        """The most that one unit of a parameter moves each, or 1 if none does."""
        most = np.abs(self.slope * units).max(axis=1, initial=0.0)
        return np.where(most > 0, most, 1.0)


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A solver sees theta in ``units`` around ``centre``, and each moment's mean in its standard ``errors``."""

    parameters: tuple[str, ...]
    lower: Array
    upper: Array
    moments: Affine
    constraints: Affine
    centre: Array
    errors: Array

    @property
    def units(self) -> Array:
        """For each parameter, a change within its range that moves no mean by more than a standard error."""
        pull = np.abs(self.moments.slope / self.errors[:, None]).max(axis=0, initial=0.0)
        return np.asarray(1 / np.maximum(pull, 1 / (self.upper - self.lower)))


def gcc(model: LinearModel, targets: Affine) -> Any:
    """The squared distance from the means to the null, in the metric of their variance."""
    m = _theta("gcc", model)
    m.axes = pyo.Set(initialize=range(len(m.moments)))
    m.root = param(m.moments, m.axes, doc="times its transpose, the variance of the means")
    m.residual = pyo.Var(m.axes, initialize=0)
    noise = [pyo.quicksum(m.root[j, a] * m.residual[a] for a in m.axes) for j in m.moments]
    m.null = _rows(m, model.moments, model.errors, noise)
    m.targets = pyo.Set(initialize=targets.names)
    m.value = param(m.targets, doc="the value that is tested")
    m.held = _rows(m, targets, targets.sizes(model.units), [-m.value[t] for t in m.targets])
    m.distance = pyo.Objective(expr=pyo.quicksum(m.residual[a] ** 2 for a in m.axes))
    return m


def linear_bound(model: LinearModel, target: Affine, side: str) -> Any:
    """The least or the greatest value of a target over the thetas that meet the sample's means."""
    m = _theta("linear-bound", model)
    m.null = _rows(m, model.moments, model.errors, [0] * len(m.moments))
    m.end = pyo.Objective(expr=_line(m, target, 0), sense=pyo.minimize if side == "lower" else pyo.maximize)
    return scaled(m, m.end, float(target.sizes(model.units)[0]))


def _theta(name: str, model: LinearModel) -> Any:
    m = pyo.ConcreteModel(name)
    m.parameters, m.moments = pyo.Set(initialize=model.parameters), pyo.Set(initialize=model.moments.names)
    m.theta = pyo.Var(m.parameters)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    numbers = np.column_stack([model.lower, model.upper, model.centre, model.units]).tolist()
    for theta, (low, high, start, unit) in zip(m.theta.values(), numbers):
        theta.bounds, theta.value, m.scaling_factor[theta] = (low, high), start, 1 / unit
    constraints = model.constraints
    m.constraints = _rows(m, constraints, constraints.sizes(model.units), [0] * len(constraints.names))
    return m


def _rows(m: Any, functions: Affine, sizes: Array, added: list[Any]) -> Any:
    def row(m: Any, name: str) -> Any:
        at = functions.names.index(name)
        body = (_line(m, functions, at) + added[at]) / float(sizes[at])
        return (0, body, None if at < len(sizes) - functions.equalities else 0)

    return pyo.Constraint(list(functions.names), rule=row)


def _line(m: Any, functions: Affine, at: int) -> Any:
    """One that is free of theta keeps a term of zero, since a row needs a variable."""
    terms = list(zip(functions.slope[at].tolist(), m.theta.values()))
    terms = [term for term in terms if term[0]] or terms[:1]
    return float(functions.level[at]) + pyo.quicksum(slope * theta for slope, theta in terms)
