r"""One simulated critical statistic of Li and Henry (2026): (2.11) through the dual of (2.4), as in appendix C.

    max  sum_i supply[i] a[i] + sum_j demand[j] b[j]
    s.t. a[i] + b[j] <= sum_k cost[k, i, j] select[k, j]
         sum_k select[k, j] = 1,  0 <= select[k, j] <= offered[k, j]

Option k of sink j is one of the outcomes that the model allows for its simulated latent, or one end of its
interval. With ``select`` binary this is the supremum (2.11) over finitely many outcomes. With ``select``
continuous it is appendix C's convex relaxation, unregularised, which is at least as large.
"""

import pyomo.environ as pyo

from optmi.formulations.transport import Groups, network


def build(groups: Groups, options: int, exact: bool) -> pyo.ConcreteModel:
    """The exact MILP or its relaxation, for sinks with at most ``options`` outcomes to select from."""
    m = network("worst-case", groups)
    m.options = pyo.Set(initialize=range(options))
    m.cost = pyo.Param(m.options, m.arcs, mutable=True, initialize=1.0)
    m.offered = pyo.Param(m.options, m.sinks, mutable=True, initialize=1.0)

    m.a = pyo.Var(m.sources)
    m.b = pyo.Var(m.sinks)
    m.select = pyo.Var(
        m.options,
        m.sinks,
        within=pyo.Integers if exact else pyo.Reals,
        bounds=lambda m, k, j: (0, m.offered[k, j]),
    )

    m.statistic = pyo.Objective(
        expr=sum(m.supply[i] * m.a[i] for i in m.sources) + sum(m.demand[j] * m.b[j] for j in m.sinks),
        sense=pyo.maximize,
    )
    m.below_cost = pyo.Constraint(
        m.arcs,
        rule=lambda m, i, j: m.a[i] + m.b[j] <= sum(m.cost[k, i, j] * m.select[k, j] for k in m.options),
    )
    m.one_outcome = pyo.Constraint(m.sinks, rule=lambda m, j: sum(m.select[k, j] for k in m.options) == 1)
    # Moving a constant from a group's a to its b changes nothing, so one a in each group is pinned.
    m.pinned = pyo.Constraint([sources[0] for sources, _ in groups], rule=lambda m, i: m.a[i] == 0)
    return m
