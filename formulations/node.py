"""A node of the branch and bound that finds an end of (4.27) in Andrews and Kwon (2022) exactly.

    the least or greatest target(theta)  subject to  statistic(theta) <= critical value,
    t[j] <= threshold for the moments held in, and t[j] >= threshold for those held out

The critical value counts every moment that is not held out as selected, so it is at least the test's own at each
theta here. With affine moments and targets the program is convex, and its value bounds the end.
"""

from collections.abc import Callable
from typing import Any

import pyomo.environ as pyo

from optmi.formulations.moment_model import MomentModel, param
from optmi.formulations.projection import TestModel, projection


def node(
    moments: MomentModel, declare_targets: Callable[[Any], Any], test: TestModel, number: int, sense: Any
) -> Any:
    """``projection``, whose rows ``kept`` hold moments in, with the rows ``dropped`` that hold them out."""
    m = projection(moments, declare_targets, test, number, sense)
    m.name = "node"
    m.drop_above = param(
        m.moments, value=-float("inf"), doc="the threshold of a moment held out; -inf for the others"
    )
    m.dropped = pyo.Constraint(m.moments, rule=lambda m, j: -m.slackness[j] <= -m.drop_above[j])
    return m
