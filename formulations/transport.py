r"""The test statistic of Li and Henry (2026), equation (2.4), with the masses of section 3.2.

    min  sum_ij cost[i, j] plan[i, j]
    s.t. sum_j plan[i, j] = supply[i],  sum_i plan[i, j] = demand[j],  plan >= 0

A source i stands for the model: a latent point or a predicted set, with its covariates. A sink j is an
observation. Arcs join the sources and sinks of one group only (section 5.3).
"""

from collections.abc import Hashable, Sequence

import pyomo.environ as pyo

Groups = Sequence[tuple[Sequence[Hashable], Sequence[Hashable]]]
"""The names of each group's sources and sinks. No name appears in two groups."""


def network(name: str, groups: Groups) -> pyo.ConcreteModel:
    """The sources, the sinks, their masses and the arcs between them."""
    m = pyo.ConcreteModel(name)
    m.sources = pyo.Set(initialize=[i for sources, _ in groups for i in sources])
    m.sinks = pyo.Set(initialize=[j for _, sinks in groups for j in sinks])
    m.arcs = pyo.Set(
        dimen=2, initialize=[(i, j) for sources, sinks in groups for i in sources for j in sinks]
    )
    m.supply = pyo.Param(m.sources, mutable=True, initialize=1.0)
    m.demand = pyo.Param(m.sinks, mutable=True, initialize=1.0)
    return m


def build(groups: Groups) -> pyo.ConcreteModel:
    """The transport problem (2.4)."""
    sinks_of = {i: sinks for sources, sinks in groups for i in sources}
    sources_of = {j: sources for sources, sinks in groups for j in sinks}

    m = network("transport", groups)
    m.cost = pyo.Param(m.arcs, mutable=True, initialize=1.0)
    m.plan = pyo.Var(m.arcs, bounds=(0, None))

    m.statistic = pyo.Objective(expr=sum(m.cost[arc] * m.plan[arc] for arc in m.arcs))
    m.leaves = pyo.Constraint(
        m.sources, rule=lambda m, i: sum(m.plan[i, j] for j in sinks_of[i]) == m.supply[i]
    )
    m.arrives = pyo.Constraint(
        m.sinks, rule=lambda m, j: sum(m.plan[i, j] for i in sources_of[j]) == m.demand[j]
    )
    return m
