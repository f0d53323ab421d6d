"""A* of (5.14) or (4.25) for every draw.

1. A pool of points in the search set is scored exactly, for all draws and branches at once. It supplies starts.
2. Each branch has a floor. A draw solves its branches in the order of their floors, until one passes the best value.
   A branch starts from the pool's best point. If the set is far from convex, such as a ring or two pieces, it also
   starts from the best point of each other region.
3. Every solution is scored by the exact definition, so each value is one that some theta attains.
4. Where a resample's variance nearly vanishes, the definition jumps and solvers fail. Such a draw is finished by
   evolution on the exact definition.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from optmi.formulations.moment_model import EXCESS_PRICE
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.search.branches import Branches, Terms
from optmi.inequalities.search.descent import Solve, descend, solve
from optmi.inequalities.search.pool import Pool
from optmi.inequalities.search.space import FAR, WARM
from optmi.inputs.checks import Array
from optmi.resampling.draws import chunks, generator
from optmi.resampling.parallel import Workers
from optmi.search.evolution import Effort, evolve
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem, SolveFailed

TOLERANCE = 1e-4  # in standard errors, like the next
RENEWAL = 4e-3  # a solve whose exact score is this close needs no renewal
ROUNDS = 12
PILOT_DRAWS = 40
DRAWS_PER_TASK = 25
KEPT_CELLS = 1 << 20
FALLBACK = Effort(generations=60, patience=12, tolerance=RENEWAL / 4)


@dataclass(frozen=True, eq=False)
class Attained:
    """One draw's value, with the branch and the point that attain it, and the solve behind it if there was one.

    ``unsolved`` says that the solvers failed on some branch of the draw.
    """

    value: float
    branch: int
    point: Array
    solve: Solve | None = None
    unsolved: bool = False


@dataclass(frozen=True, eq=False)
class _Trial:
    terms: Terms
    nu: Array
    objective: float
    merit: float

    @property
    def at(self) -> Snapshot:
        return self.terms.at


class Infimum:
    """The search for one A*. ``points`` lie in the search set; the first is the index's minimiser.

    Attributes:
        unsolved: After ``all_draws``, the number of draws on which the solvers failed.
        lowest: After ``all_draws``, A* with each such draw at its floor.
    """

    def __init__(self, branches: Branches, points: Array, solvers: SolverChoice, workers: Workers) -> None:
        self.branches, self.space = branches, branches.space
        self.problem = Problem(branches.name, branches.model, solvers, WARM)
        self.log = SolveLog()
        self._extent = np.clip(np.ptp(self.space.frame.local(points), axis=0), self.space.step, FAR)
        pool = Pool(branches, points, self._extent)
        if self.space.box.free:
            self._reach_every_branch(pool, workers)
        self._read(pool)
        if len(self.space.box.free) > 2 and not self.space.affine:
            # A scan cannot fill many dimensions. Other draws' solutions are the starts that are worth having.
            runs = chunks(min(PILOT_DRAWS, self.space.sample.units.draws), 5)
            for attained in self._map(partial(_attained, self), runs, workers):
                pool.add(attained.point)
            self._read(pool)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_terms_of_start"}

    def all_draws(self, workers: Workers) -> Array:
        """A* for every draw. The solves join ``log``."""
        runs = chunks(self.space.sample.units.draws, DRAWS_PER_TASK)
        found = self._map(partial(_attained, self), runs, workers)
        values, unsolved = np.array([each.value for each in found]), [each.unsolved for each in found]
        self.unsolved = sum(unsolved)
        self.lowest: Array = np.where(unsolved, np.minimum(values, self._floors.min(axis=0)), values)
        return values

    def search(self, draw: int, log: SolveLog) -> Attained:
        """One draw's infimum. It depends on no other draw's search."""
        values = self._value[:, :, draw].min(axis=0)
        first = int(values.argmin())
        starts = self._starts(draw, first)
        best = [Attained(float(values[first]), first, starts[0])]
        floors, failed = self._floors[:, draw], []
        for branch in np.argsort(floors, kind="stable").tolist() if self.space.box.free else ():
            if floors[branch] >= best[0].value - TOLERANCE:
                break
            for start in starts if branch == first else self._starts(draw, branch):
                try:
                    if floors[branch] < best[0].value - TOLERANCE:
                        self._descend(draw, branch, start, best, log)
                except SolveFailed:
                    failed.append(start)
        if failed:
            self._evolve(draw, np.array(failed), best)
        return replace(best[0], unsolved=bool(failed))

    def solve_of(self, draw: int, branch: int | None) -> tuple[int, Solve | None, Attained]:
        """The solve behind a draw's value, or the best one of another branch. It may raise SolveFailed."""
        attained = self.search(draw, SolveLog())
        if branch is None or branch == attained.branch:
            if attained.solve:
                return attained.branch, attained.solve, attained
            branch, point = attained.branch, attained.point
        else:
            point = self._starts(draw, branch)[0]
        here = self._trial(draw, branch, point, [attained], None)
        return branch, self._step(draw, branch, SolveLog(), here, np.inf), attained

    def _starts(self, draw: int, branch: int) -> Array:
        """Each region's best point, the best first. A region that does not allow the branch has none."""
        values = self._value[:, branch, draw]
        if len(values) == 1:
            return self._points[self._best[:, branch, draw]]
        regions = np.argsort(values, kind="stable")[: max(int(np.isfinite(values).sum()), 1)]
        return self._points[self._best[regions, branch, draw]]

    def _map(
        self, job: Callable[[Any], tuple[list[Any], SolveLog]], items: Any, workers: Workers
    ) -> list[Any]:
        found = workers.map(job, items, self.branches.name)
        for _, log in found:
            self.log.absorb(log)
        return [each for part, _ in found for each in part]

    def _read(self, pool: Pool) -> None:
        self._points, self._value, self._best = np.array(pool.points), pool.value.copy(), pool.best.copy()
        self._floors = pool.floors()

    def _reach_every_branch(self, pool: Pool, workers: Workers) -> None:
        """Look for a point that allows each branch that the pool lacks, by solving with the sample as the resample."""
        for rank in (0,) if self.space.affine else (0, 1, 8):
            violations = np.array(pool.violations)
            nearest = np.argsort(violations, axis=0, kind="stable")[min(rank, len(violations) - 1)]
            lacking = [(int(j), pool.points[nearest[j]]) for j in np.flatnonzero(violations.min(axis=0) > 0)]
            for point in self._map(self._reach, lacking, workers):
                pool.add(point)

    def _reach(self, item: tuple[int, Array]) -> tuple[list[Array], SolveLog]:
        (branch, start), log = item, SolveLog()
        best = [Attained(np.inf, branch, start)]
        try:
            end = self._descend(None, branch, start, best, log)
        except SolveFailed:
            return self._reach_by_evolution(branch, start), log
        return [end.at.point] * bool(end.terms.violation[branch] == 0), log

    def _reach_by_evolution(self, branch: int, start: Array) -> list[Array]:
        def violations(points: Array, _: Array) -> Array:
            return np.array([self._terms(point).violation[branch] for point in points])

        random = generator(self.space.sample.units.resampler.seed, "branches", branch)
        point, least = evolve(
            violations, self.space.frame, self._scatter(start[None], random), FALLBACK, random
        )
        return [point] if least == 0 else []

    def _evolve(self, draw: int, starts: Array, best: list[Attained]) -> None:
        """Lower ``best`` with no derivative, from around it and around the starts that the solvers failed from."""

        def values(points: Array, _: Array) -> Array:
            return np.array([self._value_at(draw, point, best) for point in points])

        random = generator(self.space.sample.units.resampler.seed, "evolution", draw)
        evolve(
            values,
            self.space.frame,
            self._scatter(np.vstack([best[0].point, starts]), random),
            FALLBACK,
            random,
        )

    def _scatter(self, centres: Array, random: np.random.Generator) -> Array:
        """These points, and others near them at distances from a hundredth of the set's size to a third."""
        count = 6 + 6 * centres.shape[1]
        steps = (
            self._extent
            * 10 ** random.uniform(-2, -0.5, (count, 1))
            * random.standard_normal((count, len(self._extent)))
        )
        return np.vstack(
            [centres, self.space.frame.move(centres[random.integers(len(centres), size=count)], steps)]
        )

    def _value_at(self, draw: int, point: Array, best: list[Attained]) -> float:
        """The definition at one theta: the least over the branches that it allows."""
        here = [Attained(np.inf, 0, point)]
        self._keep(self._terms(point), draw, 0, here, None)
        best[0] = min(best[0], here[0], key=lambda each: each.value)
        return here[0].value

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
            self.space.frame,
            self._extent,
            0.25 if self.space.reason else np.inf,
            (TOLERANCE, RENEWAL),
            3 * ROUNDS if self.space.reason else ROUNDS,
        )

    def _trial(
        self, draw: int | None, branch: int, point: Array, best: list[Attained], found: Solve | None
    ) -> _Trial:
        """Score a point for one branch."""
        terms = self._terms(point) if found else self._terms_of_start(point.tobytes())
        nu, objective = self._keep(terms, draw, branch, best, found)
        violation = terms.violation[branch]
        merit = objective + (EXCESS_PRICE * violation + 2 * RENEWAL if violation else 0.0)
        return _Trial(terms, nu, objective, merit)

    def _keep(
        self, terms: Terms, draw: int | None, branch: int, best: list[Attained], found: Solve | None
    ) -> tuple[Array, float]:
        """nu* and one branch's objective. The point goes in ``best`` if any branch allowed there beats it."""
        at = terms.at
        if np.isinf(terms.violation[branch]):
            return terms.violation, np.inf
        nu = np.zeros(len(at.t)) if draw is None else at.root_n * at.resampled_mean(draw) - at.t
        objectives = self.branches.objectives(terms, nu[:, None])[:, 0]
        allowed = np.where(terms.violation == 0, objectives, np.inf)
        winner = int(allowed.argmin())
        winner = branch if allowed[branch] <= allowed[winner] else winner
        if allowed[winner] < best[0].value:
            best[0] = Attained(float(allowed[winner]), winner, at.point, found if winner == branch else None)
        return nu, objectives[branch]

    def _terms(self, point: Array) -> Terms:
        """No branch is allowed where a moment has no value, or fails for certain."""
        sample = self.space.sample
        at = sample.look(point)
        if at is None or at.impossible:
            return Terms(at or sample.at(self.space.origin), *np.full((3, len(sample.names)), np.inf))
        return self.branches.terms(at)

    @cached_property
    def _terms_of_start(self) -> Callable[[bytes], Terms]:
        """Many draws start from the same few points of the pool."""
        sample = self.space.sample
        cells = len(sample.names) * (sample.units.draws + (0 if sample.additive else sample.units.count))
        return lru_cache(max(KEPT_CELLS // cells, 1))(lambda key: self._terms(np.frombuffer(key)))

    def _step(
        self, draw: int | None, branch: int, log: SolveLog, here: _Trial, radius: float
    ) -> Solve | None:
        params, start = self.branches.params(here.terms, here.nu, branch, here.objective)
        params |= self.space.params(
            here.at, radius * self._extent if np.isfinite(radius) else None, draw, resample=True
        )
        start["excess"] = here.terms.violation[branch]
        where = (
            f"{'the sample' if draw is None else f'draw {draw}'}, branch {self.space.sample.names[branch]!r}"
        )
        attained = np.inf if here.terms.violation[branch] else start["largest"] + 0.05
        return solve(self.problem, self.space, log, params, here.at.point, start, where, attained)


def _attained(infimum: Infimum, draws: range) -> tuple[list[Attained], SolveLog]:
    """Without the solves behind them, which are large."""
    log = SolveLog()
    return [replace(infimum.search(draw, log), solve=None) for draw in draws], log
