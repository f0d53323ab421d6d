"""A copy of a model for software that sees only its numbers, and would not apply ``scaling_factor`` as we do."""

from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from optmi.solvers.reading import linear
from optmi.solvers.reading.layout import Layout, label

PLAIN = 1e4
"""A unit within this factor of 1 is left alone. Solvers' tolerances are absolute, and about 1e-7."""


def with_objective_unit(model: Any) -> Any:
    """The model, or a copy with a new ``scaling_factor`` if the objective as it now stands is far from its unit.

    Only a linear or quadratic objective shows its size in its coefficients.
    """
    layout = Layout(model)
    if not (sizes := linear.term_sizes(layout)):
        return model
    # Each end alone decides, so that neither a large penalty nor a small tie-breaker sets the unit.
    if max(sizes) * layout.stretch < 1 / PLAIN:
        unit = max(sizes)
    elif min(sizes) * layout.stretch > PLAIN:
        unit = min(sizes)
    else:
        return model
    copy = model.clone()
    if copy.component("scaling_factor") is None:
        copy.scaling_factor = pyo.Suffix()
    copy.scaling_factor[copy.find_component(layout.objective)] = 1 / unit
    return copy


class StandIn(NamedTuple):
    """A variable is ``origin + unit * scaled``."""

    variable: Any
    scaled: Any
    origin: float
    unit: float


class Restated:
    """The same program, with the same mutable Params. Call ``refresh`` before each use.

    Attributes:
        model: The copy.
        layout: That of the copy as it was at first.
        stand_ins: By the variable's place in the layout.
    """

    def __init__(self, model: Any) -> None:
        self.model = model.clone()
        self.layout = Layout(self.model)
        self.stand_ins: dict[int, StandIn] = {}
        self.model.del_component("scaling_factor")
        for variable in self.layout.variables.members:
            if variable.fixed:  # the value holds, whatever the bounds are
                variable.domain, variable.bounds = pyo.Reals, (None, None)

    def scale_objective(self, factor: float) -> None:
        """Multiply the objective. A negative factor swaps minimum and maximum."""
        objective = self.layout.objective
        objective.expr = factor * objective.expr
        objective.sense = pyo.minimize if factor * self.layout.sign > 0 else pyo.maximize

    def scale_variables(self, chosen: Any) -> None:
        """Put a stand-in, in the solver's units, wherever one of the variables in this mask appears."""
        layout, model = self.layout, self.model
        places = np.flatnonzero(chosen).tolist()
        if not places:
            return
        names = [label(layout.variables.members[at]) for at in places]
        scaled = self._add("scaled", pyo.Var(names))
        for at, name in zip(places, names):
            origin, unit = float(layout.origin[at]), float(layout.unit[at])
            self.stand_ins[at] = StandIn(layout.variables.members[at], scaled[name], origin, unit)
        swap = {id(each.variable): each.origin + each.unit * each.scaled for each in self.stand_ins.values()}
        walker = ExpressionReplacementVisitor(
            swap, descend_into_named_expressions=False, remove_named_expressions=False
        )
        for part in (*model.component_data_objects(pyo.Expression), *layout.rows.members, layout.objective):
            if part.expr is not None:
                part.set_value(walker.walk_expression(part.expr))

    def refresh(self) -> None:
        """Follow the Params and the start values as they now are."""
        for row in self.layout.rows.members:
            # Pyomo leaves a row with no finite bound out of an .nl file, but still counts its common expressions.
            (row.activate if row.has_lb() or row.has_ub() else row.deactivate)()
        for variable, scaled, origin, unit in self.stand_ins.values():
            own = *variable.bounds, variable.value
            low, high, value = (None if each is None else (each - origin) / unit for each in own)
            scaled.bounds = low, high
            scaled.set_value(value, skip_validation=True)

    def tie(self, places: list[int]) -> None:
        """Keep these variables in the program, each as a free one that a row ties to its stand-in."""
        if not places:
            return
        rows = self._add("unscaled", pyo.Constraint(pyo.Any))
        for variable, scaled, origin, unit in map(self.stand_ins.__getitem__, places):
            variable.domain, variable.bounds = pyo.Reals, (None, None)
            divisor = min(unit, unit**0.5)  # solvers drop a coefficient that is far below 1
            rows[scaled.index()] = variable / divisor - unit / divisor * scaled == origin / divisor

    def _add(self, name: str, component: Any) -> Any:
        self.model.add_component(unique_component_name(self.model, name), component)
        return component
