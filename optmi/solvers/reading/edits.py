"""What a model may hold. Pyomo lets a user add much that a solver would pass over in silence."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.errors import InputError, SolverError
from optmi.inputs.checks import Array

_READ = (pyo.Var, pyo.Param, pyo.Expression, pyo.Constraint, pyo.SOSConstraint, pyo.Objective, pyo.Block)
_RESTRICTING_NOTHING = (
    pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Suffix, pyo.BooleanVar, pyo.ExternalFunction, pyo.BuildAction, pyo.BuildCheck
)  # fmt: skip
_TRANSFORMATIONS = {
    "Disjunct": "gdp.bigm",
    "Disjunction": "gdp.bigm",
    "Complementarity": "mpec.simple_nonlinear",
}


def require_readable(model: Any) -> None:
    """Refuse a model with a part that would be left out of the solve, or of a file."""
    for kind in model.collect_ctypes(active=True) - {*_READ, *_RESTRICTING_NOTHING}:
        for part in model.component_data_objects(kind, active=True):
            remedy = "Write it with Vars and Constraints"
            if name := _TRANSFORMATIONS.get(kind.__name__):
                call = f"TransformationFactory({name!r}).apply_to(formulation.model)"
                remedy += f", or have Pyomo do so: {call}"
            raise SolverError(f"optmi cannot solve or write the {kind.__name__} {part.name!r}. {remedy}.")
    count = sum(1 for _ in model.component_data_objects(pyo.Objective, active=True))
    if count != 1:
        raise InputError(f"The model has {count} active objectives. Keep exactly one active.")
    for part, factor in scaling_factors(model).items():
        if not 0 < factor < np.inf:
            raise InputError(f"The scaling_factor of {part.name} is {factor}. Make it a positive number.")


def require_unbroken_domain(variable: Any) -> None:
    """Refuse a domain with gaps, of which a solver would see only the ends."""
    if not variable.is_integer():
        raise SolverError(
            f"The domain of {variable.name} is neither an interval nor a run of integers. Give it the domain Reals, "
            "and set it equal to a sum of its values times Binary variables that add up to 1."
        )


def refuse_ordered_sets(model: Any, solver: str) -> None:
    """For a solver that has no special ordered sets."""
    for each in model.component_data_objects(pyo.SOSConstraint, active=True):
        raise SolverError(
            f"{solver} cannot take the SOSConstraint {each.name!r}. Use solver='cbc' if the rest is linear, "
            "or write it with Binary variables."
        )


def outside_ordered_set(values: Array, level: int) -> float:
    """The largest value outside the best run of ``level`` neighbours, which alone may differ from zero."""
    runs = range(max(len(values) - level, 0) + 1)
    return min(float(np.abs([*values[:at], *values[at + level :]]).max(initial=0.0)) for at in runs)


def scaling_factors(model: Any) -> Any:
    """Pyomo's ``scaling_factor`` suffix, by component."""
    factors = model.component("scaling_factor")
    return factors if isinstance(factors, pyo.Suffix) else pyo.ComponentMap()
