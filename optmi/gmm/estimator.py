"""One-step, two-step and iterated GMM, (4.2) to (4.4), in the sample and in a batch of resamples, (5.1) to (5.3)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from optmi.gmm import newton, search, weights
from optmi.gmm.columns import gram
from optmi.gmm.criterion import NAME, Criterion
from optmi.gmm.geometry import Mask, Metric
from optmi.gmm.linear import LinearMoments
from optmi.gmm.moments import Sample
from optmi.gmm.numerical import NumericalMoments
from optmi.gmm.search import Minima
from optmi.gmm.weights import Weight
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.solvers.log import SolveLog

Steps = Literal[1, 2, "iterate"]

MAX_STEPS = 500
SETTLED = 1e-7  # the change in the iterated estimate, in standard errors, at which it has converged
ROUNDING = 1e-5  # a change this small that no longer shrinks is rounding error


class Step(NamedTuple):
    """One step's estimate in each of a batch of samples, with the start and the weight that gave it.

    A draw that is ``unsolved``, in this step or an earlier one, has no minimum. Its point only holds its place.
    """

    points: Array
    starts: Array
    root: Array
    constant: Mask
    replaced: Mask
    unsolved: Mask

    def take(self, draws: Rows) -> "Step":
        return Step._make(part[draws] for part in self)

    def updated(self, draws: Rows, other: "Step") -> "Step":
        parts: list[Any] = [np.copy(part) for part in self]
        for part, new in zip(parts, other):
            part[draws] = new
        return Step(*parts)


class Path(NamedTuple):
    """Every step in order, and whether each draw's iteration came to rest."""

    steps: list[Step]
    settled: Mask


class Stepper(Protocol):
    @property
    def metric(self) -> Metric: ...

    def step(self, sample: Sample, number: int, previous: Step | None, draws: Rows) -> Step:
        """Weigh the moments at the previous step's estimate, and minimise."""


def estimate(sample: Sample, steps: Steps, stepper: Stepper, history: bool = True) -> Path:
    """Take the steps. Without ``history``, an iteration keeps its last step only."""
    moving, change = np.arange(len(sample)), np.full(len(sample), np.inf)
    path = [stepper.step(sample, 1, None, moving)]
    if steps != 1:
        path.append(stepper.step(sample, 2, path[0], moving))
    for number in range(3, MAX_STEPS + 1 if steps == "iterate" else 0):
        previous = path[-1].take(moving)
        step = stepper.step(sample.take(moving), number, previous, moving)
        path[len(path) if history else -1 :] = [path[-1].updated(moving, step)]
        before, change = change, stepper.metric.distance(step.points - previous.points)
        going = (change > SETTLED) & ~((before <= change) & (change <= ROUNDING))
        moving, change = moving[going], change[going]
        if not len(moving):
            break
    settled = np.ones(len(sample), dtype=bool)
    settled[moving] = steps != "iterate"
    return Path(path, settled)


@dataclass(eq=False)
class InSample:
    """The steps in the sample itself. It keeps what the resamples then start from.

    Attributes:
        first: The root of the first step's weight, or None for 2SLS's.
        starts: The user's start values, then the further ones.
    """

    criterion: Criterion
    first: Array | None
    starts: Sequence[Array]
    log: SolveLog = field(default_factory=SolveLog)
    minima: list[Minima] = field(default_factory=list)
    roots: list[Array] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._searched: Array | None = None

    @property
    def metric(self) -> Metric:
        return self.minima[-1].metric

    def step(self, sample: Sample, number: int, previous: Step | None, draws: Rows) -> Step:
        moments = sample.moments
        if previous is not None:
            root = weights.efficient(sample, previous.points[0])
        else:
            root = np.eye(len(moments.names)) if self.first is None else self.first
        known = self.minima[-1].points if self.minima else []
        minima = self._minimise(sample, root, [*known, *(self.starts if number <= 2 else ())], number)
        point = minima.points[0]
        # An iteration follows the minima that it knows, and searches widely again where it comes to rest.
        resting = number > 2 and minima.metric.distance(point - known[0]) < 1e-3
        searched = self._searched is not None and minima.metric.distance(point - self._searched) < 0.1
        if resting and not searched and not moments.affine:
            minima = self._minimise(sample, root, [*minima.points, *self.starts], number)
            self._searched = point
        if isinstance(moments, NumericalMoments):
            moments.require_smooth(minima.points[0])
        self.minima.append(minima)
        self.roots.append(root)
        return Step(
            minima.points[0][None], minima.searches[0].start[None], *Weight.regular(root), np.zeros(1, bool)
        )

    def _minimise(self, sample: Sample, root: Array, starts: list[Array], number: int) -> Minima:
        starts = starts[:1] if sample.moments.affine else starts  # the criterion is then convex
        return search.minimise(self.criterion, sample.mean(0), root, starts, self.log, f"step {number}")


@dataclass(frozen=True, eq=False)
class InResamples:
    """The steps in a batch of resamples. Every search starts from the sample's own minima.

    Attributes:
        recentred: Whether the moments hold at the final estimate, so that every step starts there.
        offset: The number of the batch's first draw.
    """

    original: InSample
    recentred: bool
    offset: int
    log: SolveLog

    @property
    def metric(self) -> Metric:
        return self.original.metric

    def step(self, sample: Sample, number: int, previous: Step | None, draws: Rows) -> Step:
        criterion, box = self.original.criterion, sample.moments.box
        at = number - 1 if number <= 2 else -1
        minima, weight = self.original.minima[at], self._weight(sample, previous, self.original.roots[at])
        metric, others = minima.metric, minima.points[1:]
        starts = np.tile(minima.points[0], (len(sample), 1))
        if previous is not None and number > 2:
            starts, others = previous.points.copy(), minima.points if others else []
        elif self.recentred:
            metric, others = self.metric, minima.points if others else []
            starts[:] = self.original.minima[-1].points[0]
        points, left = starts.copy(), np.arange(len(sample))
        if criterion.own == "closed-form" and not criterion.external:
            points = newton.closed_form(sample, weight.root, starts, self.metric)
            left = np.flatnonzero(((points < box.lower) | (points > box.upper)).any(axis=1))
            self.log.record(NAME, criterion.own, len(sample) - len(left))
        unsolved = np.zeros(len(sample), dtype=bool) if previous is None else previous.unsolved.copy()
        for b in left[~unsolved[left]].tolist():
            where = f"step {number} of draw {self.offset + draws[b]}"
            tried = [starts[b].copy(), *others]
            if previous is not None and number == 2 and len(self.original.minima[0].points) > 1:
                tried.append(previous.points[b])  # its first step may have ended in another basin
            found = search.minimise_draw(
                criterion, sample.mean(b), weight.root[b], tried, metric, self.log, where
            )
            if found is None:
                points[b], unsolved[b] = starts[b], True
            else:
                points[b], starts[b] = found.point, found.start
        return Step(points, starts, *weight, unsolved)

    def _weight(self, sample: Sample, previous: Step | None, reference: Array) -> Weight:
        moments = sample.moments
        if previous is not None:
            whiten = np.broadcast_to(reference, (len(sample), *reference.shape))
            parts = sample.centred(whiten, moments.values(previous.points), sample.means(previous.points))
            return weights.resampled(gram(parts, sample.shares), reference, moments, previous.constant)
        if self.original.first is None:
            assert isinstance(moments, LinearMoments)
            return weights.resampled(moments.second_moments(sample.shares), reference, moments)
        return Weight.regular(reference, len(sample))
