"""One-step, two-step and iterated GMM: (4.2) to (4.4) in the sample, and (5.1) to (5.3) in a batch of resamples.

Changes in the estimate are in standard errors.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np

from optmi.gmm.estimation import weights
from optmi.gmm.estimation.weights import Weight
from optmi.gmm.geometry import Mask, Metric
from optmi.gmm.minimisation.criterion import NAME, Criterion
from optmi.gmm.minimisation.lockstep import lockstep
from optmi.gmm.minimisation.multistart import Minima, minimise, minimise_draw
from optmi.gmm.minimisation.newton import closed_form
from optmi.gmm.minimisation.objective import Objective
from optmi.gmm.sample.base import Batch
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.solvers.log import SolveLog

Steps = Literal[1, 2, "iterate"]

MAX_STEPS = 500
SETTLED = 1e-7  # the change at which an iteration has converged
ROUNDING = 1e-5  # a change this small that no longer shrinks is rounding error
RESTING = 1e-3  # after a change this small the weight is all but final, so a wide search is worth its cost
SEARCHED = 0.1  # a wide search this near would only be repeated


class Step(NamedTuple):
    """One step's estimate in each draw of a batch, with the start and the ``Weight`` that gave it.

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

    def objectives(self, batch: Batch) -> Array:
        """n times the last step's criterion at its minimum, which after an efficient step is the J statistic."""
        last = self.steps[-1]
        return batch.size * ((last.root @ batch.means(last.points)[:, :, None]) ** 2).sum(axis=(1, 2))


def take_steps(
    batch: Batch, steps: Steps, stepper: "InSample | InResamples", first: Step, history: bool = True
) -> Path:
    """From the ``first`` step on, weigh the moments at each step's estimate, and minimise again.

    Without ``history``, an iteration keeps only its first and last steps.
    """
    moving, path = np.arange(len(batch)), [first]
    if steps != 1:
        path.append(stepper.step(batch, 2, path[0], moving))
    if steps != "iterate":
        return Path(path, np.ones(len(batch), dtype=bool))
    change = np.full(len(batch), np.inf)
    for number in range(3, MAX_STEPS + 1):
        previous = path[-1].take(moving)
        step = stepper.step(batch.take(moving), number, previous, moving)
        latest = path[-1] if history else path.pop()
        path.append(latest.updated(moving, step))
        before, change = change, stepper.metric.distance(step.points - previous.points)
        going = (change > SETTLED) & ~((before <= change) & (change <= ROUNDING))
        moving, change = moving[going], change[going]
        if not len(moving):
            break
    return Path(path, ~np.isin(np.arange(len(batch)), moving))


@dataclass(eq=False)
class InSample:
    """The steps in the sample itself. It keeps each one's ``minima`` and ``roots``, which the resamples start from.

    Attributes:
        first_root: The root of the first step's weight, or None for 2SLS's.
        starts: The user's start values, then the further ones.
    """

    criterion: Criterion
    first_root: Array | None
    starts: list[Array]
    log: SolveLog = field(default_factory=SolveLog)
    minima: list[Minima] = field(default_factory=list)
    roots: list[Array] = field(default_factory=list)
    _searched: Array | None = None  # where an iteration last searched widely

    @property
    def metric(self) -> Metric:
        return self.minima[-1].metric

    def step(self, batch: Batch, number: int, previous: Step | None, draws: Rows) -> Step:
        moments = batch.moments
        if previous is not None:
            root = weights.efficient(batch, previous.points[0])
        else:
            root = np.eye(len(moments.names)) if self.first_root is None else self.first_root
        objective = Objective(moments, batch.mean(0), root, f"step {number}")
        known = self.minima[-1].points if self.minima else []
        widely = number == 1 or (number == 2 and not self._has_root(batch))
        starts = known + self.starts if widely else known
        # A linear model's criterion is convex, so one start will do.
        minima = minimise(self.criterion, objective, starts[:1] if moments.affine else starts, self.log)
        if number > 2 and not moments.affine and self._rests_at_a_new_place(minima):
            self._searched = minima.points[0]
            minima = minimise(self.criterion, objective, minima.points + self.starts, self.log)
        best = minima.searches[0]
        moments.require_smooth(best.point)
        self.minima.append(minima)
        self.roots.append(root)
        return Step(best.point[None], best.start[None], *Weight.regular(root), np.zeros(1, dtype=bool))

    def _has_root(self, batch: Batch) -> bool:
        """Whether the moments vanish at the last estimate. No weight then has a lower minimum."""
        minima = self.minima[-1]
        mean = minima.metric.whitener @ batch.mean(0).value(minima.points[0])
        return bool(np.sqrt(minima.metric.rows) * np.linalg.norm(mean) < SETTLED)

    def _rests_at_a_new_place(self, minima: Minima) -> bool:
        """An iteration follows the minima that it knows, and searches widely again only where it comes to rest."""
        point, distance = minima.points[0], minima.metric.distance
        searched = self._searched is not None and distance(point - self._searched) < SEARCHED
        return bool(distance(point - self.minima[-1].points[0]) < RESTING and not searched)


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

    def step(self, batch: Batch, number: int, previous: Step | None, draws: Rows) -> Step:
        criterion, box = self.original.criterion, batch.moments.box
        at = number - 1 if number <= 2 else -1  # the sample's step that this one is like
        weight = self._weight(batch, previous, self.original.roots[at])
        starts, others, metric = self._starts(len(batch), self.original.minima[at], number, previous)
        unsolved = np.zeros(len(batch), dtype=bool) if previous is None else previous.unsolved.copy()
        points, to_search = starts.copy(), np.ones(len(batch), dtype=bool)
        # With several minima in the first step, a draw's may have ended in another basin.
        from_previous = number == 2 and len(self.original.minima[0].points) > 1
        if criterion.closed_form:
            points = closed_form(batch, weight.root, starts, self.metric)
            to_search[:] = ((points < box.lower) | (points > box.upper)).any(axis=1)
            self.log.record(NAME, criterion.own, int((~to_search).sum()))
        elif criterion.in_lockstep and not others and not from_previous:
            points, solved = lockstep(batch, weight.root, starts, metric)
            to_search = ~solved | unsolved
            self.log.record(NAME, criterion.own, int((~to_search).sum()))
        for b in np.flatnonzero(to_search & ~unsolved).tolist():
            where = f"step {number} of draw {self.offset + draws[b]}"
            objective = Objective(batch.moments, batch.mean(b), weight.root[b], where, metric)
            tried = [starts[b].copy(), *others]
            if previous is not None and from_previous:
                tried.append(previous.points[b])
            if found := minimise_draw(criterion, objective, tried, self.log):
                points[b], starts[b] = found.point, found.start
            else:
                points[b], unsolved[b] = starts[b], True
        return Step(points, starts, *weight, unsolved)

    def _starts(
        self, draws: int, minima: Minima, number: int, previous: Step | None
    ) -> tuple[Array, list[Array], Metric]:
        """Each draw's first start, the further ones that all share, and the metric that suits them."""
        rivals = minima.points if len(minima.points) > 1 else []
        if previous is not None and number > 2:
            return previous.points.copy(), rivals, minima.metric
        if self.recentred:
            return np.tile(self.original.minima[-1].points[0], (draws, 1)), rivals, self.metric
        return np.tile(minima.points[0], (draws, 1)), rivals[1:], minima.metric

    def _weight(self, batch: Batch, previous: Step | None, reference: Array) -> Weight:
        moments = batch.moments
        if previous is not None:
            spread = batch.variance(previous.points, reference)
            return weights.resampled(spread, reference, moments, previous.constant)
        if self.original.first_root is None:
            assert isinstance(moments, LinearMoments)
            return weights.resampled(moments.second_moments(batch.shares), reference, moments)
        return Weight.regular(reference, len(batch))
