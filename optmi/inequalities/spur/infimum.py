"""A* of (5.14) or (4.25) for each draw.

1. A pool of points in the search set is scored exactly, for all draws and branches at once. It supplies starts.
   If the moments are rough, it first breeds better points from its best ones. With one parameter a ``line`` takes
   its place, and leaves few draws open.
2. Each branch has a floor. A draw solves its branches in the order of their floors, until one passes the best value.
   A branch starts from the pool's best point. With many parameters, the best branches start again from far away.
3. A draw is searched only once a question turns on it. Where floors are loose, a glance at a branch, which is a
   single solve, first raises its floor. That often shows that the question does not turn on the draw after all.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optmi.errors import SolverError
from optmi.inequalities.space.descent import Solve, Unsolved
from optmi.inequalities.spur.branches import Branches
from optmi.inequalities.spur.draw import (
    CLOSE,
    GAIN,
    ROUGH,
    TOLERANCE,
    Attained,
    DrawSearch,
    Glance,
    Landscape,
)
from optmi.inequalities.spur.line import Line
from optmi.inequalities.spur.pool import Pool
from optmi.inputs.checks import Array
from optmi.resampling.draws import chunks, quantile
from optmi.resampling.parallel import Workers
from optmi.search.frame import FAR
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

Job = Callable[[Any, SolveLog], Any]
Restore = Callable[[Any], Any]  # rebuilds an outcome from a checkpoint's plain values
Task = tuple[int, int | None]  # a draw, and the branch to glance at, or None for its whole search

# Parameters that the pool fills densely, so that it finds the best branch better than a local model.
DENSE = 2
PILOT_DRAWS, PILOTS_PER_TASK = 40, 5  # enough for most branches to have won once
# A branch can have a minimum at each end of a curved valley. So many of a draw's best get starts from far away,
# unless they are behind by more standard errors than such a start gains.
CONTENDERS, FAR_GAIN = 3, 0.3
DRAWS_PER_TASK = 25  # about a tenth of a second, far more than it costs to send
# Of the points nearest to allowing a branch, those tried in turn: two close, and one elsewhere.
RANKS = 0, 1, 8
# A round takes at least so many draws, or this share of the work so far, and is cut into so many tasks.
FIRST_STRADDLERS, ROUND_SHARE, LEAST_TASKS = 32, 0.25, 8
GRID = "grid"
_NOT_FOR_WORKERS = {"_pool", "_done", "_unsearched", "_workers", "every"}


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


class Survey(NamedTuple):
    """Points of the search set, (5.7) or (4.20), with the solves behind them.

    Attributes:
        extremes: The index's minimiser, and the set's ends.
        points: Those, and more that are spread between them.
    """

    extremes: Array
    points: Array
    log: SolveLog


class Infimum:
    """The search for one A*."""

    def __init__(self, branches: Branches, survey: Survey, solvers: SolverChoice, workers: Workers) -> None:
        self.branches, self.space, self._workers = branches, branches.space, workers
        dim, points = len(self.space.box.free), survey.points
        care = ROUGH if dim > DENSE else CLOSE
        self.problem = Problem(branches.name, branches.model, solvers, care.solver)
        self._log, self._done = SolveLog() + survey.log, dict[Task, tuple[Any, SolveLog]]()
        extent = np.clip(np.ptp(self.space.frame.local(points), axis=0), self.space.step, FAR)
        self._landscape, self._piloted = Landscape(branches, self.problem, extent, care), list[Array]()
        if _takes_the_grid(branches, solvers):
            self._leads = Line(branches, points).leads()
            self._log.record(branches.name, GRID)
            return
        self._pool = Pool(branches, survey.extremes, points, extent)
        if dim:
            self._reach_every_branch()
            if self.space.rough:
                self._pool.breed()
        if dim > DENSE:
            self._send_pilots()
        self._leads = self._pool.leads()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in _NOT_FOR_WORKERS}

    @cached_property
    def every(self) -> Infima:
        """With every draw searched."""
        draws = np.flatnonzero(self._leads.open).tolist() if self.space.box.free else []
        glances = [self._first_glance(draw) for draw in draws] if self._glances else []
        self._after(glances)
        return self._after([*glances, *((draw, None) for draw in draws)])[0]

    def around(self, alphas: Sequence[float], level: float = -np.inf) -> Infima:
        """As good as ``every`` for the quantiles of -A* at ``1 - alphas``, and for which draws are above ``level``.

        Only a draw whose floor and attained value straddle one of those is searched.
        """

        def straddles(found: Infima) -> NDArray[np.bool_]:
            cuts = np.array([level, *(-quantile(-found.values, alpha) for alpha in alphas)])[:, None]
            return np.asarray(((found.floors < cuts) & (cuts <= found.values)).any(axis=0))

        return self.where(straddles)

    def where(self, matters: Callable[[Infima], NDArray[np.bool_]]) -> Infima:
        """With draws searched until none of the others ``matters``."""
        if not self.space.box.free:
            return self.every
        done: list[Task] = []
        while True:
            found, floors = self._after(done)
            wanted = self._leads.open & matters(found)
            wanted[[draw for draw, branch in done if branch is None]] = False
            if not wanted.any():
                return found
            # The lowest floors go first, since each may move a quantile and so spare others.
            ranked = np.flatnonzero(wanted)[np.argsort(found.floors[wanted], kind="stable")]
            tasks = [(int(draw), int(floors[:, draw].argmin())) for draw in ranked]
            tasks, glanced = tasks[: max(int(ROUND_SHARE * len(done)), FIRST_STRADDLERS)], set(done)
            done += [each if self._glances and each not in glanced else (each[0], None) for each in tasks]

    def solve_of(self, draw: int, branch: int | None) -> tuple[int, Solve | None, Attained]:
        """A solve from the point that attains a draw's value, or from another branch's best start."""
        attained = self.every.attained[draw]
        branch = attained.branch if branch is None else branch
        start = attained.point if branch == attained.branch else self._leads.start(draw, branch)
        search = self._begin(draw, attained, SolveLog())
        try:
            return branch, search.solve_once(branch, start), attained
        except Unsolved as failure:
            return branch, failure.posed, attained

    @cached_property
    def _unsearched(self) -> list[Attained]:
        return list(map(self._leads.best, range(len(self._leads.values))))

    @property
    def _glances(self) -> bool:
        """Whether one solve is worth trying before a draw's search, and says enough of what that would find."""
        return (
            bool(self._piloted) and self.branches.loose_floors and not (self.space.rough or self.space.reason)
        )

    def _after(self, tasks: Sequence[Task]) -> tuple[Infima, Array]:
        """The draws as these tasks leave them, whatever others have been done; and the floor of each branch."""
        new = [task for task in tasks if task not in self._done]
        size = min(DRAWS_PER_TASK, len(new) // LEAST_TASKS + 1)
        items = [(*task, self._start(task)) for task in new]
        self._done |= zip(new, self._map(self._do, items, size, _restored))
        attained, floors = list(self._unsearched), self._leads.floors.copy()
        log = SolveLog() + self._log
        for draw, branch in tasks:
            outcome, solves = self._done[draw, branch]
            log.absorb(solves)
            if branch is None:
                attained[draw], floors[:, draw] = outcome, self._leads.floors[:, draw]
            else:
                floors[branch, draw] = max(floors[branch, draw], outcome.least - FAR_GAIN)
        return Infima(attained, floors.min(axis=0), log), floors

    def _first_glance(self, draw: int) -> Task:
        return draw, int(self._leads.floors[:, draw].argmin())

    def _start(self, task: Task) -> Array | None:
        """A search goes on from where its first glance ended."""
        draw, branch = task
        if branch is not None:
            return self._leads.start(draw, branch)
        return self._done[self._first_glance(draw)][0].point if self._glances else None

    def _do(self, item: tuple[int, int | None, Any], _: SolveLog) -> tuple[Any, SolveLog]:
        """A task from its start. It has a log of its own, which only the results that use it take in."""
        (draw, branch, start), log = item, SolveLog()
        if branch is None:
            return self._search(draw, log, start), log
        return self._begin(draw, self._leads.best(draw), log).glance(branch, start), log

    def _search(self, draw: int, log: SolveLog, first: Array | None = None) -> Attained:
        """One draw's infimum. It depends on the leads, and on no other search that is running."""
        search = self._begin(draw, self._leads.best(draw), log)
        return self._descend(search, self._starts(draw, search, first))

    def _begin(self, draw: int | None, best: Attained, log: SolveLog) -> DrawSearch:
        floors = np.empty(0) if draw is None else self._leads.floors[:, draw]
        return DrawSearch(self._landscape, draw, best, floors, log)

    def _starts(self, draw: int, search: DrawSearch, first: Array | None) -> Iterator[tuple[int, Array]]:
        """The branches that are worth a descent as the search stands, each with its start, or the first with that."""
        if self.space.reason and len(self.space.box.free) <= DENSE:
            yield search.best.branch, search.best.point
            return
        floors = self._leads.floors[:, draw]
        for branch in np.argsort(floors, kind="stable").tolist():
            if floors[branch] >= search.best.value - TOLERANCE:
                break
            yield branch, self._leads.start(draw, branch) if first is None else first
            first = None
        ranked = sorted(search.last.items(), key=lambda item: item[1].objective) if self._piloted else []
        for branch, end in ranked[:CONTENDERS]:
            seen = [end.point]
            for _ in range(self.branches.far_starts):
                if max(floors[branch], end.objective - FAR_GAIN) < search.best.value - GAIN:
                    seen.append(self._farthest(seen))
                    yield branch, seen[-1]

    def _farthest(self, points: Sequence[Array]) -> Array:
        """The pilot's solution that is the farthest from all of these."""
        apart = [self.space.frame.distance(np.array(self._piloted), point) for point in points]
        return self._piloted[np.linalg.norm(apart / self._landscape.extent, axis=2).min(axis=0).argmax()]

    def _descend(self, search: DrawSearch, starts: Iterable[tuple[int, Array]]) -> Attained:
        failed = []
        for branch, start in starts:
            try:
                search.descend(branch, start)
            except Unsolved:
                failed.append(start)
        if failed:
            search.evolve(np.array(failed))
        return replace(search.best, unsolved=bool(failed))

    def _send_pilots(self) -> None:
        """A scan cannot fill many dimensions. Other draws' solutions are the starts that are worth having."""
        self._leads = self._pool.leads(PILOT_DRAWS)
        found = self._map(self._search, range(len(self._leads.values)), PILOTS_PER_TASK, Attained.restored)
        self._piloted = [each.point for each in found]
        for point in {point.tobytes(): point for point in self._piloted}.values():
            self._pool.add(point)

    def _reach_every_branch(self) -> None:
        """Look for a point that allows each branch that the pool lacks, by solving with the sample as the resample."""
        pool = self._pool
        for rank in (0,) if self.space.affine else RANKS:
            violations = np.array(pool.violations)
            nearest = np.argsort(violations, axis=0, kind="stable")[min(rank, len(violations) - 1)]
            lacking = [(int(j), pool.points[nearest[j]]) for j in np.flatnonzero(violations.min(axis=0) > 0)]
            for point in self._map(self._reach, lacking, 1, lambda point: point):
                if point is not None:
                    pool.add(point)

    def _reach(self, item: tuple[int, Array], log: SolveLog) -> Array | None:
        branch, start = item
        search = self._begin(None, Attained(np.inf, branch, start), log)
        try:
            end = search.descend(branch, start)
        except Unsolved:
            end = search.evolve_to_allow(branch, start)
        return None if end.violation[branch] else end.at.point

    def _map(self, job: Job, items: Sequence[Any], size: int, restore: Restore) -> list[Any]:
        return in_runs(job, items, size, self._workers, self.branches.name, self._log, restore)


def _restored(plain: list[Any]) -> tuple[Attained | Glance, SolveLog]:
    fields, log = plain
    return Glance(*fields) if len(fields) == len(Glance._fields) else Attained(*fields), log


def _takes_the_grid(branches: Branches, solvers: SolverChoice) -> bool:
    chosen, one = solvers[branches.name], len(branches.space.box.free) == 1
    if chosen == GRID and not one:
        raise SolverError(
            f"The solver {GRID!r} is for one free parameter. Use 'auto', 'highs', 'sqp' or 'ipopt'."
        )
    return one and chosen in ("auto", GRID)


def in_runs(
    job: Job, items: Sequence[Any], size: int, workers: Workers, label: str, log: SolveLog, restore: Restore
) -> list[Any]:
    """``job`` of each item, ``size`` to a task. The solves join ``log``."""

    def run(some: Sequence[Any]) -> tuple[list[Any], SolveLog]:
        own = SolveLog()
        return [job(item, own) for item in some], own

    runs = [items[at.start : at.stop] for at in chunks(len(items), size)]
    found = workers.within(job).map(run, runs, label, lambda plain: (list(map(restore, plain[0])), plain[1]))
    for _, own in found:
        log.absorb(own)
    return [each for part, _ in found for each in part]
