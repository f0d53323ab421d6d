"""The parameter space with the moments on it, as a formulation and a search both see it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from optmi.formulations.moment_model import param
from optmi.inequalities.sample.base import Params, Sample
from optmi.inequalities.sample.local import Stencil
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.search.scalars import Scalars
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.solvers.choice import Solver

WARM = Solver("sqp", ftol=1e-4, feasibility=1e-7)
"""What ``auto`` tries first for the many small non-linear problems that start near their solution."""

CONSTRAINT_TOLERANCE = 1e-7  # in units of a constraint's change over one standard deviation of the moments


@dataclass(frozen=True, eq=False)
class Space:
    """A ``formulations.MomentModel``. Solvers see theta as its distance from ``origin``, in steps of ``zoom * unit``.

    ``unit`` is the change in each parameter that moves some moment by one standard deviation, so what a solver sees
    does not depend on the units of the parameters or of the moments.
    """

    sample: Sample
    constraints: Scalars | None
    origin: Array
    unit: Array
    zoom: float = 1.0

    @classmethod
    def around(
        cls, sample: Sample, constraints: Scalars | None, origin: Array, *, errors: float = np.inf
    ) -> "Space":
        """Measure the units at ``origin``. Solvers step by ``errors`` standard errors, or by one unit at most."""
        box = sample.box
        unit = box.width / 4
        for _ in range(30):  # each pass measures over the last pass's unit, until the moments look straight
            stencil, last = Stencil(box, origin, unit / 8), unit
            slope = np.abs(stencil.slope(sample.means(stencil.points))).max(axis=0, initial=0.0)
            unit = 1 / np.maximum(slope, 4 / box.width)
            unit = np.minimum(unit, np.sqrt(unit * last))  # rising slowly, it cannot swing back and forth
            if (np.abs(np.log(unit / last)) < 0.1).all():
                break
        return cls(sample, constraints, origin, unit, min(errors / sample.root_n, 1.0))

    @property
    def box(self) -> Box:
        return self.sample.box

    @property
    def root_n(self) -> float:
        return self.sample.root_n

    @property
    def reason(self) -> str:
        """Why the Pyomo model holds only near a point. Empty if it is exact."""
        if not self.sample.exact:
            return f"the moments are solved numerically, because {self.sample.reason}"
        return self.constraints.reason if self.constraints else ""

    @property
    def affine(self) -> bool:
        return self.sample.affine and (self.constraints is None or self.constraints.affine)

    @cached_property
    def step(self) -> Array:
        """The width of a finite difference: a third of a standard error."""
        return self.unit * min(0.3 / self.root_n, 0.02)

    def shortfall(self, point: Array) -> float:
        """By how much a point breaks the user's constraints. Zero if it meets them."""
        if self.constraints is None:
            return 0.0
        worst = -float(np.nan_to_num(self.constraints(point) / self._constraint_sizes, nan=-1e6).min())
        return worst if worst > CONSTRAINT_TOLERANCE else 0.0

    def allowed(self, points: Array) -> Array:
        """The points that meet the user's constraints."""
        return points if self.constraints is None else points[[not self.shortfall(point) for point in points]]

    def declare(self, model: Any) -> None:
        box = self.box
        model.parameters, model.moments = pyo.Set(initialize=box.free), pyo.Set(initialize=self.sample.names)
        model.low, model.high = param(model.parameters), param(model.parameters)
        for name in box.free:
            model.low[name], model.high[name] = box.ranges[name]
        model.theta = pyo.Var(
            model.parameters,
            bounds=lambda m, name: (m.low[name], m.high[name]),
            initialize=dict(zip(box.free, self.origin.tolist())),
        )
        model.scaling_factor = pyo.Suffix()
        model.scaling_factor.update(zip(model.theta.values(), (1 / (self.zoom * self.unit)).tolist()))
        self.sample.declare(model)
        if self.constraints:
            values = self.constraints.declare(model)
            sizes = dict(zip(self.constraints.names, self._constraint_sizes.tolist()))

            def holds(m: Any, name: str) -> Any:
                moves = next(identify_variables(values[name]), None) is not None
                return values[name] / sizes[name] >= 0 if moves else pyo.Constraint.Skip

            model.restrictions = pyo.Constraint(list(sizes), rule=holds)

    def declare_resample(self, model: Any) -> None:
        self.sample.declare_resample(model)

    def params(
        self,
        at: Snapshot,
        reach: Array | None,
        draw: int | None = None,
        resample: bool = False,
        step: Array | None = None,
    ) -> Params:
        """The Params for a solve that starts at a point and may move by ``reach``, or anywhere if that is None."""
        step = self.step if step is None else step
        params = self.sample.params(at, step, draw, resample)
        if self.constraints:
            params |= self.constraints.params(at.point, step)
        if reach is not None:
            reach = (
                reach + 4 * self.shortfall(at.point) * self.unit
            )  # far enough to meet the constraints again
            params |= {"low": self.box.clip(at.point - reach), "high": self.box.clip(at.point + reach)}
        return params

    def statuses(self, start: Array) -> tuple[str, ...]:
        """What a solve may answer. Only from a start that breaks the constraints can it find no feasible point."""
        return ("optimal", "infeasible") if self.shortfall(start) else ("optimal",)

    @cached_property
    def _constraint_sizes(self) -> Array:
        assert self.constraints
        return self.constraints.sizes(self.origin, self.unit)


def apart(points: Iterable[Array], step: Array) -> list[Array]:
    """The points, less any that repeats an earlier one."""
    kept: list[Array] = []
    for point in points:
        if all((np.abs(point - other) > step).any() for other in kept):
            kept.append(point)
    return kept
