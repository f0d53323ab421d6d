"""The misspecification index, (5.2) of Andrews and Kwon (2022), and the least relaxation, (4.4).

index = min over theta of max over j of -mean[j](theta),        relaxation = the same, but at least 0.
"""

from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import MomentModel


def index(moments: MomentModel) -> Any:
    """The least amount, in standard deviations, by which some theta violates every moment or less."""
    m = pyo.ConcreteModel("index")
    moments.declare(m)
    m.violation = pyo.Var(initialize=0)
    m.relaxed = pyo.Constraint(m.moments, rule=lambda m, j: m.mean[j] + m.violation >= 0)
    m.objective = pyo.Objective(expr=m.violation)
    return m


def relaxation(moments: MomentModel) -> Any:
    """The index, with a slack counted as no violation."""
    m = index(moments)
    m.name = "relaxation"
    m.violation.setlb(0)
    return m
