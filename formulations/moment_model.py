"""What the formulations for moment inequalities need from a model, and the parts that they share."""

from typing import Any, Protocol

import pyomo.environ as pyo


class MomentModel(Protocol):
    """Writes a user's moments into a Pyomo model. Equation numbers are those of Andrews and Kwon (2022)."""

    @property
    def root_n(self) -> float:
        """The square root of the sample size."""

    def declare(self, model: Any) -> None:
        """Add the Sets ``parameters`` and ``moments``, the Var ``theta`` with its restrictions, and the
        Expression ``mean[j]``: moment j's sample mean over its standard deviation, (4.2)."""

    def declare_resample(self, model: Any) -> None:
        """Add the Expression ``resampled_mean[j]``: the same in the resample that mutable Params describe."""


def param(*sets: Any, value: float = 0.0, doc: str = "") -> Any:
    """A mutable Param that may be infinite. An infinite bound switches its row off."""
    return pyo.Param(*sets, mutable=True, initialize=value, within=pyo.Any, doc=doc)


def theta_of(m: Any) -> Any:
    """Theta as the moments read it: the Var, or where parameters are nearly collinear, its well-scaled stand-in."""
    return getattr(m, "turned_theta", m.theta)


def bootstrap_problem(name: str, moments: MomentModel) -> Any:
    """The start of an A* problem: minimise ``largest``, given the bootstrap process ``nu`` of (4.17)."""
    m = pyo.ConcreteModel(name)
    moments.declare(m)
    moments.declare_resample(m)
    m.nu = pyo.Expression(m.moments, rule=lambda m, j: moments.root_n * (m.resampled_mean[j] - m.mean[j]))
    m.t = pyo.Expression(m.moments, rule=lambda m, j: moments.root_n * m.mean[j])
    m.largest = pyo.Var(initialize=0)
    m.objective = pyo.Objective(expr=m.largest)
    return m


def add_branch(m: Any) -> None:
    """Add the choice of j1, and ``allowance[j]``: kappa times a simulated standard deviation.

    Being simulated, that has no expression in theta. So it is a Param, which a search renews.
    """
    m.branch = param(m.moments, doc="1 for j1, and 0 for every other moment")
    m.allowance = param(m.moments)
    m.branch_t = pyo.Expression(expr=sum(m.branch[j] * m.t[j] for j in m.moments))
    m.branch_allowance = pyo.Expression(expr=sum(m.branch[j] * m.allowance[j] for j in m.moments))
