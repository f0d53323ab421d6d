"""A Pyomo model's variables, Params and rows, laid out as flat vectors."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.inputs.checks import Array, unknown
from optmi.solvers.protocol import FEASIBILITY, Arrays, Solution
from optmi.solvers.reading import edits


class Vector:
    """The members of some Pyomo components in one order, with a slice for each component."""

    def __init__(self, kind: str, components: Iterable[tuple[str, list[Any]]]) -> None:
        self.kind = kind
        self.members: list[Any] = []
        self.slices: dict[str, slice] = {}
        for name, members in components:
            self.slices[name] = slice(len(self.members), len(self.members) + len(members))
            self.members += members
        self.position = {id(member): at for at, member in enumerate(self.members)}

    def __len__(self) -> int:
        return len(self.members)

    def filled(self, defaults: Array, given: Arrays) -> Array:
        vector = defaults.copy()
        for name, values in given.items():
            if name not in self.slices:
                raise unknown(self.kind, name, self.slices)
            vector[self.slices[name]] = np.asarray(values).ravel()
        return vector

    def split(self, vector: Array) -> dict[str, Array]:
        return {name: vector[part] for name, part in self.slices.items()}

    def labels(self) -> dict[str, list[str]]:
        return {name: [label(member) for member in self.members[part]] for name, part in self.slices.items()}


class Layout:
    """What every back end reads first. It holds the values that the model had at that time."""

    def __init__(self, model: Any) -> None:
        edits.require_readable(model)
        self.objective = next(model.component_data_objects(pyo.Objective, active=True))
        self.sign = 1.0 if self.objective.sense == pyo.minimize else -1.0
        blocks = tuple({pyo.Block} | {each for each in model.collect_ctypes() if issubclass(each, pyo.Block)})
        variables = model.component_objects(pyo.Var, descend_into=blocks)
        self.variables = Vector("variable", _each_once((v, v.values()) for v in variables))
        self.params = Vector("mutable Param", _mutable(model))
        rows = model.component_objects(pyo.Constraint, active=True)
        self.rows = Vector("constraint", _each_once((c, (r for r in c.values() if r.active)) for c in rows))
        self.param_values = np.array([param(exception=False) for param in self.params.members], dtype=float)
        members = self.variables.members
        self.start = np.array([variable.value for variable in members], dtype=float)
        self.integer = np.array([not (v.is_continuous() or v.fixed) for v in members], dtype=bool)
        for at in np.flatnonzero(self.integer):
            edits.require_unbroken_domain(members[at])
        ordered = model.component_data_objects(pyo.SOSConstraint, active=True)
        self.ordered_sets = [(self._places(each), each.level) for each in ordered]
        # Pyomo's scaling_factor suffix: a variable is solved for as (value - its start) * factor.
        factors = edits.scaling_factors(model)
        scaled = np.array(
            [factors.get(v, np.nan) if factors and not v.fixed else np.nan for v in members], float
        )
        scaled[self.integer] = np.nan
        for places, _ in self.ordered_sets:  # their zero must stay zero
            scaled[places] = np.nan
        self.has_unit = np.isfinite(scaled)
        self.unit = np.where(self.has_unit, 1 / scaled, 1.0)
        self.origin = np.where(self.has_unit, np.nan_to_num(self.start), 0.0)
        self.scaled = bool(self.has_unit.any())
        # On the objective it is a plain factor, which `accept` takes out again.
        self.stretch = float(factors.get(self.objective, 1.0))

    def to_model(self, x: Any) -> Any:
        """The variables in the model's own units, from the solver's."""
        return self.origin + self.unit * x

    def to_solver(self, values: Array) -> Array:
        """The reverse."""
        return (values - self.origin) / self.unit

    def variable_bounds(self) -> tuple[list[Any], list[Any]]:
        """Each variable's bounds, as numbers or expressions in Params."""
        lower = [v.value if v.fixed else _or(v.lower, -np.inf) for v in self.variables.members]
        upper = [v.value if v.fixed else _or(v.upper, np.inf) for v in self.variables.members]
        return lower, upper

    def row_parts(self) -> tuple[list[Any], list[Any], list[Any]]:
        """Each row's lower bound, body and upper bound."""
        parts = [row.to_bounded_expression() for row in self.rows.members]
        return [_or(p[0], -np.inf) for p in parts], [p[1] for p in parts], [_or(p[2], np.inf) for p in parts]

    def accept(
        self, x: Array, objective: float, violation: float, message: str, duals: Array | None
    ) -> Solution:
        """A solver's "optimal" point as a Solution, or as a failure if it does not stand our own check.

        ``x`` and ``objective`` are those of the minimum that the solver saw.
        """
        objective *= self.sign
        if not (violation <= FEASIBILITY and np.isfinite(objective)):
            reason = (
                f"reported as optimal, but the objective is {objective:g} and the violation {violation:.2g}"
            )
            return Solution("failed", violation=violation, message=reason)
        return Solution(
            "optimal",
            objective / self.stretch,
            self.variables.split(self.to_model(x)),
            violation=violation,
            message=message,
            _labels=self.variables.labels,
            _duals=None if duals is None else lambda: self.rows.split(duals / self.stretch),
        )

    def _places(self, ordered_set: Any) -> list[int]:
        by_weight = sorted(ordered_set.get_items(), key=lambda item: item[1])
        return [self.variables.position[id(variable)] for variable, _ in by_weight]


def clip(values: Array, lower: Array, upper: Array) -> Array:
    """As ``np.clip``, which is slower on short arrays."""
    return np.minimum(np.maximum(values, lower), upper)


def violation(values: Array, lower: Array, upper: Array) -> float:
    """The largest distance outside the bounds, relative to the nearest feasible value if that exceeds 1."""
    inside = clip(values, lower, upper)
    return float((np.abs(values - inside) / np.maximum(np.abs(inside), 1.0)).max(initial=0.0))


def label(member: Any) -> str:
    """A component's name with its index written plainly, as in ``theta[mu]``."""
    index, name = member.index(), member.parent_component().name
    if index is None:
        return str(name)
    return f"{name}[{','.join(map(str, index)) if isinstance(index, tuple) else index}]"


def load(model: Any, params: Arrays, start: Arrays) -> None:
    """Write Param values and start values into a Pyomo model."""
    for param, value in _paired(model, params):
        param.set_value(value)
    for variable, value in _paired(model, start):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


def _paired(model: Any, given: Arrays) -> Iterator[tuple[Any, float]]:
    for name, values in given.items():
        members = list(model.find_component(name).values())
        yield from zip(members, np.broadcast_to(np.asarray(values, float).ravel(), len(members)).tolist())


def read_params(model: Any) -> Mapping[str, Array]:
    """The values of a model's mutable Params, each shaped by its index sets."""
    found = {}
    for name, members in _mutable(model):
        component = model.find_component(name)
        shape = [len(each) for each in component.index_set().subsets()] if component.is_indexed() else []
        found[name] = np.array([member.value for member in members], dtype=float).reshape(shape)
    return found


def _mutable(model: Any) -> list[tuple[str, list[Any]]]:
    params = (p for p in model.component_objects(pyo.Param) if p.mutable and not p.is_reference())
    return [(param.name, [param[index] for index in param.index_set()]) for param in params]


def _each_once(components: Iterable[tuple[Any, Iterable[Any]]]) -> list[tuple[str, list[Any]]]:
    """Each component's name and members. A Reference keeps only those that no other component has."""
    found: list[tuple[str, list[Any]]] = []
    references: list[tuple[str, list[Any]]] = []
    for component, members in components:
        (references if component.is_reference() else found).append((component.name, list(members)))
    seen = {id(each) for _, members in found for each in members} if references else set()
    for name, members in references:
        if own := {id(each): each for each in members if id(each) not in seen}:
            found.append((name, list(own.values())))
            seen.update(own)
    return found


def _or(bound: Any, absent: float) -> Any:
    return absent if bound is None else bound
