"""The three variances, for the sample or a batch of resamples.

A step solves G' W g = 0. Counting unit i a little more often moves its estimate by minus

    H^-1 [G' W u_i + G_i' a - G' W dS_i a] / n,      a = W g,   H = G' W G + sum_j a_j Hessian_j,

where u_i is the unit's centred moment and dS_i the change in S = W^-1. Lee's (4.12) to (4.14) are the variance
of this, with dS_i taken at a fixed first-step estimate and as zero in the first step. "mr" keeps both.
"""

from functools import cached_property

import numpy as np

from optmi.gmm.estimation.steps import Path, Step, Steps
from optmi.gmm.geometry import Mask, Metric, exceeds, on_bounds
from optmi.gmm.minimisation.quadratic import FLAT
from optmi.gmm.sample.base import Batch, apply
from optmi.gmm.sample.linear import LinearMoments
from optmi.gmm.unit_sums import Columns, cross, gram
from optmi.inputs.checks import Array

COV_TYPES = {"mr": "misspecification-robust", "hall-inoue": "Hall-Inoue", "conventional": "conventional"}

Parts = list[tuple[Array, Columns]]


def variance(
    batch: Batch, path: Path, steps: Steps, cov_type: str, metric: Metric, two_stage: bool
) -> tuple[Array, Array]:
    """Each draw's covariance, and the directions that it does not identify, in the metric's coordinates.

    ``two_stage`` says that the first weight is that of 2SLS, which is estimated too.
    """
    last = _Condition(batch, path.steps[-1], metric, conventional=cov_type == "conventional")
    complete = cov_type == "mr"  # "hall-inoue" leaves out what moves a weight through an earlier step
    if cov_type == "conventional" and steps == 1:  # the two forms of (4.11)
        cov = gram(batch.centred(last.left, last.values, last.at.mean), batch.shares)
    elif cov_type == "conventional":
        cov = last.frame.directions @ last.frame.directions.mT
    elif steps == 1:
        cov = gram(_first_step(last, two_stage and complete), batch.shares)
    elif steps == 2:
        cov = gram(_second_step(last, path.steps[0], metric, two_stage, complete), batch.shares)
    else:
        cov = gram(_fixed_point(last, metric, complete), batch.shares)
    return cov / batch.size[:, None, None], last.frame.lost


class _Condition:
    """A step's first-order condition. ``left`` is H^-1 G' W, ``right`` is H^-1, and ``pull`` is a = W g."""

    def __init__(
        self, batch: Batch, step: Step, metric: Metric, held: Mask | None = None, conventional: bool = False
    ) -> None:
        self.batch, self.step, self.at = batch, step, batch.expansions(step.points)
        self.frame = frame = batch.frame(self.at.jacobian, step.root, metric, held)
        residual = apply(step.root, self.at.mean)
        # At an interior minimum this removes only rounding error, which a stiff weight would magnify.
        self.pull = apply(step.root.mT, residual - apply(frame.image, apply(frame.image.mT, residual)))
        axes, inverse = metric.axes @ frame.directions, frame.directions
        if self.at.hessians is not None and not conventional:
            curvature = np.einsum("bj,bjlm->blm", self.pull, self.at.hessians)
            hessian = np.eye(axes.shape[1]) + axes.mT @ curvature @ axes
            hessian[~exceeds(hessian, np.full(len(axes), FLAT))] = np.eye(axes.shape[1])  # only on a bound
            inverse = np.linalg.solve(hessian, inverse.mT).mT
        self.left, self.right = inverse @ frame.image.mT @ step.root, inverse @ axes.mT

    @cached_property
    def values(self) -> Columns:
        return self.batch.moments.values(self.step.points)

    @property
    def pull_on_weight(self) -> Array:
        """a, or zero in a draw that took the sample's weight, which does not move with the draw's units."""
        return self.pull * ~self.step.replaced[:, None]

    def parts(self, values: Columns) -> Parts:
        """H^-1 [G' W u_i + G_i' a], where ``values`` may already have dS_i a subtracted."""
        pulled = self.batch.moments.slopes(self.step.points).pulled(self.pull)
        # Away from the bounds G' W g = 0, so u_i needs no centring.
        if not on_bounds(self.batch.moments.box, self.step.points).any():
            return [(self.left, values), (self.right, pulled)]
        return [*self.batch.centred(self.left, values, self.at.mean), (self.right, pulled)]


def _first_step(condition: _Condition, two_stage: bool) -> Parts:
    """The units' influence on the first step's estimate. For 2SLS, dS_i is z_i z_i'."""
    values, moments = condition.values, condition.batch.moments
    if two_stage:
        assert isinstance(moments, LinearMoments)
        values = values.minus(moments.second_moments_times(condition.pull_on_weight))
    return condition.parts(values)


def _second_step(last: _Condition, step: Step, metric: Metric, two_stage: bool, complete: bool) -> Parts:
    """Their direct influence on the second step's estimate, and that through the first ``step``'s."""
    first = _Condition(last.batch, step, metric, held=on_bounds(last.batch.moments.box, step.points))
    parts, feedback = _efficient_step(last, first, complete)
    if feedback is None:
        return parts
    return parts + [(feedback @ metric.axes @ matrix, each) for matrix, each in _first_step(first, two_stage)]


def _fixed_point(last: _Condition, metric: Metric, complete: bool) -> Parts:
    """Their influence on an iterated estimate, which feeds back into its own weight."""
    parts, feedback = _efficient_step(last, last, complete)
    if feedback is None:
        return parts
    loop = np.linalg.inv(np.eye(feedback.shape[1]) - feedback @ metric.axes)
    return [(loop @ matrix, columns) for matrix, columns in parts]


def _efficient_step(condition: _Condition, before: _Condition, complete: bool) -> tuple[Parts, Array | None]:
    """The influence at a fixed earlier estimate, and the derivative of this estimate in the earlier one."""
    batch, left, pull = condition.batch, condition.left, condition.pull_on_weight
    sizes, shares = batch.moments.units.sizes, batch.shares
    values, mean = before.values, before.at.mean + batch.shift
    along = values.dot(pull) - np.outer((mean * pull).sum(axis=1), sizes)
    # With clusters of unequal size, S also moves through the mean that is subtracted in (4.4).
    unequal = bool(np.ptp(sizes))
    tilt = values.total(shares * sizes) - mean * (shares @ sizes**2)[:, None] if unequal else 0 * mean
    net = along - (tilt * pull).sum(axis=1)[:, None] if unequal else along
    parts = condition.parts(condition.values.minus(values.times(net)))
    parts.append((apply(left, mean)[:, :, None], Columns(sizes[None], net)))
    if unequal:
        parts.append((apply(left, tilt)[:, :, None], Columns(np.ones((1, len(sizes))), along)))
    if not complete:
        return parts, None
    return parts, left @ _weight_slope(before, values, pull, along, tilt)


def _weight_slope(before: _Condition, values: Columns, pull: Array, along: Array, tilt: Array) -> Array:
    """The Jacobian of S(theta) a in the earlier estimate: the mean of U_i (u_i' a) + u_i a' U_i."""
    batch, at = before.batch, before.at
    slopes, sizes = batch.moments.slopes(before.step.points), batch.moments.units.sizes
    pulled, mean = slopes.pulled(pull), at.mean + batch.shift
    first = slopes.total(batch.shares * along)
    if batch.moments.rank_one:  # then g_i a' G_i is (g_i' a) G_i
        second = first + at.jacobian * (mean * pull).sum(axis=1)[:, None, None]
    else:
        second = cross(values, pulled, batch.shares)
    return (
        first
        - at.jacobian * (tilt * pull).sum(axis=1)[:, None, None]
        + second
        - mean[:, :, None] * pulled.total(batch.shares * sizes)[:, None, :]
        - tilt[:, :, None] * apply(at.jacobian.mT, pull)[:, None, :]
    )
