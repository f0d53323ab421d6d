"""The largest bias of one estimator: Armstrong and Kolesár (2019), section C.5.

    max  k'c   subject to   c = B gamma in C

The least bias is minus the largest bias of -k.
"""

from typing import Any

import pyomo.environ as pyo

from optmi.formulations.whitened import Restriction, Whitened, named_model, point_of_set, scaled


def worst_bias(data: Whitened, restrict: Restriction) -> Any:
    """The Param ``loading`` is the bias for a unit of each gamma, in standard errors of efficient GMM."""
    m = named_model("worst-bias", data)
    m.loading = pyo.Param(m.directions, initialize=0.0, mutable=True)
    gamma = point_of_set(m, "c", restrict)
    bias = sum(m.loading[j] * gamma[j] for j in m.directions)
    m.bias = pyo.Objective(expr=data.std_error * bias, sense=pyo.maximize)
    return scaled(m, m.bias, data.std_error)
