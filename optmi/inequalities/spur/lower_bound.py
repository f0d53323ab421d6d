"""A* of (5.15), for the index's lower bound: an infimum over the index's minimisers."""

from dataclasses import replace
from functools import partial

import numpy as np

from optmi.formulations import index_bounds
from optmi.inequalities.space.descent import Solve, Unsolved, solve
from optmi.inequalities.space.space import WARM
from optmi.inequalities.spur.branches import MARGIN, Terms, UpperBound
from optmi.inequalities.spur.draw import TOLERANCE, Attained
from optmi.inequalities.spur.infimum import DRAWS_PER_TASK
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import chunks
from optmi.resampling.parallel import Workers
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

AT_MINIMUM = 1e-3  # in standard errors: a theta this close to the least value counts as a minimiser


class LowerInfimum:
    """``points`` are minimisers. Missing one can only raise A*, and so only lowers the bound."""

    def __init__(self, upper: UpperBound, points: Array, solvers: SolverChoice) -> None:
        self._upper, self.space, self._points = upper, upper.space, points
        model = partial(index_bounds.lower, self.space, upper.level, AT_MINIMUM / 2)
        self.problem, self.log = Problem("index-lower", model, solvers, WARM), SolveLog()
        draws = self.space.sample.units.draws
        self._value, self._best, highest = (
            np.full(draws, np.inf),
            np.zeros(draws, dtype=int),
            np.full(draws, -np.inf),
        )
        for number, point in enumerate(points):
            terms = upper.terms(self.space.sample.at(point))
            values = (terms.at.t[:, None] - terms.at.resampled_t)[self._kept(terms)].max(axis=0)
            self._best[values < self._value] = number
            self._value, highest = np.minimum(values, self._value), np.maximum(values, highest)
        # The points span the set of minimisers. Where a draw's value is the same at all, no solve can lower it.
        self._varies = highest - self._value > 10 * TOLERANCE
        self.unsolved = 0  # after ``all_draws``, the number of draws on which the solvers failed

    def all_draws(self, workers: Workers) -> Array:
        """A* for every draw. The solves join ``log``."""
        values, open_draws = self._value.copy(), np.flatnonzero(self._varies)
        runs = [open_draws[run] for run in chunks(len(open_draws), 2 * DRAWS_PER_TASK)]
        for draws, (found, log) in zip(runs, workers.map(self._values, runs, "index-lower")):
            values[draws] = [each.value for each in found]
            self.unsolved += sum(each.unsolved for each in found)
            self.log.absorb(log)
        return values

    def solve_of(self, draw: int, branch: None = None) -> tuple[None, Solve | None, Attained]:
        """The solve for one draw, and the value that the draw reports."""
        found, attained = self._search(draw, SolveLog())
        return None, found, attained if self._varies[draw] else self._from_points(draw)

    def _values(self, draws: Rows) -> tuple[list[Attained], SolveLog]:
        log = SolveLog()
        return [self._search(int(draw), log)[1] for draw in draws], log

    def _from_points(self, draw: int) -> Attained:
        return Attained(float(self._value[draw]), 0, self._points[self._best[draw]])

    def _search(self, draw: int, log: SolveLog) -> tuple[Solve | None, Attained]:
        space, best = self.space, self._from_points(draw)
        terms = self._upper.terms(space.sample.at(best.point))
        kept = self._kept(terms)
        params = space.params(
            terms.at,
            np.ptp(space.frame.local(self._points), axis=0) / 4 if space.reason else None,
            draw,
            resample=True,
        )
        params["dropped"] = np.where(kept, 0.0, np.inf)
        gap = -terms.at.t - self._upper.least
        params["ceiling"] = np.where(kept, AT_MINIMUM / 2, np.maximum(-terms.allowance * (1 + MARGIN), gap))
        try:
            found = solve(
                self.problem, space, log, params, best.point, {"largest": best.value}, f"draw {draw}"
            )
        except (
            Unsolved
        ) as failure:  # the best of the minimisers in hand stands, which can only lower the bound
            return failure.posed, replace(best, unsolved=True)
        at = space.sample.look(found.point) if found else None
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
