"""A* of (5.14) or (4.25) for every draw.

1. A pool of points in the search set is scored exactly, for all draws and branches at once. It supplies starts.
2. Each branch has a floor. A draw solves its branches in the order of their floors, until one passes the best value.
3. Every solution is scored by the exact definition, so each value is one that some theta attains.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from formulations.moment_model import EXCESS_PRICE
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.search.branches import Branches, Terms
from optmi.inequalities.search.descent import Solve, descend, solve
from optmi.inequalities.search.space import WARM
from optmi.inputs.checks import Array
from optmi.resampling.draws import chunks
from optmi.resampling.parallel import Workers
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

TOLERANCE = 1e-4  # in standard errors, like the next
RENEWAL = (
    4e-3  # a solve whose exact score is this close needs no renewal; 1,000 draws leave an error near 0.07
)
ROUNDS = 12
PILOT_DRAWS = 40
DRAWS_PER_TASK = 25


@dataclass(frozen=True, eq=False)
class Attained:
    """One draw's value, with the branch and the point that attain it, and the solve behind it if there was one."""

    value: float
    branch: int
    point: Array
    solve: Solve | None = None


@dataclass(frozen=True, eq=False)
class _Trial:
    terms: Terms
    nu: Array
    objective: float
    merit: float

    @property
    def at(self) -> Snapshot:
        return self.terms.at


class Pool:
    """For each branch and draw: the best allowed point's value, that point, and the floor."""

    def __init__(self, branches: Branches) -> None:
        sample = branches.space.sample
        shape = len(sample.names), sample.units.draws
        self._branches = branches
        self.points: list[Array] = []
        self.violations: list[Array] = []
        self.value, self.best = np.full(shape, np.inf), np.zeros(shape, dtype=np.int32)
        self._lowest, self._highest = np.full(shape, np.inf), np.full(shape, -np.inf)
        self._highest_t = np.full(shape[0], -np.inf)

    def add(self, point: Array) -> None:
        branches = self._branches
        at = branches.space.sample.at(point)
        if at.degenerate:
            return
        terms = branches.terms(at)
        allowed, near = terms.violation == 0, terms.violation < 0.5
        nu = at.resampled_t - at.t[:, None]
        if allowed.any():
            values = branches.objectives(terms, nu)[allowed]
            self.best[allowed] = np.where(values < self.value[allowed], len(self.points), self.best[allowed])
            self.value[allowed] = np.minimum(values, self.value[allowed])
        self._highest_t = np.maximum(self._highest_t, branches.highest_t(terms))
        if not branches.space.sample.additive:
            floor = branches.floor(nu[near])
            self._lowest[near] = np.minimum(self._lowest[near], floor)
            self._highest[near] = np.maximum(self._highest[near], floor)
        self.points.append(point)
        self.violations.append(terms.violation)

    def floors(self) -> Array:
        """With additive moments nu* is linear in t, so the ends of t's range bound it. Otherwise the scan does."""
        branches, sample = self._branches, self._branches.space.sample
        if sample.additive:
            shift, ratio, _ = sample.at(self.points[0]).resamples
            ends = (-branches.least - branches.tau, self._highest_t[:, None] + 0.1)
            floors = np.minimum(*(branches.floor((t + sample.root_n * shift) / ratio - t) for t in ends))
        else:
            with np.errstate(invalid="ignore"):
                floors = self._lowest - (0.1 if len(sample.box.free) <= 2 else 0.5) * (
                    self._highest - self._lowest
                )
        return np.where(np.isfinite(self.value), floors, np.inf)


class Infimum:
    """The search for one A*. ``points`` lie in the search set; the first is the index's minimiser."""

    def __init__(self, branches: Branches, points: Array, solvers: SolverChoice) -> None:
        self.branches, self.space = branches, branches.space
        self.problem = Problem(branches.name, branches.model, solvers, WARM)
        self.log = SolveLog()
        self._extent = np.maximum(np.ptp(points, axis=0), self.space.step)
        pool = Pool(branches)
        for point in points:
            pool.add(point)
        if self.space.box.free:
            self._reach_every_branch(pool)
        self._read(pool)
        if len(self.space.box.free) > 2 and not self.space.affine:
            # A scan cannot fill so many dimensions. Other draws' solutions are the starts that are worth having.
            for draw in range(min(PILOT_DRAWS, self.space.sample.units.draws)):
                pool.add(self.search(draw, self.log).point)
            self._read(pool)

    def all_draws(self, workers: Workers) -> Array:
        """A* for every draw. The solves join ``log``."""
        runs = chunks(self.space.sample.units.draws, DRAWS_PER_TASK)
        found = workers.map(partial(_values, self), runs, self.branches.name)
        for _, log in found:
            self.log.absorb(log)
        return np.concatenate([values for values, _ in found])

    def search(self, draw: int, log: SolveLog) -> Attained:
        """One draw's infimum. It depends on no other draw's search."""
        first = int(self._value[:, draw].argmin())
        best = [Attained(float(self._value[first, draw]), first, self._points[self._best[first, draw]])]
        floors = self._floors[:, draw]
        for branch in np.argsort(floors, kind="stable").tolist() if self.space.box.free else ():
            if floors[branch] >= best[0].value - TOLERANCE:
                break
            self._descend(draw, branch, self._points[self._best[branch, draw]], best, log)
        return best[0]

    def solve_of(self, draw: int, branch: int | None) -> tuple[int, Solve | None, Attained]:
        """The solve behind a draw's value, or the best one of another branch."""
        attained = self.search(draw, SolveLog())
        if branch is None or branch == attained.branch:
            if attained.solve:
                return attained.branch, attained.solve, attained
            branch, point = attained.branch, attained.point
        else:
            point = self._points[self._best[branch, draw]]
        here = self._trial(draw, branch, point, [attained], None)
        return branch, self._step(draw, branch, SolveLog(), here, np.inf), attained

    def _read(self, pool: Pool) -> None:
        self._points, self._value, self._best = np.array(pool.points), pool.value.copy(), pool.best.copy()
        self._floors = pool.floors()

    def _reach_every_branch(self, pool: Pool) -> None:
        """Look for a point that allows each branch that the pool lacks, by solving with the sample as the resample."""
        for branch in range(len(self.space.sample.names)):
            for attempt in range(1 if self.space.affine else 3):
                violations = np.array([each[branch] for each in pool.violations])
                if violations.min() == 0 or attempt >= len(violations):
                    break
                start = pool.points[
                    np.argsort(violations, kind="stable")[min(attempt**3, len(violations) - 1)]
                ]
                end = self._descend(None, branch, start, [Attained(np.inf, branch, start)], self.log)
                if end.terms.violation[branch] == 0:
                    pool.add(end.at.point)

    def _descend(
        self, draw: int | None, branch: int, point: Array, best: list[Attained], log: SolveLog
    ) -> _Trial:
        def done(before: _Trial, found: Solve, after: _Trial) -> bool:
            moved = np.abs(after.terms.allowance - before.terms.allowance)
            if (
                draw is not None
                and found.objective > best[0].value + RENEWAL + moved.max() / 4
                and not self.space.reason
            ):
                return True  # renewing the standard deviations will not close the gap to another branch
            if self.space.reason or abs(after.merit - found.objective) > RENEWAL:
                return False
            if not self.branches.same_pieces(found.params, after.terms, after.nu, branch, after.objective):
                return False
            at_floor = after.objective <= self.branches.floor(after.nu)[branch] + TOLERANCE
            return bool(moved[branch] < 0.02 or (at_floor and self.space.sample.additive))

        return descend(
            self._trial(draw, branch, point, best, None),
            partial(self._step, draw, branch, log),
            lambda found: self._trial(draw, branch, found.point, best, found),
            done,
            self._extent,
            0.25 if self.space.reason else np.inf,
            TOLERANCE,
            3 * ROUNDS if self.space.reason else ROUNDS,
        )

    def _trial(
        self, draw: int | None, branch: int, point: Array, best: list[Attained], found: Solve | None
    ) -> _Trial:
        """Score a point for one branch, and keep it in ``best`` if any branch allowed there beats the best so far."""
        at = self.space.sample.at(point)
        if at.degenerate:
            nothing = np.full(len(at.t), np.inf)
            return _Trial(Terms(at, nothing, nothing, nothing), nothing, np.inf, np.inf)
        terms = self.branches.terms(at)
        nu = np.zeros(len(at.t)) if draw is None else at.root_n * at.resampled_mean(draw) - at.t
        objectives = self.branches.objectives(terms, nu[:, None])[:, 0]
        allowed = np.where(terms.violation == 0, objectives, np.inf)
        winner = branch if allowed[branch] <= allowed.min() else int(allowed.argmin())
        if allowed[winner] < best[0].value:
            best[0] = Attained(float(allowed[winner]), winner, point, found if winner == branch else None)
        violation = terms.violation[branch]
        merit = objectives[branch] + (EXCESS_PRICE * violation + 2 * RENEWAL if violation else 0.0)
        return _Trial(terms, nu, objectives[branch], merit)

    def _step(
        self, draw: int | None, branch: int, log: SolveLog, here: _Trial, radius: float
    ) -> Solve | None:
        params, start = self.branches.params(here.terms, here.nu, branch, here.objective)
        params |= self.space.params(
            here.at, radius * self._extent if np.isfinite(radius) else None, draw, resample=True
        )
        start |= {"theta": here.at.point, "excess": here.terms.violation[branch]}
        where = (
            f"{'the sample' if draw is None else f'draw {draw}'}, branch {self.space.sample.names[branch]!r}"
        )
        attained = np.inf if here.terms.violation[branch] else start["largest"] + 0.05
        return solve(self.problem, self.space, log, params, start, where, attained)


def _values(infimum: Infimum, draws: range) -> tuple[Array, SolveLog]:
    log = SolveLog()
    return np.array([infimum.search(draw, log).value for draw in draws]), log
