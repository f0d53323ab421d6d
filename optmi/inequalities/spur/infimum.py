"""A* of (5.14) or (4.25) for every draw. Each value is one that some theta attains.

1. A pool of points in the search set is scored exactly, for all draws and branches at once. It supplies starts.
   If the moments are rough, it first breeds better points from its best ones.
2. Each branch has a floor. A draw solves its branches in the order of their floors, until one passes the best value.
   A branch starts from the pool's best point. If the set is far from convex, such as a ring or two pieces, it also
   starts from the best point of each other region.
3. If the moments are rough, every draw's solution joins the pool, and a draw that gains from that is solved again.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from optmi.inequalities.space.descent import Solve, Unsolved
from optmi.inequalities.space.space import WARM
from optmi.inequalities.spur.branches import Branches
from optmi.inequalities.spur.draw import RENEWAL, TOLERANCE, Attained, DrawSearch, Landscape
from optmi.inequalities.spur.pool import Pool
from optmi.inputs.checks import Array
from optmi.resampling.draws import chunks
from optmi.resampling.parallel import Workers
from optmi.search.frame import FAR
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

Job = Callable[[Any, SolveLog], Any]

# Parameters that the pool fills densely, so that it finds the best branch better than a local model.
DENSE = 2
PILOT_DRAWS, PILOTS_PER_TASK = 40, 5  # enough for most branches to have won once
DRAWS_PER_TASK = 25  # about a tenth of a second, far more than it costs to send
# Of the points nearest to allowing a branch, those tried in turn: two close, and one elsewhere.
RANKS = 0, 1, 8


class Infimum:
    """The search for one A*. ``points`` lie in the search set; the first is the index's minimiser.

    Attributes:
        values: Each draw's A*.
        attained: The same, each with its branch and point.
        unsolved: The number of draws on which the solvers failed.
        lowest: A* with each such draw at its floor.
    """

    def __init__(self, branches: Branches, points: Array, solvers: SolverChoice, workers: Workers) -> None:
        self.branches, self.space = branches, branches.space
        self.problem = Problem(branches.name, branches.model, solvers, WARM)
        self.log = SolveLog()
        extent = np.clip(np.ptp(self.space.frame.local(points), axis=0), self.space.step, FAR)
        self._landscape = Landscape(branches, self.problem, extent)
        self._pool = Pool(branches, points, extent)
        if self.space.box.free:
            self._reach_every_branch(workers)
            if self.space.rough:
                self._pool.breed()
        self._add([])
        draws = range(self.space.sample.units.draws)
        if len(self.space.box.free) > DENSE and not self.space.affine:
            # A scan cannot fill many dimensions. Other draws' solutions are the starts that are worth having.
            self._add(self._map(self._search, draws[:PILOT_DRAWS], PILOTS_PER_TASK, workers))
        found = self._map(self._search, draws, DRAWS_PER_TASK, workers)
        if self.space.rough and self.space.box.free:
            self._share_solutions(found, workers)
        self.attained: list[Attained] = found
        self.values, unsolved = np.array([each.value for each in found]), [each.unsolved for each in found]
        self.unsolved = sum(unsolved)
        self.lowest: Array = np.where(
            unsolved, np.minimum(self.values, self._floors.min(axis=0)), self.values
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_pool"}

    def solve_of(self, draw: int, branch: int | None) -> tuple[int, Solve | None, Attained]:
        """A solve from the point that attains a draw's value, or from another branch's best start."""
        attained = self.attained[draw]
        branch = attained.branch if branch is None else branch
        start = attained.point if branch == attained.branch else self._starts(draw, branch)[0]
        search = DrawSearch(self._landscape, draw, attained, SolveLog())
        try:
            return branch, search.solve_once(branch, start), attained
        except Unsolved as failure:
            return branch, failure.posed, attained

    def _share_solutions(self, found: list[Attained], workers: Workers) -> None:
        """Solve again each draw for which another's solution is better than its own."""
        self._add(found)
        gainers = [
            draw for draw, each in enumerate(found) if self._from_pool(draw).value < each.value - RENEWAL
        ]
        for draw, better in zip(gainers, self._map(self._polish, gainers, DRAWS_PER_TASK, workers)):
            found[draw] = replace(better, unsolved=better.unsolved or found[draw].unsolved)

    def _search(self, draw: int, log: SolveLog) -> Attained:
        """One draw's infimum. It depends on the pool, and on no other search that is running."""
        if self.space.reason and 0 < len(self.space.box.free) <= DENSE:
            return self._polish(draw, log)
        branches = np.argsort(self._floors[:, draw], kind="stable").tolist() if self.space.box.free else ()
        return self._descend(draw, ((j, start) for j in branches for start in self._starts(draw, j)), log)

    def _polish(self, draw: int, log: SolveLog) -> Attained:
        best = self._from_pool(draw)
        return self._descend(draw, [(best.branch, best.point)], log)

    def _descend(self, draw: int, starts: Iterable[tuple[int, Array]], log: SolveLog) -> Attained:
        """``starts`` pairs branches with points, in the order of the branches' floors."""
        search, failed = DrawSearch(self._landscape, draw, self._from_pool(draw), log), []
        for branch, start in starts:
            if self._floors[branch, draw] >= search.best.value - TOLERANCE:
                break
            try:
                search.descend(branch, start)
            except Unsolved:
                failed.append(start)
        if failed:
            search.evolve(np.array(failed))
        return replace(search.best, unsolved=bool(failed))

    def _from_pool(self, draw: int) -> Attained:
        values = self._value[:, :, draw].min(axis=0)
        branch = int(values.argmin())
        return Attained(float(values[branch]), branch, self._starts(draw, branch)[0])

    def _starts(self, draw: int, branch: int) -> Array:
        """Each region's best point, the best first. A region that does not allow the branch has none."""
        values = self._value[:, branch, draw]
        if len(values) == 1:
            return self._points[self._best[:, branch, draw]]
        regions = np.argsort(values, kind="stable")[: max(int(np.isfinite(values).sum()), 1)]
        return self._points[self._best[regions, branch, draw]]

    def _add(self, found: Sequence[Attained]) -> None:
        """Put solutions in the pool, and read from it what the workers need."""
        pool = self._pool
        for point in {each.point.tobytes(): each.point for each in found}.values():
            pool.add(point)
        self._points, self._value, self._best = np.array(pool.points), pool.value, pool.best
        self._floors = pool.floors()

    def _reach_every_branch(self, workers: Workers) -> None:
        """Look for a point that allows each branch that the pool lacks, by solving with the sample as the resample."""
        pool = self._pool
        for rank in (0,) if self.space.affine else RANKS:
            violations = np.array(pool.violations)
            nearest = np.argsort(violations, axis=0, kind="stable")[min(rank, len(violations) - 1)]
            lacking = [(int(j), pool.points[nearest[j]]) for j in np.flatnonzero(violations.min(axis=0) > 0)]
            for point in self._map(self._reach, lacking, 1, workers):
                if point is not None:
                    pool.add(point)

    def _reach(self, item: tuple[int, Array], log: SolveLog) -> Array | None:
        branch, start = item
        search = DrawSearch(self._landscape, None, Attained(np.inf, branch, start), log)
        try:
            end = search.descend(branch, start)
        except Unsolved:
            end = search.evolve_to_allow(branch, start)
        return None if end.violation[branch] else end.at.point

    def _map(self, job: Job, items: Sequence[Any], size: int, workers: Workers) -> list[Any]:
        return in_runs(job, items, size, workers, self.branches.name, self.log)


def in_runs(
    job: Job, items: Sequence[Any], size: int, workers: Workers, label: str, log: SolveLog
) -> list[Any]:
    """``job`` of each item, ``size`` to a task. The solves join ``log``."""

    def run(some: Sequence[Any]) -> tuple[list[Any], SolveLog]:
        own = SolveLog()
        return [job(item, own) for item in some], own

    found = workers.map(run, [items[at.start : at.stop] for at in chunks(len(items), size)], label)
    for _, own in found:
        log.absorb(own)
    return [each for part, _ in found for each in part]
