"""A linear model of functions that have no Pyomo expression, around a point that the search moves."""

from collections.abc import Callable, Sequence
from typing import Any

from optmi.formulations.moment_model import param, theta_of
from optmi.inputs.checks import Array
from optmi.search.stencil import Stencil


def declare(model: Any, name: str, index: Any) -> Callable[[Any, Any], Any]:
    """Add the Params ``<name>_level``, ``_slope`` and ``_centre``, and return the rule for the expressions."""
    level, slope, centre = param(index), param(index, model.parameters), param(model.parameters)
    for suffix, component in (("level", level), ("slope", slope), ("centre", centre)):
        model.add_component(f"{name}_{suffix}", component)
    return lambda m, j: level[j] + sum(slope[j, i] * (theta_of(m)[i] - centre[i]) for i in m.parameters)


def params(name: str, stencil: Stencil, level: Array, values: Sequence[Any]) -> dict[str, Any]:
    """Those Params, from the value at a stencil's centre and the values at its points."""
    return {f"{name}_level": level, f"{name}_slope": stencil.slope(values), f"{name}_centre": stencil.centre}
