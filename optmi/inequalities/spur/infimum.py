"""A* of (5.14) or (4.25) for each draw.

1. A pool of points in the search set is scored exactly, for all draws and branches at once. It supplies starts.
   If the moments are rough, it first breeds better points from its best ones. With one parameter a ``line`` takes
   its place, and leaves few draws open.
2. Each branch has a floor. A draw solves its branches in the order of their floors, until one passes the best value.
   A branch starts from the pool's best point. With many parameters, the lowest draws get random starts too.
3. A draw is searched only once a question turns on it.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from optmi.errors import SolverError
from optmi.inequalities.space.descent import Solve, Unsolved
from optmi.inequalities.space.space import WARM
from optmi.inequalities.spur.branches import Branches
from optmi.inequalities.spur.draw import TOLERANCE, Attained, DrawSearch, Landscape
from optmi.inequalities.spur.line import Line
from optmi.inequalities.spur.pool import Pool
from optmi.inputs.checks import Array
from optmi.resampling.draws import chunks, generator, quantile
from optmi.resampling.parallel import Workers
from optmi.search.frame import FAR
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

Job = Callable[[Any, SolveLog], Any]

# Parameters that the pool fills densely, so that it finds the best branch better than a local model.
DENSE = 2
PILOT_DRAWS, PILOTS_PER_TASK = 40, 5  # enough for most branches to have won once
# The lowest draws set every critical value. One that ends below this quantile of the pilots' gets more starts.
TAIL = 0.1
DRAWS_PER_TASK = 25  # about a tenth of a second, far more than it costs to send
# Of the points nearest to allowing a branch, those tried in turn: two close, and one elsewhere.
RANKS = 0, 1, 8
# The draws in a quantile's first round, and the tasks that a round is cut into.
FIRST_STRADDLERS, LEAST_TASKS = 32, 8
GRID = "grid"
_NOT_FOR_WORKERS = {"_pool", "_solved", "_workers", "every"}


@dataclass(frozen=True, eq=False)
class Infima:
    """Each draw's A*, with the solves behind them.

    Attributes:
        attained: Each value with its branch and point.
        floors: What each is at least.
    """

    attained: Sequence[Attained]
    floors: Array
    log: SolveLog

    @cached_property
    def values(self) -> Array:
        return np.array([each.value for each in self.attained])

    @cached_property
    def unsolved(self) -> int:
        """The number of draws on which the solvers failed."""
        return sum(each.unsolved for each in self.attained)

    @property
    def lowest(self) -> Array:
        """The values, with each such draw at its floor."""
        failed = [each.unsolved for each in self.attained]
        return np.where(failed, np.minimum(self.values, self.floors), self.values)


class Infimum:
    """The search for one A*. ``points`` lie in the search set; the first is the index's minimiser."""

    def __init__(
        self, branches: Branches, points: Array, solvers: SolverChoice, workers: Workers, log: SolveLog
    ) -> None:
        self.branches, self.space, self._workers = branches, branches.space, workers
        self.problem = Problem(branches.name, branches.model, solvers, WARM)
        self._log, self._solved = SolveLog() + log, dict[int, tuple[Attained, SolveLog]]()
        extent = np.clip(np.ptp(self.space.frame.local(points), axis=0), self.space.step, FAR)
        self._landscape, self._tail = Landscape(branches, self.problem, extent), -np.inf
        dim = len(self.space.box.free)
        if _takes_the_grid(branches, solvers):
            self._leads = Line(branches, points).leads()
            self._log.record(branches.name, GRID)
            return
        self._pool = Pool(branches, points, extent)
        if dim:
            self._reach_every_branch()
            if self.space.rough:
                self._pool.breed()
        self._add([])
        if dim > DENSE and not self.space.affine:
            # A scan cannot fill many dimensions. Other draws' solutions are the starts that are worth having.
            pilots = range(self.space.sample.units.draws)[:PILOT_DRAWS]
            found = self._map(self._search, pilots, PILOTS_PER_TASK)
            self._add(found)
            self._tail = float(np.quantile([each.value for each in found], TAIL)) if found else -np.inf

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in _NOT_FOR_WORKERS}

    @cached_property
    def every(self) -> Infima:
        """With every draw searched."""
        return self._with_searched(np.flatnonzero(self._leads.open).tolist() if self.space.box.free else [])

    def around(self, alphas: Sequence[float], level: float = -np.inf) -> Infima:
        """As good as ``every`` for the quantiles of -A* at ``1 - alphas``, and for which draws are above ``level``.

        Only a draw whose floor and attained value straddle one of those is searched.
        """
        if not self.space.box.free:
            return self.every
        searched: list[int] = []
        while True:
            found = self._with_searched(searched)
            cuts = np.array([level, *(-quantile(-found.values, alpha) for alpha in alphas)])[:, None]
            straddles = self._leads.open & ((found.floors < cuts) & (cuts <= found.values)).any(axis=0)
            straddles[searched] = False
            if not straddles.any():
                return found
            # The lowest go first, since each may lower a quantile and so spare others.
            ranked = np.flatnonzero(straddles)[np.argsort(found.values[straddles], kind="stable")]
            searched += ranked[: max(len(searched), FIRST_STRADDLERS)].tolist()

    def solve_of(self, draw: int, branch: int | None) -> tuple[int, Solve | None, Attained]:
        """A solve from the point that attains a draw's value, or from another branch's best start."""
        attained = self.every.attained[draw]
        branch = attained.branch if branch is None else branch
        start = attained.point if branch == attained.branch else self._leads.start(draw, branch)
        search = DrawSearch(self._landscape, draw, attained, SolveLog())
        try:
            return branch, search.solve_once(branch, start), attained
        except Unsolved as failure:
            return branch, failure.posed, attained

    def _with_searched(self, draws: Sequence[int]) -> Infima:
        """These draws as their searches leave them, and the others as the leads have them."""
        new = [draw for draw in draws if draw not in self._solved]
        size = min(DRAWS_PER_TASK, len(new) // LEAST_TASKS + 1)
        self._solved |= zip(new, self._map(self._search_apart, new, size))
        attained, log = list(map(self._leads.best, range(len(self._leads.values)))), SolveLog() + self._log
        for draw in sorted(draws):
            attained[draw] = self._solved[draw][0]
            log.absorb(self._solved[draw][1])
        return Infima(attained, self._leads.floors.min(axis=0), log)

    def _search_apart(self, draw: int, _: SolveLog) -> tuple[Attained, SolveLog]:
        """``_search`` with a log of its own, which only the results that use this draw take in."""
        log = SolveLog()
        return self._search(draw, log), log

    def _search(self, draw: int, log: SolveLog) -> Attained:
        """One draw's infimum. It depends on the leads, and on no other search that is running."""
        best = self._leads.best(draw)
        if self.space.reason and len(self.space.box.free) <= DENSE:
            return self._descend(draw, best, [(best.branch, best.point)], log)
        branches = np.argsort(self._leads.floors[:, draw], kind="stable").tolist()
        starts = ((branch, self._leads.start(draw, branch)) for branch in branches)
        found = self._descend(draw, best, starts, log)
        if found.value > self._tail:
            return found
        random = generator(self.space.sample.units.resampler.seed, "more starts", draw)
        more = random.choice(self._leads.points, self.branches.more_starts)
        return self._descend(draw, found, [(found.branch, at) for at in more], log)

    def _descend(
        self, draw: int, best: Attained, starts: Iterable[tuple[int, Array]], log: SolveLog
    ) -> Attained:
        """``starts`` pairs branches with points, in the order of the branches' floors."""
        search, failed = DrawSearch(self._landscape, draw, best, log), []
        for branch, start in starts:
            if self._leads.floors[branch, draw] >= search.best.value - TOLERANCE:
                break
            try:
                search.descend(branch, start)
            except Unsolved:
                failed.append(start)
        if failed:
            search.evolve(np.array(failed))
        return replace(search.best, unsolved=best.unsolved or bool(failed))

    def _add(self, found: Sequence[Attained]) -> None:
        """Put solutions in the pool, and read from it what the workers need."""
        for point in {each.point.tobytes(): each.point for each in found}.values():
            self._pool.add(point)
        self._leads = self._pool.leads()

    def _reach_every_branch(self) -> None:
        """Look for a point that allows each branch that the pool lacks, by solving with the sample as the resample."""
        pool = self._pool
        for rank in (0,) if self.space.affine else RANKS:
            violations = np.array(pool.violations)
            nearest = np.argsort(violations, axis=0, kind="stable")[min(rank, len(violations) - 1)]
            lacking = [(int(j), pool.points[nearest[j]]) for j in np.flatnonzero(violations.min(axis=0) > 0)]
            for point in self._map(self._reach, lacking, 1):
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

    def _map(self, job: Job, items: Sequence[Any], size: int) -> list[Any]:
        return in_runs(job, items, size, self._workers, self.branches.name, self._log)


def _takes_the_grid(branches: Branches, solvers: SolverChoice) -> bool:
    chosen, one = solvers[branches.name], len(branches.space.box.free) == 1
    if chosen == GRID and not one:
        raise SolverError(
            f"The solver {GRID!r} is for one free parameter. Use 'auto', 'highs', 'sqp' or 'ipopt'."
        )
    return one and chosen in ("auto", GRID)


def in_runs(
    job: Job, items: Sequence[Any], size: int, workers: Workers, label: str, log: SolveLog
) -> list[Any]:
    """``job`` of each item, ``size`` to a task. The solves join ``log``."""

    def run(some: Sequence[Any]) -> tuple[list[Any], SolveLog]:
        own = SolveLog()
        return [job(item, own) for item in some], own

    runs = [items[at.start : at.stop] for at in chunks(len(items), size)]
    found = workers.within(job).map(run, runs, label)
    for _, own in found:
        log.absorb(own)
    return [each for part, _ in found for each in part]
