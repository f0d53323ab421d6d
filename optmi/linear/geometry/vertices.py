"""The vertices of the dual program "profiled-max": all of them, or those that a question turns out to need."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from optmi import progress
from optmi.formulations.profiled import profiled_max
from optmi.inputs.checks import Array
from optmi.linear.geometry import rays
from optmi.linear.geometry.lines import Lines, Span, Stretch, traced
from optmi.solvers import simplex
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Solution, Special

SPECIAL = "vertices"
_CANCELLED = 1e-9  # a sum this small beside its terms is zero, and two slopes this near are equal
_DUST = 1e-13  # a slope this small beside the largest is what rounding left of a zero
_GAIN = 1e-9  # in standard deviations: a vertex that is better by less is a tie
_FLOOR = 1e3  # in standard deviations: the dual simplex method starts from a bound on each variable
_ROUNDING = 1e-14  # of a sum, beside its terms


class Polytope:
    """The weights ``h >= 0`` with ``h'X = 0`` and ``h'sd = 1``. They depend on neither the estimates nor the value."""

    def __init__(
        self, rows: Sequence[str], columns: Sequence[str], X: Array, sd: Array, choice: SolverChoice
    ) -> None:
        self.X, self.sd = X, sd
        self._build, self._choice = partial(profiled_max, rows, columns, X), choice

    @cached_property
    def problem(self) -> Problem:
        return Problem(
            "profiled-max", self._build, self._choice, SPECIAL, [Special(SPECIAL, self._by_listing)]
        )

    @cached_property
    def vertices(self) -> Array | None:
        """Every vertex as a row, or None if they are too many."""
        return None if self._rays is None else _scaled(self._rays, self.sd)

    @property
    def listed(self) -> Array | None:
        """Every vertex, if the list takes the place of a solver."""
        if self.X.shape[0] == self.X.shape[1] or not self.sd.any():
            return np.zeros((0, len(self.sd)))
        return self.vertices if self.problem.special else None

    @property
    def gave_up(self) -> bool:
        """Whether the list was wanted, and is too long."""
        return self.problem.special is not None and self.listed is None

    def solve(self, y: Array, log: SolveLog, accept: Sequence[str] = ("optimal",)) -> Solution:
        """One solve of the Pyomo model."""
        return self._general.solve(log, {"y": y, "sd": self.sd}, accept=accept)

    def maxima(self, ys: Array, log: SolveLog) -> Array:
        """The optimum for each row of ``ys``, which are in standard deviations, where the vertices are not listed.

        By default they are solved together, as the least eta with ``eta sd + X delta >= y``. One that does not finish
        that way, or that needs a delta past its floor, goes to the solver.
        """
        found, size = np.full(len(ys), np.nan), self.X.shape[1] + 1
        if self.gave_up:
            rows = np.vstack([np.eye(size), np.column_stack([self.X, self.sd])])
            x, weights = simplex.solve(rows, np.column_stack([np.full((len(ys), size), -_FLOOR), ys]))
            solved = ~np.isnan(x[:, -1]) & (weights[:, :size].max(axis=1) < _CANCELLED)
            found[solved] = np.vecdot(weights[:, size:], ys)[solved]
            log.record("profiled-max", "dual-simplex", int(solved.sum()))
        left = np.isnan(found)
        found[left] = progress.mapped(lambda y: self.solve(y, log).objective, list(ys[left]), "draws")
        return found

    @cached_property
    def _general(self) -> Problem:
        return Problem("profiled-max", self._build, self._choice)

    @cached_property
    def _rays(self) -> Array | None:
        return rays.listed(self.X)

    def _by_listing(self, params: Mapping[str, Any]) -> Solution:
        y, sd = params["y"], params["sd"]
        if self._rays is None:
            return Solution("limit", message="there are too many vertices to list")
        vertices, endless = _scaled(self._rays, sd), self._rays[self._rays @ sd <= 0]
        if not len(vertices):
            return Solution("infeasible", message="the nuisance can make every row slack")
        if (endless @ y > _CANCELLED * endless @ np.abs(y)).any():
            return Solution("unbounded", message="the rows with no noise cannot hold")
        best = vertices[(vertices @ y).argmax()]
        return Solution("optimal", float(best @ y), {"weight": best})


class Pool:
    """The vertices that one question knows of. Each question starts anew, so none depends on those before.

    Attributes:
        known: A row for each. There are none only if the polytope is empty.
        complete: Whether those are all.
    """

    def __init__(self, polytope: Polytope, estimates: Array, target: Array, log: SolveLog) -> None:
        self._polytope, self._estimates, self._target, self.log = polytope, estimates, target, log
        listed = polytope.listed
        self.complete = listed is not None
        if listed is not None:
            self.known = listed
            log.record("profiled-max", SPECIAL)
            return
        any_y = -np.ones(len(estimates))
        first = polytope.solve(any_y, log, ("optimal", "infeasible"))
        self.complete = first.status == "infeasible"
        self.known = np.zeros((0, len(any_y))) if self.complete else self._vertex(first, any_y)[None]

    def extend(self, y: Array, gain: float = _GAIN) -> bool:
        """Add the best vertex for y, unless a known one is as good. Says whether it did."""
        if self.complete:
            return False
        vertex = self._vertex(self._polytope.solve(y, self.log), y)
        if vertex @ y <= (self.known @ y).max() + gain + _ROUNDING * vertex @ np.abs(y):
            return False
        self.known = np.vstack([self.known, vertex])
        return True

    def lines(self, vertices: Array | None = None) -> Lines:
        """Each vertex's ``h'y`` as a line in the value. By default, of the known ones."""
        vertices = self.known if vertices is None else vertices
        slopes, sizes = vertices @ self._target, np.abs(self._target)
        slopes[np.abs(slopes) <= _CANCELLED * vertices @ sizes + _DUST * sizes.max()] = 0.0
        order = np.argsort(slopes)
        rising = slopes[order]
        new = np.diff(rising, prepend=-np.inf) > _CANCELLED * np.abs(rising)
        slopes[order] = rising[new][new.cumsum() - 1]
        return Lines(-vertices @ self._estimates, slopes)

    def trace(self, span: Span) -> tuple[Lines, list[Stretch]]:
        """The statistic over a span of values: the lines, and where each is the highest."""
        return traced(self.lines, lambda weight, value, _: self.probe(weight, value), span)

    def probe(self, weight: float, value: float, shift: Array | float = 0.0) -> bool:
        """``extend`` at a value, or with a weight of 0 in a direction, after moving y by ``shift``."""
        y = self._target * value - weight * self._estimates + shift
        return self.extend(y if weight else y / (np.abs(y).max() or 1.0))

    def _vertex(self, solution: Solution, y: Array) -> Array:
        return rays.vertex_from(solution.arrays["weight"], self._polytope.X, self._polytope.sd, y)


def _scaled(cone: Array, sd: Array) -> Array:
    """The rays that have some noise, scaled to ``h'sd = 1``."""
    noisy = cone[cone @ sd > 0]
    return noisy / (noisy @ sd)[:, None]
