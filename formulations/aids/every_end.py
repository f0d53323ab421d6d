"""One compiled model for all the ends of all the targets."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import MomentModel, param
from optmi.formulations.node import node
from optmi.formulations.projection import TestModel

PRICE = 30.0  # in standard errors for each one broken: far above what breaking a row gains, yet well scaled


def elastic_node(moments: MomentModel, declare_targets: Callable[[Any], Any], test: TestModel) -> Any:
    """``node``, for the greatest weighted sum of the targets. Its rows may be broken by ``excess``, at a price.

    So no solve is infeasible. Its value is at least the node's at any price, so it still bounds the end.
    """
    m = node(moments, declare_targets, test, 0, pyo.maximize)
    m.weight, m.base, m.price = param(m.targets), param(m.targets), param(value=PRICE)
    m.excess = pyo.Var(bounds=(0, None), initialize=0, doc="by how much the paper's rows are broken")
    for row in (row for rows in (m.kept, m.dropped, m.accepted) for row in rows.values()):
        left, right = row.expr.args
        row.set_value(left - m.excess <= right)
    gain = sum(m.weight[each] * (m.target[each] - m.base[each]) for each in m.targets)
    m.objective.set_value(gain - m.price * m.excess)
    return m
