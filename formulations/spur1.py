"""The bootstrap statistic A* of the SPUR1 test: one branch j1 of (4.25) in Andrews and Kwon (2022).

    min over theta of max(chi[j1], max over j != j1 of chi[j] + b[j])

With t[j] = root n mean[j], and c = t[j] - kappa sd2[j] when nu[j] >= 0 and t[j] + kappa sd2[j] otherwise, (4.21) is

    chi = max(-nu, min(0, c))            when nu >= 0,
    chi = max(0, -nu + min(0, -c))       otherwise,

and (4.22) is b[j] = max(0, -t[j]) - root n relaxation - kappa sd3[j]. Each max is two rows. Each min is replaced
by one of its two pieces, which can only raise the objective; the driver takes the piece active at the start.
"""

from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import MomentModel, add_branch, bootstrap_problem, param


def spur1(moments: MomentModel, relaxation: float, tau: float) -> Any:
    """The least, over the set estimate, of the largest term of one branch."""
    m = bootstrap_problem("spur1", moments)
    least = moments.root_n * relaxation
    add_branch(m)  # the allowance is kappa sd3
    m.positive = param(m.moments, doc="1 where nu >= 0, and otherwise 0")
    m.piece = param(m.moments, doc="the min's piece: 1 for c, -1 for -c, 0 for 0")
    m.c_offset = param(m.moments, doc="c - t[j]")
    m.branch_violated = param(doc="1 to take max(0, -t[j1]) as -t[j1] in (4.24), and 0 to take it as 0")
    m.worst_violation = pyo.Var(bounds=(0, None), initialize=0)
    m.c = pyo.Expression(m.moments, rule=lambda m, j: m.t[j] + m.c_offset[j])

    def chi(m: Any, j: str, part: str) -> Any:
        if part == "flat":
            return -m.positive[j] * m.nu[j]
        return -(1 - m.positive[j]) * m.nu[j] + m.piece[j] * m.c[j]

    def b(m: Any, j: str, part: str) -> Any:
        return (-m.t[j] if part == "violated" else 0) - least - m.allowance[j]

    m.chi = pyo.Expression(m.moments, ["flat", "sloped"], rule=chi)
    m.b = pyo.Expression(m.moments, ["violated", "met"], rule=b)
    m.terms = pyo.Constraint(
        m.moments,
        ["flat", "sloped"],
        ["violated", "met"],
        rule=lambda m, j, x, y: m.chi[j, x] + (1 - m.branch[j]) * m.b[j, y] <= m.largest,
    )
    m.worst = pyo.Constraint(m.moments, rule=lambda m, j: -m.t[j] <= m.worst_violation)
    m.in_set_estimate = pyo.Constraint(expr=m.worst_violation <= least + tau, doc="(4.20)")
    m.branch_near_worst = pyo.Constraint(
        expr=m.worst_violation + m.branch_violated * m.branch_t <= m.branch_allowance, doc="(4.24)"
    )
    m.phi_is_finite = pyo.Constraint(expr=-m.branch_t - least <= m.branch_allowance, doc="(4.23)")
    return m
