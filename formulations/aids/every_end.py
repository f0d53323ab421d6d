"""One compiled model for all the ends of all the targets."""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from optmi.formulations.aids.elastic import elastic
from optmi.formulations.moment_model import MomentModel, param
from optmi.formulations.node import node
from optmi.formulations.projection import TestModel


def for_every_end(m: Any, rows: list[Any]) -> Any:
    """Make a maximum's objective a weighted sum of the targets, and let ``rows`` be broken at a price."""
    m.weight, m.base, m.price = param(m.targets), param(m.targets), param(value=1.0)
    m.objective.set_value(sum(m.weight[each] * (m.target[each] - m.base[each]) for each in m.targets))
    return elastic(m, rows, m.price)


def elastic_node(moments: MomentModel, declare_targets: Callable[[Any], Any], test: TestModel) -> Any:
    """Its value is at least the node's at any price, so it still bounds the end."""
    m = node(moments, declare_targets, test, 0, pyo.maximize)
    return for_every_end(m, [m.kept, m.dropped, m.accepted])
