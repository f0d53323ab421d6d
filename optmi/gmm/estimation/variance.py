"""The units' influence and the three textbook variances, for the sample or a batch of resamples.

A step solves G' W g = 0. Counting unit i a little more often moves its estimate by minus

    H^-1 [G' W u_i + G_i' a - G' W dS_i a] / n,      a = W g,   H = G' W G + sum_j a_j Hessian_j,

where u_i is the unit's centred moment and dS_i the change in S = W^-1. Lee's (4.12) to (4.14) are the variance
of this, with dS_i taken at a fixed first-step estimate and as zero in the first step. "mr" keeps both.
Where units are linked, dS_i holds the products of the pairs that belong to unit i: see ``dependence.independent``.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from optmi.gmm.dependence.independent import Covariance, Linked
from optmi.gmm.estimation.steps import Path, Step, Steps
from optmi.gmm.geometry import Mask, Metric, exceeds, on_bounds
from optmi.gmm.minimisation.quadratic import FLAT
from optmi.gmm.sample.absorbed import AbsorbedMoments
from optmi.gmm.sample.base import Batch, Expansions, Slopes, apply
from optmi.gmm.sample.linear import LinearMoments
from optmi.gmm.unit_sums import Columns
from optmi.inputs.checks import Array

COV_TYPES = {
    "adjusted": "misspecification-robust and adjusted for the sample's size",
    "mr": "misspecification-robust",
    "hall-inoue": "Hall-Inoue",
    "conventional": "conventional",
}

Parts = list[tuple[Array, Columns]]


class Variance(NamedTuple):
    """Each draw's covariance and the directions that it does not identify, in the metric's coordinates."""

    cov: Array
    lost: Array
    repaired: bool  # whether a covariance was not positive definite, as a two-way one can be


def variance(
    batch: Batch, path: Path, steps: Steps, cov_type: str, metric: Metric, two_stage: bool
) -> Variance:
    """The textbook variances. ``two_stage`` says that the first weight is that of 2SLS, which is estimated too."""
    last = Condition(batch, path.steps[-1], metric, conventional=cov_type == "conventional")
    if cov_type != "conventional":
        found = batch.covariance(Influence(last, path, steps, two_stage).parts(complete=cov_type == "mr"))
    elif steps == 1:  # the two forms of (4.11)
        found = batch.covariance(batch.centred(last.left, last.values, last.at.mean))
    else:
        found = Covariance(last.frame.directions @ last.frame.directions.mT)
    return Variance(found.matrix / batch.size[:, None, None], last.frame.lost, found.repaired)


class Condition:
    """A step's first-order condition. ``left`` is H^-1 G' W, ``right`` is H^-1, and ``pull`` is a = W g.

    ``hessian`` is H along the ``axes``, in which G' W G is the identity. ``at`` may replace the moments' own expansion.
    """

    def __init__(
        self,
        batch: Batch,
        step: Step,
        metric: Metric,
        held: Mask | None = None,
        conventional: bool = False,
        at: Expansions | None = None,
    ) -> None:
        self.batch, self.step, self.metric = batch, step, metric
        self.at = at or batch.expansions(step.points)
        self.frame = frame = batch.frame(self.at.jacobian, step.root, metric, held)
        self.pull = self.at.pull(step.root, frame)
        self.axes, inverse = metric.axes @ frame.directions, frame.directions
        self.hessian = identity = np.eye(len(metric.axes))
        if self.at.curvature is not None and not conventional:
            self.hessian = hessian = self.at.hessian(self.pull, self.axes)
            hessian[~exceeds(hessian, np.full(len(hessian), FLAT))] = identity  # only on a bound
            inverse = np.asarray(np.linalg.solve(hessian, inverse.mT), dtype=float).mT
        self.left, self.right = inverse @ frame.image.mT @ step.root, inverse @ self.axes.mT

    @cached_property
    def values(self) -> Columns:
        return self.batch.moments.values(self.step.points)

    @cached_property
    def slopes(self) -> Slopes:
        return self.batch.moments.slopes(self.step.points)

    @property
    def pull_on_weight(self) -> Array:
        """a, or zero in a draw that took the sample's weight, which does not move with the draw's units."""
        return self.pull * ~self.step.replaced[:, None]

    def parts(self, values: Columns, left: Array, right: Array) -> Parts:
        """``left`` times u_i plus ``right`` times G_i' a, where ``values`` may already have dS_i a subtracted."""
        pulled = self.slopes.pulled(self.pull)
        # Away from the bounds G' W g = 0, so u_i needs no centring.
        if not on_bounds(self.batch.moments.box, self.step.points).any():
            return [(left, values), (right, pulled)]
        return [*self.batch.centred(left, values, self.at.mean), (right, pulled)]


class Influence:
    """The units' influence on the ``last`` step's estimate, through every step.

    Attributes:
        first: The step whose estimate the last weight is taken at. With one step or an iteration, that is the last.
            Otherwise ``at`` may replace its expansion.
    """

    def __init__(
        self, last: Condition, path: Path, steps: Steps, two_stage: bool, at: Expansions | None = None
    ) -> None:
        self.last, self.first, self.steps, self.two_stage = last, last, steps, two_stage
        if steps == 2:
            held = on_bounds(last.batch.moments.box, path.steps[0].points)
            self.first = Condition(last.batch, path.steps[0], last.metric, held, at=at)

    @cached_property
    def change(self) -> "WeightChange":
        return WeightChange(self.first, self.last.pull_on_weight)

    def parts(self, complete: bool = True) -> Parts:
        """Unless ``complete``, it leaves out what moves a weight through an earlier step, as Lee's formulas do."""
        first, last = self.first, self.last
        if self.steps == 1:
            return self.first_step(last.left, last.right, complete)
        found = self.efficient_step(last.left, last.right)
        if not complete:
            return found
        found += self.change.through_effects(last.left)
        feedback = last.left @ self.change.slope @ last.metric.axes
        if self.steps == 2:
            return found + [(feedback @ a, each) for a, each in self.first_step(first.left, first.right)]
        loop = np.linalg.inv(np.eye(feedback.shape[1]) - feedback)  # the estimate feeds its own weight
        return [(loop @ matrix, each) for matrix, each in found]

    def first_step(self, left: Array, right: Array, complete: bool = True) -> Parts:
        """Each unit's part in the first step's condition. For 2SLS, dS_i is z_i z_i'."""
        values, moments = self.first.values, self.first.batch.moments
        if self.two_stage and complete:
            assert isinstance(moments, LinearMoments)
            values = values.minus(moments.second_moments_times(self.first.pull_on_weight))
        return self.first.parts(values, left, right)

    def efficient_step(self, left: Array, right: Array) -> Parts:
        """The same for the last step, at a fixed earlier estimate."""
        values = self.last.values.minus(self.first.values.times(self.change.factor))
        return self.last.parts(values, left, right) + self.change.rest(left)


class WeightChange:
    """How S a changes, where S is the sum over pairs of u_i u_j' at the estimate ``before``.

    With u_i = g_i - n_i centre, and with L as in ``dependence.independent``,

        dS_i a = u_i (L along)_i + (L u)_i along_i - u_i (tilt' a) - tilt along_i.

    Attributes:
        along: Each unit's u_i' a.
        tilt: The sum over pairs of n_i u_j, through which S moves with the centre. It is zero where S is not
            centred, and for independent units of one size.
        factor: All that multiplies u_i. For independent units, the first two terms are one.
    """

    def __init__(self, before: Condition, pull: Array) -> None:
        self._before, self._batch = before, before.batch
        (self._dependence, center), moments = self._batch.scheme, self._batch.moments
        self._pull, self._sizes = moments.inflation * pull, moments.units.sizes
        self._centre = (before.at.mean if center else np.zeros(pull.shape)) + self._batch.shift
        self.along = before.values.dot(self._pull) - np.outer(
            np.vecdot(self._centre, self._pull), self._sizes
        )
        linked = isinstance(self._dependence, Linked)
        self.factor = self._dependence.own(self.along) if isinstance(self._dependence, Linked) else self.along
        self._tilted, self.tilt = center and (linked or bool(np.ptp(self._sizes))), np.zeros(pull.shape)
        if self._tilted:
            paired = self._paired(self._sizes)
            self.tilt = before.values.total(paired) - self._centre * (paired @ self._sizes)[:, None]
            self.factor = self.factor - np.vecdot(self.tilt, self._pull)[:, None]

    def rest(self, left: Array) -> Parts:
        """Minus ``left`` times dS_i a, but for g_i times ``factor``, which joins the unit's own moments."""
        found = [(apply(left, self._centre)[:, :, None], Columns(self._sizes[None], self.factor))]
        if self._tilted:
            found.append(
                (apply(left, self.tilt)[:, :, None], Columns(np.ones((1, len(self._sizes))), self.along))
            )
        if isinstance(self._dependence, Linked):
            found.append((-left, Columns(self._dependence.own(self.centred), self.along)))
        return found

    def through_effects(self, left: Array) -> Parts:
        """Minus ``left`` times the change that comes through absorbed effects. With a = 0 there is none."""
        batch, moments, (_, rows, columns) = self._batch, self._batch.moments, left.shape
        if not isinstance(moments, AbsorbedMoments) or not moments.moves_with_draws or rows == columns:
            return []
        point, paired = self._before.step.points[0], self._paired(self.centred[0])
        return [(np.eye(rows)[None], moments.through_effects(batch, point, self._pull[0], left[0], paired))]

    @cached_property
    def slope(self) -> Array:
        """The Jacobian of S a in the earlier estimate: the sum over pairs of U_i (u_j' a) + u_i a' U_j."""
        batch, before, pull, centre = self._batch, self._before, self._pull, self._centre
        slopes, jacobian = before.slopes, before.at.jacobian
        pulled, first = slopes.pulled(pull), slopes.total(self._paired(self.along))
        if batch.moments.rank_one and not isinstance(self._dependence, Linked):  # g_i a' G_i is (g_i' a) G_i
            second = first + jacobian * np.vecdot(centre, pull)[:, None, None]
        else:
            second = self._dependence.cross(before.values, pulled, batch.shares)
        return (
            first
            - jacobian * np.vecdot(self.tilt, pull)[:, None, None]
            + second
            - centre[:, :, None] * pulled.total(self._paired(self._sizes))[:, None, :]
            - self.tilt[:, :, None] * apply(jacobian.mT, pull)[:, None, :]
        )

    @cached_property
    def centred(self) -> Array:
        return self._before.values.dense() - self._centre[:, :, None] * self._sizes

    def _paired(self, values: Array) -> Array:
        return self._dependence.paired(values, self._batch.shares)
