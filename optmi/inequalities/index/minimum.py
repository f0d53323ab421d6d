"""The search for the misspecification index, (5.2) of Andrews and Kwon (2022)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.formulations import index as formulation
from optmi.inequalities.index.starts import Starts
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.space.descent import Solve, Unsolved, descend, solve
from optmi.inequalities.space.scalars import Scalars
from optmi.inequalities.space.space import Space, apart
from optmi.inputs.checks import Array
from optmi.resampling.draws import generator
from optmi.resampling.parallel import Workers
from optmi.search.evolution import Effort, evolve, population
from optmi.search.frame import FAR
from optmi.search.stencil import Stencil
from optmi.solvers.choice import Solver, SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

# In standard errors:
AGREEMENT = 1e-3  # two starts that end this close have found one minimum
NEAR = 15.0  # no test accepts a point near a minimum this much worse than the least
TIE = 1e-9  # only rounding tells closer ends apart

ROUNDING = 1e-12  # of a standardised mean: a solve may end that much above its start
MOST_FRAMES = 5  # each reaches far past the last
SEPARATE = 0.25  # local units, beyond which two minima are not one
SHORTFALL_PRICE = 100.0  # of a broken constraint: far more than any fit gains
AT_KINKS = Solver("slsqp")  # what ``auto`` means for moments with kinks, which stall Ipopt
FLAT_OVER, FLAT = 10, 1e-3  # a moment is flat if that many steps move it by this share of an agreement

EVOLVED_PARAMETERS = 6  # with more, evolution is too slow to compete, and runs only where solves fail
EVOLUTIONS = 3.0, 12.0, 48.0  # standard errors: about how far from the best start each one begins
SCATTER = -1, 0.5  # around that, in powers of ten
GENERATIONS, PATIENCE = 200, 20  # a generation is one call of the means, so many are affordable

# For moments that do not trace. A wide difference can see no way down where a narrow one does.
RADII, LOCAL_SOLVES, LEAST_GAIN = (0.25, 1e-2, 1e-4), 60, 1e-10
PER_REACH, PER_STEP = 8, 30  # a difference is that part of a solve's reach, and at least this part of a step


@dataclass(frozen=True, eq=False)
class Local:
    """Where one start ended."""

    value: float
    point: Array
    solve: Solve | None


@dataclass(frozen=True, eq=False)
class Index:
    """The least value found, with every start's end in rising order, and the solve that found it.

    ``complete`` is false if the scan showed more separate minima than were searched.
    """

    space: Space
    problem: Problem
    ends: list[Local]
    log: SolveLog
    starts: int
    agreeing: int
    complete: bool

    @property
    def value(self) -> float:
        return self.ends[0].value

    @property
    def point(self) -> Array:
        return self.ends[0].point

    @property
    def points(self) -> Array:
        return np.array([end.point for end in self.ends])

    @property
    def confirmed(self) -> bool:
        if not self.space.box.free:
            return True
        if self.space.blurred(self.point):
            return False
        solved_exactly = self.space.affine and self.ends[0].solve is not None
        return solved_exactly or (self.agreeing > 1 and self.complete)


def find_index(
    sample: Sample,
    around: Callable[[Array], Sample],
    starts: Starts,
    constraints: Scalars | None,
    solvers: SolverChoice,
    workers: Workers,
) -> Index:
    """One LP for affine moments, and otherwise a solve from each of many starts.

    The frame and the trace suit only the neighbourhood of their origin. If the best point lies outside it, the search
    is made again from there. ``around`` traces the moments around a point; the index's ``space`` holds that trace.
    """
    best, log = starts.points[0], SolveLog()
    earlier: list[Local] = []
    for _ in range(MOST_FRAMES):
        sample = around(best) if sample.cancels(best) else sample
        index = _solve_from(Space.around(sample, constraints, best), starts, earlier, solvers, workers)
        log, earlier, best = log + index.log, index.ends, index.point
        near = (np.abs(index.space.frame.local(best)) < FAR).all()
        if near and (not sample.cancels(best) or sample.cancels(index.space.origin)):
            break
    return replace(index, log=log)


def _solve_from(
    space: Space, starts: Starts, earlier: list[Local], solvers: SolverChoice, workers: Workers
) -> Index:
    kinked = space.sample.exact and not space.sample.smooth
    problem = Problem("index", partial(formulation.index, space), solvers, AT_KINKS if kinked else None)
    points = [space.origin] if space.affine else [space.origin, *starts.points[1:]]
    workers = workers.within(space.origin)
    found = workers.map(partial(_from_start, space, problem), list(enumerate(points)), "index", _restored)
    log = sum((log for _, log, _ in found), SolveLog())
    ends = [end for end, _, _ in found if end]
    failed = all(failure for _, _, failure in found)
    if space.box.free and (failed or (space.rough and len(space.box.free) <= EVOLVED_PARAMETERS)):
        evolved = workers.map(partial(_evolved, space, problem), range(len(EVOLUTIONS)), "index", _restored)
        log = sum((log for _, log, _ in evolved), log)
        ends += [end for end, _, _ in evolved if end]
    if not ends:
        raise _no_point(space)
    least = min(end.value for end in (*ends, *earlier))
    agreeing = [end for end in ends if end.value <= least + AGREEMENT / space.root_n]
    # Valleys were left out. That matters if the worst of those taken were still separate and nearly as deep.
    last = [] if starts.complete or space.affine else starts.valleys[-len(starts.valleys) // 4 :].tolist()
    deep = [end.point for at in last if (end := found[at][0]) and end.value < least + NEAR / space.root_n]
    return Index(
        space,
        problem,
        sorted([*ends, *(replace(end, solve=None) for end in earlier)], key=lambda end: _rank(end, space)),
        log,
        len(ends),
        sum(not _stranded(space, end.point, starts.highest) for end in agreeing),
        len(apart(space.frame, deep, SEPARATE)) < 2,
    )


def _rank(end: Local, space: Space) -> float:
    """Among ends that only rounding tells apart, one that a solve attains goes first."""
    return end.value - (TIE / space.root_n if end.solve else 0.0)


def _no_point(space: Space) -> InputError:
    if space.constraints is None:
        return InputError(
            "No theta was found at which every moment is finite. Narrow the parameters' ranges."
        )
    return InputError(
        "No theta was found that meets the constraints inside the parameters' ranges. Check their signs: "
        "each must be at least zero."
    )


def _stranded(space: Space, point: Array, highest: Array) -> bool:
    """Whether the worst moment is flat here though it is better elsewhere. Any solver stops at such a point."""
    sample, least = space.sample, AGREEMENT / space.root_n
    mean = sample.at(point).mean
    worst = int(mean.argmin())
    if not sample.exact or not highest[worst] > mean[worst] + least:
        return False
    nearby = sample.means(Stencil(space.frame, point, FLAT_OVER * space.step).points)[:, worst]
    return bool((np.abs(nearby - mean[worst]) < FLAT * least).all())


def _evolved(space: Space, problem: Problem, number: int) -> tuple[Local | None, SolveLog, bool]:
    """A search with no derivative, which gets past kinks and jumps, and then a solve from where it ends."""

    def worst(points: Array, _: Array) -> Array:
        values = np.nan_to_num(-space.sample.means(points).min(axis=1), nan=np.inf)
        return values + SHORTFALL_PRICE * np.array([space.shortfall(point) for point in points])

    random = generator(space.sample.units.resampler.seed, "index", number)
    shape = 2 * population(len(space.origin)), len(space.origin)
    distances = EVOLUTIONS[number] / space.root_n * 10 ** random.uniform(*SCATTER, (shape[0], 1))
    points = space.frame.move(space.origin, distances * random.standard_normal(shape))
    effort = Effort(GENERATIONS, PATIENCE, AGREEMENT / space.root_n / 10)
    best = evolve(worst, space.frame, points, effort, random)[0]
    return _from_start(space, problem, (f"evolution {number}", best))


@dataclass(frozen=True, eq=False)
class _Trial:
    at: Snapshot
    value: float
    merit: float


def _restored(plain: list[Any]) -> tuple[Local | None, SolveLog, bool]:
    """A start's outcome, from a checkpoint's plain values."""
    end, log, failed = plain
    return end and Local(end[0], end[1], end[2] and Solve(*end[2])), log, failed


def _from_start(
    space: Space, problem: Problem, item: tuple[int | str, Array]
) -> tuple[Local | None, SolveLog, bool]:
    """The best point seen on the way down from a start, and whether the solvers failed."""
    (number, point), log = item, SolveLog()
    extent = np.minimum(space.frame.span, FAR)
    best: list[Local] = []

    def trial(point: Array, found: Solve | None = None) -> _Trial:
        at, shortfall = space.sample.look(point), space.shortfall(point)
        if at is None:
            return replace(first, merit=np.inf)
        value = -float(at.mean.min())
        if not shortfall and (not best or value < best[0].value + (ROUNDING if found else 0)):
            best[:] = [Local(value, point, found)]
        return _Trial(at, value, value + SHORTFALL_PRICE * shortfall)

    def step(here: _Trial, radius: float) -> Solve | None:
        reach = radius * extent if space.reason else None
        width = space.step if reach is None else np.clip(reach / PER_REACH, space.step / PER_STEP, RADII[0])
        params, start = space.params(here.at, reach, step=width), {"violation": here.value}
        found = solve(problem, space, log, params, here.at.point, start, f"start {number}")
        if found and best and best[0].solve is None:
            best[0] = Local(best[0].value, best[0].point, found)
        return found

    def score(found: Solve) -> _Trial:
        return trial(found.point, found)

    if space.sample.look(point) is None:
        return None, log, False
    here = first = trial(point)
    try:
        if not space.reason and (found := step(here, np.inf)):
            score(found)
        for radius in RADII if space.reason else ():
            limits = radius, (LEAST_GAIN, LEAST_GAIN), LOCAL_SOLVES
            here = descend(here, step, score, lambda *_: False, space.frame, extent, *limits)
    except Unsolved:
        return next(iter(best), None), log, True
    return next(iter(best), None), log, False
