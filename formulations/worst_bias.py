"""The largest bias of one estimator: Armstrong and Kolesár (2019), section C.5.

    max  k'c   subject to   c = B gamma in C

The least bias is minus the largest bias of -k.
"""

from typing import Any

import pyomo.environ as pyo

from optmi.formulations.whitened import Array, Restriction, Whitened, point_of_set, scaled


def worst_bias(data: Whitened, restrict: Restriction, units: Array | None = None) -> Any:
    """The Param ``loading`` is the bias for a unit of each gamma, in standard errors of efficient GMM."""
    m = data.model("worst-bias")
    m.loading = pyo.Param(m.directions, initialize=0.0, mutable=True)
    gamma = point_of_set(m, "c", restrict, units)
    bias = sum(m.loading[j] * gamma[j] for j in m.directions)
    m.bias = pyo.Objective(expr=data.std_error * bias, sense=pyo.maximize)
    return scaled(m, m.bias, data.std_error)
