"""What the formulations of Armstrong and Kolesár (2019) share: the limit experiment (14), whitened and scaled."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

Array = NDArray[np.float64]
Restriction = Callable[[Any], None]
"""Adds to a block the constraints on its variable ``gamma``."""


@dataclass(frozen=True)
class Whitened:
    """The model in coordinates where Sigma is the identity and efficient GMM has a standard error of 1.

    Attributes:
        Gamma: The Jacobian, with orthonormal columns.
        H: The target's gradient, of length 1.
        B: The directions of misspecification, each of length 1 or 0.
        lengths: Their lengths before that.
        std_error: The standard error of efficient GMM, which brings an objective back to the estimate's scale.
        direct: The target's own slope along each column of B. It is zero unless the target depends on c.
    """

    moments: tuple[str, ...]
    parameters: tuple[str, ...]
    directions: tuple[str, ...]
    Gamma: Array
    H: Array
    B: Array
    lengths: Array
    std_error: float
    direct: Array


def named_model(name: str, data: Whitened) -> Any:
    """An empty model with the user's names as its sets."""
    m = pyo.ConcreteModel(name)
    m.moments = pyo.Set(initialize=data.moments)
    m.parameters = pyo.Set(initialize=data.parameters)
    m.directions = pyo.Set(initialize=data.directions)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.LOCAL)
    return m


def combination(coefficients: Array, variables: Any) -> Any:
    """The sum of each coefficient times the variable in its place."""
    return pyo.quicksum(a * x for a, x in zip(coefficients.tolist(), variables.values()) if abs(a) > 1e-15)


def scaled(m: Any, objective: Any, unit: float) -> Any:
    """Tell the solver the objective's natural unit, since its tolerances are absolute."""
    m.scaling_factor[objective] = 1 / unit
    return m


def unit_ball(p: float, block: Any) -> None:
    """The restriction ||gamma||_p <= 1."""
    gamma, directions = block.gamma, block.gamma.index_set()
    if p == math.inf:
        gamma.setlb(-1.0)
        gamma.setub(1.0)
    elif p == 2:
        block.ball = pyo.Constraint(expr=sum(gamma[j] ** 2 for j in directions) <= 1)
    else:
        block.size = pyo.Var(directions, initialize=0.0)
        block.above = pyo.Constraint(directions, rule=lambda b, j: gamma[j] <= b.size[j])
        block.below = pyo.Constraint(directions, rule=lambda b, j: -gamma[j] <= b.size[j])
        block.ball = pyo.Constraint(expr=sum(block.size.values()) <= 1)


def unrestricted(block: Any) -> None:
    """No restriction, which is a ball with an infinite bound."""


def point_of_set(m: Any, name: str, restrict: Restriction) -> Any:
    """Add a block whose variable ``gamma`` ranges over the set, and return that variable."""
    block = pyo.Block(concrete=True)
    m.add_component(name, block)
    block.gamma = pyo.Var(m.directions, initialize=0.0)
    restrict(block)
    return block.gamma
