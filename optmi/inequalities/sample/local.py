"""A linear model of functions that have no Pyomo expression, around a point that the search moves."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from optmi.formulations.moment_model import param
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box


def declare(model: Any, name: str, index: Any) -> Callable[[Any, Any], Any]:
    """Add the Params ``<name>_level``, ``_slope`` and ``_centre``, and return the rule for the expressions."""
    level, slope, centre = param(index), param(index, model.parameters), param(model.parameters)
    for suffix, component in (("level", level), ("slope", slope), ("centre", centre)):
        model.add_component(f"{name}_{suffix}", component)
    return lambda m, j: level[j] + sum(slope[j, i] * (m.theta[i] - centre[i]) for i in m.parameters)


class Stencil:
    """Central differences that stay inside the box, and one-sided ones beside a constraint.

    A wide step sees through the jumps of a simulator.
    """

    def __init__(self, box: Box, centre: Array, step: Array) -> None:
        self._centre = centre
        above, below = box.clip(centre + np.diag(step)), box.clip(centre - np.diag(step))
        if box.constraints is not None:
            over, under = (np.array([box.excludes(point) for point in side], bool) for side in (above, below))
            above[over & ~under], below[under & ~over] = centre, centre
        self.points = np.concatenate([above, below])
        self._span = (above - below).diagonal()

    def slope(self, values: Sequence[Any] | Array) -> Array:
        """The (outputs, parameters) Jacobian, from the values at ``points``."""
        above, below = np.split(np.asarray(values, dtype=float), 2)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.nan_to_num((above - below).T / self._span, nan=0.0, posinf=0.0, neginf=0.0)

    def params(self, name: str, level: Array, values: Sequence[Any]) -> dict[str, Any]:
        return {f"{name}_level": level, f"{name}_slope": self.slope(values), f"{name}_centre": self._centre}
