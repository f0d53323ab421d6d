"""The parameter space with the moments on it, as a formulation and a search both see it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from optmi.formulations.moment_model import param
from optmi.inequalities.sample.base import Params, Sample, Step
from optmi.inequalities.sample.snapshot import CERTAIN, Snapshot
from optmi.inequalities.space.scalars import Scalars
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.search.frame import Frame
from optmi.search.whitening import fit_frame
from optmi.solvers.choice import Solver

WARM = Solver("sqp", ftol=1e-4, feasibility=1e-7)
"""What ``auto`` tries first for the many small non-linear problems that start near their solution."""

BLUR = 1e-3  # in standard errors
CONSTRAINT_TOLERANCE = 1e-7  # in units of a constraint's change over one standard deviation of the moments


@dataclass(frozen=True, eq=False)
class Space:
    """A ``formulations.MomentModel``. Solvers see theta in the coordinates of ``frame``, in steps of ``zoom``.

    One local unit moves some moment by one standard deviation, so what a search sees does not depend on the units
    or origins of the parameters, or on those of the moments.
    """

    sample: Sample
    constraints: Scalars | None
    frame: Frame
    zoom: float = 1.0

    @classmethod
    def around(
        cls, sample: Sample, constraints: Scalars | None, origin: Array, *, errors: float = np.inf
    ) -> "Space":
        """Fit the frame at ``origin``. Solvers step by ``errors`` standard errors, or by one unit at most."""
        return cls(sample, constraints, frame_at(sample, origin), min(errors / sample.root_n, 1.0))

    @property
    def origin(self) -> Array:
        return self.frame.origin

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

    @property
    def rough(self) -> bool:
        """Whether solvers can be misled: by a kink, a jump, or a standard deviation that may vanish."""
        return not (self.sample.additive and self.sample.smooth)

    @property
    def step(self) -> float:
        """The width of a finite difference, in local units: a third of a standard error."""
        return min(0.3 / self.root_n, 0.02)

    def cloud(self, centre: Array, count: int) -> Array:
        """Points at every distance from one, from within a standard error of it to the edge of the box."""
        return self.frame.cloud(centre, count, self.step, self.frame.span.max(initial=1.0))

    def blurred(self, point: Array) -> bool:
        """Whether the parameters have too few digits here to place a point within a small part of a standard error."""
        return self.frame.rounding(point) * self.root_n > BLUR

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
        model.scaling_factor = pyo.Suffix()
        (self._declare_turned if self.frame.turned else self._declare_upright)(model)
        model.scaling_factor.update(zip(model.theta.values(), (1 / (self.zoom * self.frame.reach)).tolist()))
        self.sample.declare(model, self.frame)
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
        reach: Step | None,
        draw: int | None = None,
        resample: bool = False,
        step: Step | None = None,
    ) -> Params:
        """The Params for a solve from a point that may move by ``reach`` local units, or anywhere if that is None."""
        frame, step = self.frame, self.step if step is None else step
        params = self.sample.params(at, frame, step, draw, resample)
        if self.constraints:
            params |= self.constraints.params(frame, at.point, step)
        if reach is None:
            return params
        reach = reach + 4 * self.shortfall(at.point)  # far enough to meet the constraints again
        if frame.turned:
            return params | {"low": frame.local(at.point) - reach, "high": frame.local(at.point) + reach}
        reach = reach * frame.reach
        return params | {"low": self.box.clip(at.point - reach), "high": self.box.clip(at.point + reach)}

    def start(self, point: Array) -> Params:
        """Start values that put theta at a point."""
        return {"theta": point} | ({"local": self.frame.local(point)} if self.frame.turned else {})

    def point_of(self, arrays: Mapping[str, Array]) -> Array:
        """Theta in a solution."""
        if self.frame.turned:
            return self.frame.move(self.origin, arrays["local"])
        return self.box.clip(arrays["theta"])

    def statuses(self, start: Array) -> tuple[str, ...]:
        """What a solve may answer. Only from a start that breaks the constraints can it find no feasible point."""
        return ("optimal", "infeasible") if self.shortfall(start) else ("optimal",)

    def _declare_upright(self, model: Any) -> None:
        """``low`` and ``high`` bound theta itself."""
        model.low, model.high = param(model.parameters), param(model.parameters)
        for name in self.box.free:
            model.low[name], model.high[name] = self.box.ranges[name]
        self._declare_theta(model, lambda m, name: (m.low[name], m.high[name]))

    def _declare_turned(self, model: Any) -> None:
        """The moments read ``local``, which ``low`` and ``high`` bound. Rows tie theta to it, for the box's sake."""
        frame, names = self.frame, self.box.free
        self._declare_theta(model, lambda m, name: self.box.ranges[name])
        model.axes = pyo.RangeSet(0, len(names) - 1)
        model.low, model.high = param(model.axes, value=-np.inf), param(model.axes, value=np.inf)
        model.local = pyo.Var(
            model.axes,
            bounds=lambda m, a: (m.low[a], m.high[a]),
            initialize=0,
            doc="theta, in coordinates that are not collinear",
        )
        model.scaling_factor.update((each, 1 / self.zoom) for each in model.local.values())
        origin, reach = dict(zip(names, frame.origin.tolist())), dict(zip(names, frame.reach.tolist()))
        moves = {
            name: sum(x * model.local[a] for a, x in enumerate(row))
            for name, row in zip(names, frame.axes.tolist())
        }
        model.turned_theta = pyo.Expression(model.parameters, rule=lambda m, name: origin[name] + moves[name])
        model.same_theta = pyo.Constraint(
            model.parameters, rule=lambda m, name: (m.theta[name] - m.turned_theta[name]) / reach[name] == 0
        )

    def _declare_theta(self, model: Any, bounds: Any) -> None:
        start = dict(zip(self.box.free, self.origin.tolist()))
        model.theta = pyo.Var(model.parameters, bounds=bounds, initialize=start)

    @cached_property
    def _constraint_sizes(self) -> Array:
        assert self.constraints
        return self.constraints.sizes(self.frame, self.origin, 1.0)


def frame_at(sample: Sample, origin: Array) -> Frame:
    """The frame that whitens the standardised means."""

    def means(points: Array) -> Array:
        found = sample.means(points)
        return np.where(np.abs(found) < CERTAIN, found, np.nan)

    return fit_frame(means, sample.box, origin, 1 / sample.root_n)


def apart(frame: Frame, points: Iterable[Array], distance: float) -> list[Array]:
    """The points, less any within a distance of an earlier one."""
    kept: list[Array] = []
    for point in points:
        if all((frame.distance(point, other) > distance).any() for other in kept):
            kept.append(point)
    return kept
