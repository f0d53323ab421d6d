"""The search for the misspecification index, (5.2) of Andrews and Kwon (2022)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from optmi.errors import InputError, SolverError
from optmi.formulations import index as formulation
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.local import Stencil
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.search.descent import Solve, descend, solve
from optmi.inequalities.search.scalars import Scalars
from optmi.inequalities.search.space import Space, apart
from optmi.inequalities.search.starts import Starts, find_starts
from optmi.inputs.checks import Array
from optmi.resampling.parallel import Workers
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

AGREEMENT = 1e-3  # in standard errors
NEAR = 15.0  # standard errors: no test accepts a point near a minimum this much worse than the least
RETRACES = 5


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
        return (self.agreeing > 1 and self.complete) or self.space.affine or not self.space.box.free


def find_index(
    sample: Sample,
    around: Callable[[Array], Sample],
    constraints: Scalars | None,
    solvers: SolverChoice,
    workers: Workers,
) -> Index:
    """One LP for affine moments, and otherwise a solve from each of many starts.

    ``around`` traces the moments again around a point. The index's ``space`` holds the trace that was used.
    """
    starts = find_starts(sample)
    best = starts.points[0]
    for attempt in range(RETRACES):
        if sample.cancels(best):
            sample = around(best)
        elif attempt:
            break
        index = _solve_from(Space.around(sample, constraints, best), starts, solvers, workers)
        best = index.point
    return index


def _solve_from(space: Space, starts: Starts, solvers: SolverChoice, workers: Workers) -> Index:
    problem = Problem("index", partial(formulation.index, space), solvers)
    points = [space.origin] if space.affine else [space.origin, *starts.points[1:]]
    found = workers.map(partial(_from_start, space, problem), list(enumerate(points)), "index")
    ends = sorted((end for end, _, _ in found if end and np.isfinite(end.value)), key=lambda end: end.value)
    if not ends:
        raise next((error for _, _, error in found if error), None) or InputError(
            "No theta was found that meets the constraints inside the parameters' ranges. Check their signs: "
            "each must be at least zero."
        )
    agreeing = [end for end in ends if end.value <= ends[0].value + AGREEMENT / space.root_n]
    # Valleys were left out. That matters if the worst of those taken were still separate and nearly as deep.
    last = [] if starts.complete or space.affine else starts.valleys[-len(starts.valleys) // 4 :].tolist()
    deep = [
        end.point for at in last if (end := found[at][0]) and end.value < ends[0].value + NEAR / space.root_n
    ]
    return Index(
        space,
        problem,
        ends,
        sum((log for _, log, _ in found), SolveLog()),
        len(points),
        sum(not _stranded(space.sample, end.point, starts.highest) for end in agreeing),
        len(apart(deep, space.unit / 4)) < 2,
    )


def _stranded(sample: Sample, point: Array, highest: Array) -> bool:
    """Whether the worst moment is flat here though it is better elsewhere. Any solver stops at such a point."""
    mean, least = sample.at(point).mean, AGREEMENT / sample.root_n
    worst = int(mean.argmin())
    if not highest[worst] > mean[worst] + least:
        return False
    nearby = sample.means(Stencil(sample.box, point, sample.box.width / 1000).points)[:, worst]
    return bool((np.abs(nearby - mean[worst]) < 1e-3 * least).all()) and sample.exact


@dataclass(frozen=True, eq=False)
class _Trial:
    at: Snapshot
    value: float
    merit: float


def _from_start(
    space: Space, problem: Problem, item: tuple[int, Array]
) -> tuple[Local | None, SolveLog, SolverError | None]:
    """A start from which every solver fails is recorded and does not stop the others."""
    (number, point), log, box = item, SolveLog(), space.box
    best: list[Local] = []

    def trial(point: Array, found: Solve | None = None) -> _Trial:
        at, shortfall = space.sample.at(point), space.shortfall(point)
        value = -float(at.mean.min())
        if not shortfall and (not best or value < best[0].value + (1e-12 if found else 0)):
            best[:] = [Local(value, point, found)]
        return _Trial(at, value, value + 100 * shortfall)

    def step(here: _Trial, radius: float) -> Solve | None:
        reach = radius * box.width if space.reason else None
        width = space.step if reach is None else np.clip(reach / 8, space.step / 30, space.unit / 4)
        start = {"theta": here.at.point, "violation": min(here.value, 1e6)}
        found = solve(problem, space, log, space.params(here.at, reach, step=width), start, f"start {number}")
        if found and best and best[0].solve is None:
            best[0] = Local(best[0].value, best[0].point, found)
        return found

    try:
        here = trial(point)
        if not space.reason:
            found = step(here, np.inf)
            if found:
                trial(found.point, found)
        else:
            for radius in (0.25, 1e-2, 1e-4):  # a wide difference can see no way down where a narrow one does
                here = descend(
                    here,
                    step,
                    lambda s: trial(s.point, s),
                    lambda *_: False,
                    box.width,
                    radius,
                    (1e-10, 1e-10),
                    60,
                )
    except SolverError as error:
        if not log.failures.size:
            raise  # the solver named cannot take the problem
        return None, log, error
    return (best[0] if best else None), log, None
