"""The parameter space with the moments on it, as a search and a formulation both see it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from pyomo.core.expr import identify_variables

from optmi.formulations.moment_model import param
from optmi.inequalities.sample.base import Params, Sample
from optmi.inequalities.sample.snapshot import CERTAIN, Snapshot
from optmi.inequalities.scalars import Scalars
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.search.frame import Frame
from optmi.search.stencil import Stencil
from optmi.search.step import Steps, takes
from optmi.search.trust_region import Descent, TrustRegion
from optmi.search.whitening import fit_frame
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

BLUR = 1e-3  # in standard errors
CONSTRAINT_TOLERANCE = 1e-7  # in units of a constraint's change over one standard deviation of the moments
LATTICE = 2  # finite differences
ZOOM = 8  # standard errors in a solver's unit step: about a set's width
# Products that resampling takes at one theta. Past the first it is done at fewer thetas, and past the second at few.
CHEAP, COSTLY = 2e7, 2e8


class Lines(NamedTuple):
    """Some functions near a point. Each has a row: its value, and then its slope along each axis of the frame.

    Attributes:
        nu: (4.17), in one draw.
        limits: What the model's constraints require to be at most zero.
    """

    point: Array
    t: Array
    nu: Array
    limits: Array

    def above(self, least_t: float) -> Array:
        """The limits, and those that keep every t above a level."""
        return np.concatenate([plus(-self.t, least_t), self.limits])


def plus(rows: Array, constant: Array | float) -> Array:
    """Such rows with a constant added."""
    rows = rows.copy()
    rows[..., 0] += constant
    return rows


@dataclass(frozen=True, eq=False)
class Space:
    """A ``formulations.MomentModel``. Searches and solvers see theta in the coordinates of ``frame``.

    One local unit moves some moment by one standard deviation, so what a search sees does not depend on the units
    or origins of the parameters, or on those of the moments.
    """

    sample: Sample
    constraints: Scalars | None
    frame: Frame
    _slopes: dict[bytes, Array] = field(default_factory=dict, init=False)

    @classmethod
    def around(cls, sample: Sample, constraints: Scalars | None, origin: Array) -> "Space":
        """With the frame fitted at ``origin``."""
        return cls(sample, constraints, frame_at(sample, origin))

    @property
    def seed(self) -> int:
        return self.sample.units.resampler.seed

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
    def step(self) -> float:
        """The width of a finite difference, in local units: a third of a standard error."""
        return min(0.3 / self.root_n, 0.02)

    def blurred(self, point: Array) -> bool:
        """Whether the parameters have too few digits here to place a point within a small part of a standard error."""
        return self.frame.rounding(point) * self.root_n > BLUR

    def region(self, extent: Array, steps: Steps) -> TrustRegion:
        return TrustRegion(self.frame, extent, steps, 0.0 if self.sample.smooth else self.step / 4)

    def at_rest(self, found: Descent) -> bool:
        """Whether a descent leaves nothing for evolution. With smooth moments, it stalls only at a minimum."""
        return found.outcome == "converged" or (found.outcome == "stalled" and self.sample.smooth)

    def costly(self, work: float) -> bool:
        return work > COSTLY

    def affordable(self, count: int, work: float) -> int:
        """How many to take of ``count`` thetas that would each need this ``work``."""
        return int(np.clip(count * CHEAP / work, count / 8, count))

    def lines(self, point: Array, draw: int | None = None) -> Lines | None:
        """None where a moment has no value. With no ``draw``, the resample is the sample."""
        sample, k = self.sample, len(self.sample.names)

        def values(points: Array) -> Array:
            means = sample.means(points) if draw is None else sample.resampled_means(points, draw)
            means[1:][np.abs(means[1:]) >= CERTAIN] = np.nan  # a moment that turns constant has no slope
            return np.concatenate([self.root_n * means, self.restrictions(points)], axis=1)

        if sample.exact or draw is not None:
            narrow = np.clip(self.frame.rounding(point) / BLUR**2, self.step / 100, self.step)
            rows = Stencil(self.frame, point, narrow if sample.smooth else self.step, not sample.smooth).rows(
                values
            )
        else:
            rows = np.column_stack([values(point[None])[0], self._lattice_slopes(values, point)])
        if not np.isfinite(rows[:, 0]).all():
            return None
        t = rows[:k]
        return (
            Lines(point, t, 0 * t, -rows[k:])
            if draw is None
            else Lines(point, t, rows[k : 2 * k] - t, -rows[2 * k :])
        )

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
        model.scaling_factor.update(zip(model.theta.values(), (1 / (self._zoom * self.frame.reach)).tolist()))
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
        self, at: Snapshot, reach: Array | None, draw: int | None = None, resample: bool = False
    ) -> Params:
        """The Params for a solve from a point that may move by ``reach`` local units, or anywhere if that is None."""
        frame = self.frame
        params = self.sample.params(at, frame, self.step, draw, resample)
        if self.constraints:
            params |= self.constraints.params(frame, at.point, self.step)
        if reach is None:
            return params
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
        model.scaling_factor.update((each, 1 / self._zoom) for each in model.local.values())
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

    @property
    def _zoom(self) -> float:
        return min(ZOOM / self.root_n, 1.0)

    def _lattice_slopes(self, values: Callable[[Array], Array], point: Array) -> Array:
        """Those at the nearest point of a lattice. A function that does not trace is slow to call, and often jumps."""
        width = LATTICE * self.step
        place = np.rint(self.frame.local(point) / width)
        if (key := place.tobytes()) not in self._slopes:
            centre = self.frame.move(self.origin, width * place)
            self._slopes[key] = Stencil(self.frame, centre, width).rows(values)[:, 1:]
        return self._slopes[key]

    def restrictions(self, points: Array) -> Array:
        """What must be at least zero, in standard errors: the constraints, and any moment that is always constant."""
        found = [np.empty((len(points), 0))]
        if self._constant.any():
            found.append(self.sample.summaries(points)[0][:, self._constant] / self._constant_sizes)
        if self.constraints:
            found.append(np.array([self.constraints(point) for point in points]) / self._constraint_sizes)
        return self.root_n * np.concatenate(found, axis=1)

    @cached_property
    def _constant(self) -> NDArray[np.bool_]:
        return self.sample.always_constant()

    @cached_property
    def _constant_sizes(self) -> Array:
        return self.frame.sizes(lambda points: self.sample.summaries(points)[0][:, self._constant])

    @cached_property
    def _constraint_sizes(self) -> Array:
        constraints = self.constraints
        assert constraints
        return self.frame.sizes(lambda points: np.array([constraints(point) for point in points]))


class Program:
    """One of the papers' programs. A solver that the user names gets it whole, as the first move of each descent.

    It does not if it cannot take the program, or if that has an expression for each row or holds only near a point.
    """

    def __init__(self, name: str, build: Callable[[], Any], space: Space, solvers: SolverChoice) -> None:
        self.problem, self._build, self._space = Problem(name, build, solvers), build, space
        self._chosen = solvers[name]

    def improved(
        self, point: Array, params: Callable[[Snapshot], tuple[Params, Params]], log: SolveLog
    ) -> Array:
        """The solution from a point, or else that point. ``params`` gives the Params and the other start values."""
        at = self._space.sample.look(point) if self._whole else None
        if at is None or at.impossible:
            return point
        given, start = params(at)
        found = self.problem.attempt(
            log, given, start | self._space.start(point), ("optimal", "infeasible"), "", np.inf, 1
        )
        return self._space.point_of(found.arrays) if found and found.status == "optimal" else point

    @cached_property
    def _whole(self) -> bool:
        named = not isinstance(self._chosen, str)
        return (
            named and self._space.sample.cheap and not self._space.reason and takes(self._chosen, self._build)
        )


def frame_at(sample: Sample, origin: Array) -> Frame:
    """The frame that whitens the standardised means. Where they may jump, it takes their slopes over half a set."""

    def means(points: Array) -> Array:
        found = sample.means(points)
        return np.where(np.abs(found) < CERTAIN, found, np.nan)

    return fit_frame(means, sample.box, origin, (1 if sample.smooth else ZOOM / 2) / sample.root_n)
