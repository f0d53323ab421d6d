"""A* of (5.15), for the index's lower bound: an infimum over the index's minimisers."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from optmi.formulations import index_bounds
from optmi.formulations.aids.elastic import elastic
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.space.descent import LOCAL_RADIUS, Solve, Unsolved, solve
from optmi.inequalities.space.space import WARM
from optmi.inequalities.spur.branches import MARGIN, Terms, UpperBound
from optmi.inequalities.spur.draw import TOLERANCE, Attained
from optmi.inequalities.spur.infimum import DRAWS_PER_TASK, in_runs
from optmi.inputs.checks import Array
from optmi.resampling.parallel import Workers
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

AT_MINIMUM = 1e-3  # in standard errors: a theta this close to the least value counts as a minimiser
COULD_BIND = 3  # times kappa, above the worst t: each of two t values can be off by well over kappa


class LowerInfimum:
    """``points`` are minimisers. Missing one can only raise A*, and so only lowers the bound.

    ``values`` and ``unsolved`` are as in ``Infima``. ``cautious`` has two more rows of draws, taken at the points
    alone. The paper's reject a true model too often: its selection measures from the worst moment, which is low by
    chance, and its draws miss the noise of a variance that a few units hold.
    """

    def __init__(self, upper: UpperBound, points: Array, solvers: SolverChoice, workers: Workers) -> None:
        self._upper, self.space, self._points = upper, upper.space, points
        model = partial(_model, upper)
        self.problem, self.log = Problem("index-lower", model, solvers, WARM), SolveLog()
        at_points = np.array([self._objectives(self._terms_of(at)) for at in range(len(points))])
        self.values, self._best = at_points.min(axis=0), at_points.argmin(axis=0)
        self.cautious: Array = np.min(
            [self._cautious(self._terms_of(at).at) for at in range(len(points))], axis=0
        )
        self._at_points = self.values.copy()
        # The points span the set of minimisers. Where a draw's value is the same at all, no solve can lower it.
        self._varies = np.ptp(at_points, axis=0) > AT_MINIMUM
        draws = np.flatnonzero(self._varies).tolist()
        found = in_runs(
            self._attained, draws, DRAWS_PER_TASK, workers, self.problem.name, self.log, Attained.restored
        )
        self.values[draws] = [each.value for each in found]
        self.unsolved = sum(each.unsolved for each in found)

    def solve_of(self, draw: int, branch: None = None) -> tuple[None, Solve | None, Attained]:
        """The solve for one draw, and the value that the draw reports."""
        found, attained = self._search(draw, SolveLog())
        return None, found, attained if self._varies[draw] else self._from_points(draw)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_terms_of"}

    @cached_property
    def _terms_of(self) -> Callable[[int], Terms]:
        """At one of the points, by its number."""
        return cache(lambda at: self._upper.terms(self.space.sample.at(self._points[at])))

    def _objectives(self, terms: Terms) -> Array:
        """Each draw's value at a point."""
        return (terms.at.t[:, None] - terms.at.resampled_t)[self._kept(terms)].max(axis=0)

    def _cautious(self, at: Snapshot) -> Array:
        """Each draw's largest nu* over the moments that could be the worst; and its largest studentised mean.

        The latter is over the paper's moments, and only for a violated model. Where there is slack, nu* can be far
        less noisy than a mean, however large the sample.
        """
        above = (at.t - at.t.min()) / self._upper.kappa
        wide = (at.t[:, None] - at.resampled_t)[above <= COULD_BIND].max(axis=0)
        return np.array([wide, -at.studentized[above <= 1].min(axis=0) if at.t.min() < 0 else wide])

    def _attained(self, draw: int, log: SolveLog) -> Attained:
        return self._search(draw, log)[1]

    def _from_points(self, draw: int) -> Attained:
        return Attained(float(self._at_points[draw]), 0, self._points[self._best[draw]])

    def _search(self, draw: int, log: SolveLog) -> tuple[Solve | None, Attained]:
        space, best = self.space, self._from_points(draw)
        terms = self._terms_of(self._best[draw])
        kept = self._kept(terms)
        reach = LOCAL_RADIUS * np.ptp(space.frame.local(self._points), axis=0) if space.reason else None
        params = space.params(terms.at, reach, draw, resample=True)
        params["dropped"] = np.where(kept, 0.0, np.inf)
        gap = -terms.at.t - self._upper.least
        params["ceiling"] = np.where(kept, AT_MINIMUM / 2, np.maximum(-terms.allowance * (1 + MARGIN), gap))
        start = {"largest": best.value}
        try:
            found = solve(self.problem, space, log, params, best.point, start, f"draw {draw}")
        except Unsolved as failure:  # the best minimiser in hand stands, which can only lower the bound
            return failure.posed, replace(best, unsolved=True)
        promises = found and found.objective < best.value - TOLERANCE
        at = space.sample.look(found.point) if found and promises else None
        if at is None or at.impossible or space.shortfall(at.point):
            return found, best
        terms = self._upper.terms(at)
        if -at.t.min() > self._upper.least + AT_MINIMUM:
            return found, best
        value = float((at.t - at.root_n * at.resampled_mean(draw))[self._kept(terms)].max())
        return found, Attained(value, 0, at.point) if value < best.value else best

    def _kept(self, terms: Terms) -> np.ndarray:
        """Where phi(-xi) is finite. The worst moment always is, at an exact minimiser."""
        return terms.at.t - terms.at.t.min() <= terms.allowance


def _model(upper: UpperBound) -> Any:
    m = index_bounds.lower(upper.space, upper.level, AT_MINIMUM / 2)
    return elastic(m, [m.at_minimum])
