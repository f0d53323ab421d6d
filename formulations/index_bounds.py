"""The bootstrap statistics behind the index's confidence bounds: (5.14) and (5.15) of Andrews and Kwon (2022).

In both, gap[j] = root n (Delta_j(theta) - the index), and ``allowance[j]`` is kappa times the simulated standard
deviation (5.9).
"""

from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import MomentModel, add_branch, bootstrap_problem, param


def upper(moments: MomentModel, index: float, tau: float) -> Any:
    """One branch j1 of (5.14): min over theta of max(-nu[j1], max over j != j1 of -nu[j] + e[j])."""
    m = _with_gaps("index-upper", moments, index)
    add_branch(m)
    m.branch_gap = pyo.Expression(expr=-m.branch_t - moments.root_n * index)
    m.worst_gap = pyo.Var(initialize=0)

    m.e = pyo.Expression(m.moments, rule=lambda m, j: m.gap[j] - m.allowance[j], doc="(5.8)")
    m.terms = pyo.Constraint(m.moments, rule=lambda m, j: -m.nu[j] + (1 - m.branch[j]) * m.e[j] <= m.largest)
    m.worst = pyo.Constraint(m.moments, rule=lambda m, j: m.gap[j] <= m.worst_gap)
    m.near_minimum = pyo.Constraint(expr=m.worst_gap <= tau, doc="(5.7)")
    m.branch_near_worst = pyo.Constraint(expr=m.worst_gap - m.branch_gap <= m.branch_allowance, doc="(5.13)")
    m.phi_is_finite = pyo.Constraint(expr=m.branch_gap <= m.branch_allowance, doc="(5.12)")
    return m


def lower(moments: MomentModel, index: float, tolerance: float) -> Any:
    """(5.15): min over the index's minimisers of the largest -nu[j], among the moments that phi keeps.

    A moment that phi drops at the start stays dropped: its gap is held below ``-allowance[j]``.
    """
    m = _with_gaps("index-lower", moments, index)
    m.dropped = param(m.moments, doc="infinite for a moment that phi drops, and otherwise 0")
    m.ceiling = param(
        m.moments, value=tolerance, doc="-allowance[j] for a dropped moment, and otherwise about 0"
    )
    m.terms = pyo.Constraint(m.moments, rule=lambda m, j: -m.nu[j] - m.largest <= m.dropped[j])
    m.at_minimum = pyo.Constraint(m.moments, rule=lambda m, j: m.gap[j] <= m.ceiling[j])
    return m


def _with_gaps(name: str, moments: MomentModel, index: float) -> Any:
    m = bootstrap_problem(name, moments)
    m.gap = pyo.Expression(m.moments, rule=lambda m, j: -m.t[j] - moments.root_n * index)
    return m
