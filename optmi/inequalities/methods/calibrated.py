"""Calibrated projection: Kaido, Molinari and Stoye (2019).

An interval need not hold the true theta, only some theta with the true value of the target. So each target has a
critical value of its own, which is lower than that of a joint set.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from optmi.inequalities.calibration.ceilings import ceilings
from optmi.inequalities.calibration.linearised import NARROW, Linearisation, Lines
from optmi.inequalities.calibration.program import CalibrationProgram, inequalities, steps
from optmi.inequalities.method import Method, Setting, Slopes, Verdict, around_quantile
from optmi.inequalities.methods.procedure import Procedure, Shared
from optmi.inequalities.sample.cell import Cell
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.scalars import Scalars
from optmi.inequalities.space import Space
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Target
from optmi.resampling.draws import quantile, rank
from optmi.search.stencil import Stencil
from optmi.solvers import simplex
from optmi.solvers.log import SolveLog

FIRST_SOLVED = 4  # times alpha: the share of the draws, by their ceilings, that usually settles the quantile
# Standard errors: the least critical value. Where other parameters can undo every draw the paper's is 0, which leaves
# a set with no interior, and rounding rejects even an exact fit.
LEAST = 0.05
TURN = 0.5  # radians: how far a curved target's gradient may turn within one step

Aim = Callable[[Array], tuple[Array, Array | float]]
"""At a theta: the gradient of the target, which a step must not move, and each parameter's longest step."""


class Calibrated(Method):
    """The largest violation, against the quantile of the draws' ``calibration`` for one ``aim``."""

    label = "Calibrated"
    usual_statistic = "max"
    fixed_selection = "takes only the selections 't' and 'shrink'"
    only_statistic = "the largest t value"
    needs_independence = correlated = continuous = True

    def __init__(self, setting: Setting, linearisation: Linearisation, aim: Aim) -> None:
        super().__init__(setting)
        self._linearisation, self._aim = linearisation, aim
        # A theta and its draws, since slopes follow a comparison there.
        self._latest = np.empty(0), np.empty(0)
        constraints = linearisation.space.constraints
        count = len(constraints.names) if constraints and self.sample.box.free else 0
        self.program = CalibrationProgram(self.sample.names, self.sample.box.free, count, setting.solvers)

    @classmethod
    def check(cls, name: str, setting: Setting) -> None:
        """It takes the paper's own rule too."""
        super().check(name, replace(setting, selection="t") if setting.selection == "shrink" else setting)

    @property
    def unprovable(self) -> str:
        if len(self.sample.box.free) <= 1:
            return ""
        return "its critical value rests on the moments' gradients, which have no bound over a cell of theta"

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        draws = self.program(self.lines(at), np.arange(self.sample.units.draws), log)
        return Verdict.of(self.score(at, log), np.maximum(draws, LEAST), self.alpha, at)

    def compare(self, at: Snapshot, log: SolveLog) -> tuple[float, float]:
        """A draw whose ceiling is below those around the quantile need not be solved. It counts as 0."""
        lines = self.lines(at)
        most = ceilings(lines, np.arange(self.sample.units.draws))
        draws, order = np.zeros(len(most)), np.argsort(-most, kind="stable")
        first, rest = np.split(order, [int(FIRST_SOLVED * self.alpha * len(most))])
        draws[first] = self.program(lines, first, log)
        rest = rest[most[rest] > draws[around_quantile(draws, self.alpha)[0]]]
        draws[rest] = self.program(lines, rest, log)
        self._latest = at.point, draws
        return self.score(at, log), max(quantile(draws, self.alpha), LEAST)

    def ceiling(self, cell: Cell, log: SolveLog) -> float:
        """With one parameter there is no step."""
        return max(quantile(self._with_no_step(cell.worst), self.alpha), LEAST)

    def lines(self, at: Snapshot) -> Lines:
        """The programs' Params at a theta."""
        shared = self._linearisation
        (gradient,) = shared.gradients(at.point[None])
        return shared.lines(
            at, *self._aim(at.point), shared.slackness(at.t), gradient, shared.units(gradient)
        )

    def slopes(self, at: Snapshot, stencil: Stencil) -> Slopes:
        """By the envelope theorem, from the solutions and multipliers of the draws around the quantile."""
        shared, lines = self._linearisation, self.lines(at)
        if self._latest[0] is not at.point:
            self.compare(at, SolveLog())
        draws = around_quantile(self._latest[1], self.alpha)
        found = simplex.solve(*inequalities(lines, draws))
        solved, slackness = np.isfinite(found.x[:, -1]), shared.slackness(at.t)
        if not solved.any():
            return Slopes(np.zeros(len(at.t)), np.zeros(len(at.point)))
        draws, x, multipliers = draws[solved], found.x[solved], found.multipliers[solved]
        here, *around = shared.gradients(np.vstack([at.point, stencil.points]))
        units, held = shared.units(here), int(steps(lines.direction)[1].argmin())

        longest = self._aim(at.point)[1]

        def lagrangian(point: Array, gradient: Array) -> list[float]:
            there = self.sample.look(point)
            if there is None:
                return [np.nan]
            moved = shared.lines(there, self._aim(point)[0], longest, slackness, gradient, units)
            rows, floors = inequalities(moved, draws, held)
            return [float(np.sum(multipliers * (floors - x @ rows.T))) / len(draws)]

        in_t = -multipliers[:, -len(at.t) :].mean(axis=0) * (slackness > 0) * shared.rate
        return Slopes(in_t, stencil.slope(list(map(lagrangian, stencil.points, around)))[0])

    def _decide(self, at: Snapshot, log: SolveLog) -> bool:
        """A draw is solved only if it reaches the statistic with no step, and at its ceiling."""
        statistic, count = self.score(at, log), self.sample.units.draws
        if statistic <= LEAST:
            return True
        needed = count - rank(count, self.alpha)
        doubtful = np.flatnonzero(self._with_no_step(at) >= statistic)
        if len(doubtful) < needed:
            return False
        lines = self.lines(at)
        doubtful = doubtful[ceilings(lines, doubtful) >= statistic]
        if len(doubtful) < needed:
            return False
        return bool((self.program(lines, doubtful, log) >= statistic).sum() >= needed)

    def _with_no_step(self, at: Snapshot) -> Array:
        return np.maximum(-(at.studentized + self._linearisation.slackness(at.t)[:, None]).min(axis=0), 0.0)


class CalibratedProcedure(Procedure):
    """``for_target`` gives the procedure that can be inverted."""

    joint = False
    takes_rho = True
    _aim: Aim | None = None

    def for_target(self, label: str, target: Target) -> Procedure:
        box = self.searches.sample.box
        scalars = Scalars.of_targets({f"{label} (target)": target}, box)
        if len(box.free) <= 1:
            return self
        if not scalars.affine:
            return self._with(partial(_tangent, scalars, self.searches.space))
        corners = np.where(np.eye(len(box.free), dtype=bool), box.upper, box.lower)
        slopes = np.array([scalars(each)[-1] - scalars(box.lower)[-1] for each in corners]) / box.width
        return self._with(partial(_fixed, slopes, np.inf))

    def holding(self, names: Sequence[str]) -> Procedure:
        """The test of several parameters together, none of which a step may move."""
        held = np.isin(self.searches.sample.box.free, names)
        return self._with(partial(_fixed, np.eye(len(held))[held.argmax()], np.where(held, 0.0, np.inf)))

    def _with(self, aim: Aim) -> Procedure:
        own = copy.copy(self)
        own._linearisation, own._aim = self._linearisation, aim
        for kept in ("shared", "_method"):
            vars(own).pop(kept, None)
        return own

    def prepare(self, points: Sequence[Array] | None = None) -> Shared:
        return Shared([self._method], self._notes() if self._aim else ())

    @cached_property
    def _method(self) -> Calibrated:
        """With no target it tests the whole of theta, so there is no step."""
        whole = partial(_fixed, np.ones(len(self.searches.sample.box.free)), 0.0)
        return Calibrated(self.setting, self._linearisation, self._aim or whole)

    @cached_property
    def _linearisation(self) -> Linearisation:
        return Linearisation(
            self.searches.space,
            self.setting.usual_kappa,
            self.request.rho,
            self.request.selection == "shrink",
        )

    def _notes(self) -> tuple[str, ...]:
        fitted = "units that move some moment by about a standard deviation"
        notes = [
            "Each interval covers its own target: they do not hold jointly. The moments are taken to be linear within "
            f"rho = {self._linearisation.rho:.5g} over root n of each parameter, in "
            f"{fitted if self.request.rho is None else 'its own units'}."
        ]
        if not self.searches.sample.smooth:
            notes.append(
                "The moments may have kinks or jumps, so their gradients are differences over about three standard "
                "errors. The method needs their expectations to be smooth in theta."
            )
        return tuple(notes)


def _fixed(direction: Array, longest: Array | float, point: Array) -> tuple[Array, Array | float]:
    return direction, longest


def _tangent(target: Scalars, space: Space, point: Array) -> tuple[Array, float]:
    """The ``Aim`` of a curved target. A step stays on its level set only while the gradient keeps its direction.

    That ceases near a point where the gradient is zero, as for a product of two parameters. The step then shrinks to
    nothing, which gives the joint set's critical value.
    """
    frame = space.frame
    points = [point, *Stencil(frame, point, 1 / space.root_n).points]
    stencils = [Stencil(frame, each, NARROW) for each in points]
    slopes = np.array([each.local_slope([target(at)[-1:] for at in each.points])[0] for each in stencils])
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    if not lengths.all():
        return slopes[0] @ frame.inverse, 0.0
    turn = np.linalg.norm(slopes / lengths - slopes[0] / lengths[0], axis=1).max()
    return slopes[0] @ frame.inverse, TURN / max(float(turn), np.finfo(float).eps)
