"""The misspecification index, (5.2) of Andrews and Kwon (2022), and the thetas that fit nearly as well."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from optmi.errors import InputError
from optmi.formulations import index as formulation
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.scalars import Scalars
from optmi.inequalities.space import Program, Space
from optmi.inequalities.starts import Starts
from optmi.inputs.checks import Array
from optmi.resampling.parallel import Workers
from optmi.search import sampling
from optmi.search.frame import FAR
from optmi.search.minimise import Archive, Effort, Goal, Objective, Search, minimise
from optmi.search.step import Steps
from optmi.search.trust_region import COARSE, FINE, Local, TrustRegion
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog

# In standard errors:
AGREEMENT = 1e-3  # two searches that end this close have found one minimum
NEAR = 15.0  # no test accepts a point near a minimum that is this much worse than the least

ROUNDS = 3  # of searches, and the most frames
EVOLVED = 4  # one search in so many goes on by evolution where its steps fail
INDEX = "index"


@dataclass(frozen=True, eq=False)
class Index:
    """The least value found, and the space in which it was.

    Attributes:
        minima: Where the searches ended, from the best on, if that is ``NEAR`` the least.
        starts: The number of searches.
        complete: False if the scan showed more such minima than were searched.
    """

    space: Space
    value: float
    minima: Array
    log: SolveLog
    starts: int
    confirmed: bool
    complete: bool

    @property
    def point(self) -> Array:
        return self.minima[0]


class Outline(NamedTuple):
    """Some minima of the index and the ends of a set around them, with a trust region of that set's size."""

    points: Array
    region: TrustRegion
    log: SolveLog


class LargestViolation(Objective):
    """Root n times the index's objective. The searches take the ``starts`` in turn, and then points near them."""

    label, agreement = INDEX, AGREEMENT

    def __init__(self, space: Space, starts: Array, solvers: SolverChoice) -> None:
        self.space, self._starts, self.frame, self.seed = space, starts, space.frame, space.seed
        self.extent = np.minimum(space.frame.span, 1.0)
        self.region = space.region(self.extent, Steps(INDEX, solvers))
        self._program = Program(INDEX, partial(formulation.index, space), space, solvers)

    def value(self, goal: Goal, point: Array) -> float:
        means = self.space.sample.means(point[None])
        return float(np.nan_to_num(-self.space.root_n * means.min(), nan=np.inf, posinf=np.inf))

    def violation(self, point: Array, log: SolveLog) -> float:
        return self.space.root_n * self.space.shortfall(point)

    def scale(self, goal: Goal, archive: Archive) -> float:
        return 1.0

    def start(self, goal: Goal, number: int, random: np.random.Generator) -> Array:
        if number < len(self._starts):
            return self._starts[number]
        first = self._starts[:1]
        return sampling.mutations(self.frame, first, first, self.extent, random)[0]

    def descend(self, search: Search, start: Array) -> bool:
        search.score(start)
        start = self._program.improved(start, lambda at: ({}, {"violation": -at.mean.min()}), search.log)
        found = self.region.descend(self.model, start, FINE, search.log)
        search.score(found.point)
        return self.space.at_rest(found) or search.number % EVOLVED > 0

    def neighbours(self, search: Search, start: Array) -> bool:
        return self.space.sample.smooth

    def model(self, point: Array) -> Local | None:
        lines = self.space.lines(point)
        return lines and Local(point, -lines.t, lines.limits)


def find_index(
    sample_around: Callable[[Array], Sample],
    sample: Sample,
    starts: Starts,
    constraints: Scalars | None,
    solvers: SolverChoice,
    workers: Workers,
) -> Index:
    """Search from every start. Affine moments make the problem convex, and need only one.

    A frame and a trace suit only the neighbourhood of their origin. If the best point lies outside it, the search is
    made again from there.
    """
    best, log = starts.points[0], SolveLog()
    for _ in range(ROUNDS):
        sample = sample_around(best) if sample.cancels(best) else sample
        space = Space.around(sample, constraints, best)
        points = np.array([best, *starts.points[1:]])
        effort = Effort(1, ROUNDS, 1) if space.affine else Effort(len(points), ROUNDS)
        archive = Archive(LargestViolation(space, points, solvers), [INDEX])
        minimise(archive, effort, workers.within(best)) if best.size else archive.score(points)
        log.absorb(archive.log)
        if not archive.best:
            raise _no_point(constraints)
        best = archive.best[INDEX]
        near = (np.abs(space.frame.local(best)) < FAR).all()
        if near and (not sample.cancels(best) or sample.cancels(space.origin)):
            break
    least, reached = archive.values[INDEX], archive.reached.get(INDEX, [])
    ends = [point for value, point in sorted(reached, key=lambda end: end[0]) if value < least + NEAR]
    minima = sampling.distinct(space.frame, np.array([best, *ends]), 1 / space.root_n)
    # Valleys were left out. That matters if many of those taken were separate and nearly as deep.
    complete = not len(starts.untried) or 2 * len(sampling.distinct(space.frame, minima, 1.0)) < len(points)
    agreed = archive.confirmed(INDEX, effort.confirmations) and not _stranded(space, best, starts.highest)
    confirmed = not best.size or (agreed and complete and not space.blurred(best))
    return Index(space, least / space.root_n, minima, log, len(reached), confirmed, complete)


def outline(space: Space, minima: Array, least_t: float, steps: Steps) -> Outline:
    """Descend to the ends, along each axis, of the set of thetas at which no t is below ``least_t``."""
    frame, log, error = space.frame, SolveLog(), 1 / space.root_n
    minima = minima[space.root_n * space.sample.means(minima).min(axis=1) >= least_t]
    region = space.region(np.minimum(frame.span, 1.0), steps)

    def end(direction: Array) -> Array:
        def model(point: Array) -> Local | None:
            lines, row = space.lines(point), np.append(direction @ frame.local(point), direction)
            return lines and Local(point, row[None] / error, lines.above(least_t))

        start = minima[(frame.local(minima) @ direction).argmin()]
        found = region.descend(model, start, COARSE, log)
        return start if found.violation > COARSE else found.point

    points = np.array(
        [*minima, *(end(sign * axis) for axis in np.eye(len(frame.origin)) for sign in (1, -1))]
    )
    # A part that runs on far from the data says nothing of the size of the rest.
    extent = np.clip(np.ptp(frame.local(points), axis=0), np.minimum(error, frame.span), FAR / 3)
    return Outline(points, space.region(extent, steps), log)


def _stranded(space: Space, point: Array, highest: Array) -> bool:
    """Whether the worst moment is flat here though it is better elsewhere. Any solver stops at such a point."""
    lines = space.lines(point) if space.sample.smooth and point.size else None
    if lines is None:
        return False
    worst = int(lines.t[:, 0].argmin())
    flat = np.abs(lines.t[worst, 1:]).max() < AGREEMENT**2 * space.root_n
    return bool(flat and space.root_n * highest[worst] > lines.t[worst, 0] + AGREEMENT)


def _no_point(constraints: Scalars | None) -> InputError:
    if constraints is None:
        return InputError(
            "No theta was found at which every moment is finite. Narrow the parameters' ranges."
        )
    return InputError(
        "No theta was found that meets the constraints inside the parameters' ranges. Check their signs: "
        "each must be at least zero."
    )
