"""One draw's search for A*: solves through the formulation, each scored by the exact definition.

Where a resample's variance nearly vanishes the definition jumps, and solvers fail. Evolution then takes over.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.space.descent import LOCAL_RADIUS, Solve, Unsolved, descend, solve
from optmi.inequalities.space.space import WARM
from optmi.inequalities.spur.branches import Branches, Terms
from optmi.inputs.checks import Array
from optmi.resampling.draws import generator
from optmi.search.evolution import Effort, each_of, evolve, population
from optmi.solvers.choice import Solver
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem
from optmi.solvers.protocol import Curvature

# In standard errors:
TOLERANCE = 1e-4  # a smaller gain is not worth a solve
RENEWAL = 4e-3  # a model this close to the exact score needs no renewal
GAIN = 0.01  # a descent goes on while it may yet lower the draw's best value by this
WORSE_THAN_START = 0.05  # a solve that ends so far above its start has failed, whatever its status

FEEDBACK = 0.1  # of a move in the allowances: about the most by which renewing their tangents gains
# For each standard error by which a point misses a branch. It is above what that gains, and a higher one turns down
# the long steps along a curved edge.
MERIT_PRICE = 2.0
ROUNDS, LOCAL_ROUNDS = 12, 36  # solves of one branch; a model that holds only nearby takes short steps
KEPT_CELLS = 1 << 21  # numbers, in the terms that a worker keeps for its starts
FALLBACK = Effort(generations=40, patience=8, tolerance=RENEWAL / 2)
SCATTER = -2, -0.5  # an evolution begins from a hundredth to a third of the set's size away, in powers of ten


class Care(NamedTuple):
    """How closely to descend.

    Attributes:
        solver: What ``auto`` tries first.
        curvature: What it expects of the problem, which sets the length of its first steps.
        least_gain: What a solve must promise once a step has disappointed.
    """

    solver: Solver
    curvature: float
    least_gain: float


CLOSE = Care(WARM, 1.0, RENEWAL)
ROUGH = Care(Solver("sqp", ftol=GAIN / 10, feasibility=1e-7), 0.1, GAIN)
"""For a draw whose many descents make up for one that stops a little early."""


@dataclass(frozen=True, eq=False)
class Attained:
    """One draw's value, with the branch and the point that attain it, and whether solvers failed on the way."""

    value: float
    branch: int
    point: Array
    unsolved: bool = False

    @classmethod
    def restored(cls, plain: list[Any]) -> "Attained":
        return cls(*plain)


class Glance(NamedTuple):
    """About the least that a descent could reach, or -inf if its first solve says too little; and where it goes on."""

    least: float
    point: Array


@dataclass(frozen=True, eq=False)
class Landscape:
    """What all draws share. ``extent`` is the search set's size, in local units."""

    branches: Branches
    problem: Problem
    extent: Array
    care: Care

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "terms_of_start"}

    def terms(self, point: Array) -> Terms:
        """No branch is allowed where a moment has no value, or fails for certain."""
        space = self.branches.space
        at = space.sample.look(point)
        if at is None or at.impossible:
            k = len(space.sample.names)
            never = np.full(k, np.inf)
            return Terms(at or space.sample.at(space.origin), never, never, never, partial(np.zeros, (k, k)))
        return self.branches.terms(at)

    @cached_property
    def terms_of_start(self) -> Callable[[bytes], Terms]:
        """Many draws start from the same few points of the pool."""
        sample = self.branches.space.sample
        cells = len(sample.names) * (sample.units.draws + (0 if sample.additive else sample.units.count))
        return lru_cache(max(KEPT_CELLS // cells, 1))(lambda key: self.terms(np.frombuffer(key)))


@dataclass(frozen=True, eq=False)
class _Trial:
    terms: Terms
    nu: Array
    objective: float
    merit: float

    @property
    def at(self) -> Snapshot:
        return self.terms.at


class DrawSearch:
    """A ``draw`` of None makes the resample the sample itself. ``floors`` are what each branch cannot go below.

    Attributes:
        best: The least value at any point scored.
        last: The last solve of each branch that has had one.
    """

    def __init__(
        self, landscape: Landscape, draw: int | None, best: Attained, floors: Array, log: SolveLog
    ) -> None:
        self._landscape, self._draw, self._floors, self._log = landscape, draw, floors, log
        self.best, self.last = best, dict[int, Solve]()
        self._branches, self._space = landscape.branches, landscape.branches.space

    def descend(self, branch: int, start: Array) -> Terms:
        """Solve one branch, and say where that ended. It may raise Unsolved."""
        local = bool(self._space.reason)  # the model then holds only nearby
        return descend(
            self._start(branch, start),
            partial(self._step, branch),
            lambda found: self._trial(branch, self._landscape.terms(found.point)),
            partial(self._done, branch),
            self._space.frame,
            self._landscape.extent,
            LOCAL_RADIUS if local else np.inf,
            (TOLERANCE, self._landscape.care.least_gain),
            LOCAL_ROUNDS if local else ROUNDS,
            RENEWAL / self._space.root_n,
        ).terms

    def solve_once(self, branch: int, start: Array) -> Solve | None:
        return self._step(branch, self._start(branch, start), np.inf)

    def glance(self, branch: int, start: Array) -> Glance:
        """The first solve of a descent."""
        here = self._start(branch, start)
        try:
            found = self._step(branch, here, np.inf)
        except Unsolved:
            found = None
        if found is None or found.breaks_rows:
            return Glance(-np.inf, start)
        there = self._trial(branch, self._landscape.terms(found.point))
        least = _once_renewed(here.terms, found, there.terms)
        return Glance(least, found.point if there.merit < here.merit else start)

    def evolve(self, starts: Array) -> None:
        """Lower ``best`` with no derivative, from around it and around some starts."""
        self._evolve(self._value, np.vstack([self.best.point, starts]))

    def evolve_to_allow(self, branch: int, start: Array) -> Terms:
        """Seek, with no derivative, a point that allows a branch."""
        terms = self._landscape.terms
        return terms(self._evolve(lambda point, _: terms(point).violation[branch], start[None]))

    def _evolve(self, loss: Callable[[Array, float], float], centres: Array) -> Array:
        frame, dim, count = self._space.frame, centres.shape[1], population(centres.shape[1])
        random = generator(self._space.sample.units.resampler.seed, "evolution", self._draw or 0)
        sizes = self._landscape.extent * 10 ** random.uniform(*SCATTER, (count, 1))
        steps = sizes * random.standard_normal((count, dim))
        points = np.vstack([centres, frame.move(random.choice(centres, count), steps)])
        return evolve(each_of(loss), frame, points, FALLBACK, random)[0]

    def _value(self, point: Array, ceiling: float) -> float:
        """The definition at one theta, or inf if a glance shows that it is not below ``ceiling``."""
        branches, at = self._branches, self._space.sample.look(point)
        if at is None or -at.t.min() > branches.least + branches.tau:
            return np.inf
        nu = self._nu(at)
        return np.inf if branches.floor(nu).min() > ceiling else self._score(branches.terms(at), nu, 0)[1]

    def _nu(self, at: Snapshot) -> Array:
        return np.zeros(len(at.t)) if self._draw is None else at.root_n * at.resampled_mean(self._draw) - at.t

    def _score(self, terms: Terms, nu: Array, branch: int) -> tuple[float, float]:
        """One branch's objective, and the least over the branches allowed here, which may become ``best``."""
        objectives = self._branches.objectives(terms.levels, nu[:, None])[:, 0]
        allowed = np.where(terms.violation == 0, objectives, np.inf)
        winner = branch if allowed[branch] <= allowed.min() else int(allowed.argmin())
        if allowed[winner] < self.best.value:
            self.best = Attained(float(allowed[winner]), winner, terms.at.point)
        return objectives[branch], allowed[winner]

    def _start(self, branch: int, point: Array) -> _Trial:
        return self._trial(branch, self._landscape.terms_of_start(point.tobytes()))

    def _trial(self, branch: int, terms: Terms) -> _Trial:
        violation = terms.violation[branch]
        if np.isinf(violation):
            return _Trial(terms, terms.violation, np.inf, np.inf)
        nu = self._nu(terms.at)
        objective = self._score(terms, nu, branch)[0]
        # It is always enough to call for a renewal.
        penalty = MERIT_PRICE * violation + 2 * RENEWAL if violation else 0.0
        return _Trial(terms, nu, objective, objective + penalty)

    def _step(self, branch: int, here: _Trial, radius: float) -> Solve | None:
        space, draw = self._space, self._draw
        params, start = self._branches.params(here.terms, here.nu, branch, here.objective)
        reach = radius * self._landscape.extent if np.isfinite(radius) else None
        params |= space.params(here.at, reach, draw, resample=True)
        start["excess"] = here.terms.violation[branch]
        where = f"{'the sample' if draw is None else f'draw {draw}'}, branch {space.sample.names[branch]!r}"
        attained = np.inf if here.terms.violation[branch] else start["largest"] + WORSE_THAN_START
        problem, curvature = self._landscape.problem, Curvature(self._landscape.care.curvature)
        found = solve(problem, space, self._log, params, here.at.point, start, where, attained, curvature)
        if found:
            self.last[branch] = found
        return found

    def _done(self, branch: int, before: _Trial, found: Solve, after: _Trial) -> bool:
        """Whether renewing what the solve held fixed would gain nothing that matters."""
        if self._space.reason:
            return False
        if self._draw is None:  # any point that allows the branch will do
            return not after.terms.violation[branch] or abs(after.merit - found.objective) <= RENEWAL
        if self._floors[branch] > self.best.value - GAIN:
            return True
        settled = _once_renewed(before.terms, found, after.terms) > self.best.value - GAIN
        return settled and self._branches.same_pieces(
            found.params, after.terms, after.nu, branch, after.objective
        )


def _once_renewed(before: Terms, found: Solve, after: Terms) -> float:
    """About the least that a solve's objective becomes when its tangents are taken at its end."""
    return float(found.objective - FEEDBACK * np.abs(after.allowance - before.allowance).max())
