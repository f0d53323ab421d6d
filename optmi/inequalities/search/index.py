"""The search for the misspecification index, (5.2) of Andrews and Kwon (2022)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from formulations import index as formulation
from optmi.errors import InputError, SolverError
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.search.descent import Solve, descend, solve
from optmi.inequalities.search.scalars import Scalars
from optmi.inequalities.search.space import Space
from optmi.inputs.checks import Array
from optmi.resampling.parallel import Workers
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.solvers.problem import Problem

AGREEMENT = 1e-3  # in standard errors


@dataclass(frozen=True, eq=False)
class Local:
    """Where one start ended."""

    value: float
    point: Array
    solve: Solve | None


@dataclass(frozen=True, eq=False)
class Index:
    """The least value found, with every start's end in rising order, and the solve that found it."""

    space: Space
    problem: Problem
    ends: list[Local]
    log: SolveLog
    starts: int
    agreeing: int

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
        return self.agreeing > 1 or self.space.affine or not self.space.box.free


def find_index(sample: Sample, constraints: Scalars | None, solvers: SolverChoice, workers: Workers) -> Index:
    """One LP for affine moments. Otherwise scan the box, and solve from its best points and from others far apart."""
    space, starts = _starts(sample, constraints)
    problem = Problem("index", partial(formulation.index, space), solvers)
    ends, log, error = [], SolveLog(), None
    job = partial(_from_start, space, problem)
    for end, part, failed in workers.map(job, list(enumerate(starts)), "index"):
        log.absorb(part)
        error = failed or error
        ends += [end] if end and np.isfinite(end.value) else []
    if not ends:
        raise error or InputError(
            "No theta was found that meets the constraints inside the parameters' ranges. Check their signs: "
            "each must be at least zero."
        )
    ends.sort(key=lambda end: end.value)
    agreeing = sum(end.value <= ends[0].value + AGREEMENT / sample.root_n for end in ends)
    return Index(space, problem, ends, log, len(starts), agreeing)


def scan_points(sample: Sample) -> Array:
    """Points over the whole box, and ever closer to zero in case the box is far wider than the parameters."""
    box, d = sample.box, len(sample.box.free)
    count = (
        min(256 * d, 2048) if sample.structure in ("affine", "additive", "separable") else min(128 * d, 512)
    )
    points, zero = box.spread(max(count, 1)), box.clip(np.zeros(d))
    return np.concatenate(
        [points, *(zero + (points[1 : 16 * d] - zero) * 10.0**-power for power in range(1, 7))]
    )


def _starts(sample: Sample, constraints: Scalars | None) -> tuple[Space, Array]:
    box, points = sample.box, scan_points(sample)
    if constraints:
        with np.errstate(invalid="ignore"):
            met = np.array([(constraints(point) >= 0).all() for point in points])
        points = points[met] if met.any() else points
    means = sample.means(points)
    for point in points[np.isnan(means).any(axis=1)][:3]:
        sample.at(point)  # an error that names the moment, unless it is only constant there
    values = np.nan_to_num(-means.min(axis=1), nan=np.inf, posinf=np.inf)
    order = np.argsort(values, kind="stable")
    space = Space.around(sample, constraints, points[order[0]])
    if space.affine or not box.free:
        return space, points[order[:1]]
    # The best two, then the best of each neighbourhood: a valley whose scanned point is poor still gets a start.
    d = len(box.free)
    chosen, apart = list(order[:2]), 0.04 if d == 1 else 0.15 if d == 2 else 0.3
    for at in order[2:]:
        if len(chosen) == 8 + min(2 * d, 24) or not np.isfinite(values[at]):
            break
        if (np.abs(points[chosen] - points[at]) / box.width).max(axis=1).min() > apart:
            chosen.append(at)
    return space, points[chosen]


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
                    here, step, lambda s: trial(s.point, s), lambda *_: False, box.width, radius, 1e-10, 60
                )
    except SolverError as error:
        if not log.failures.size:
            raise  # the solver named cannot take the problem
        return None, log, error
    return (best[0] if best else None), log, None
