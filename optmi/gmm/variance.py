"""The three variances, for the sample or a batch of resamples.

A step solves G' W g = 0. Counting unit i a little more often moves its estimate by minus

    H^-1 [G' W u_i + G_i' a - G' W dS_i a] / n,      a = W g,   H = G' W G + sum_j a_j Hessian_j,

where u_i is the unit's centred moment and dS_i the change in S = W^-1. Lee's (4.12) to (4.14) are the variance
of this, with dS_i taken at a fixed first-step estimate and as zero in the first step. "mr" keeps both.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from optmi.gmm.columns import Columns, cross, gram
from optmi.gmm.estimator import Path, Step, Steps
from optmi.gmm.geometry import Mask, Metric, exceeds
from optmi.gmm.linear import LinearMoments
from optmi.gmm.moments import Sample, apply
from optmi.inputs.checks import Array

COV_TYPES = ("mr", "hall-inoue", "conventional")

Parts = list[tuple[Array, Columns]]


class Variance(NamedTuple):
    """Covariances in the coordinates of a metric, and the directions there that a draw does not identify."""

    cov: Array
    lost: Array


def variance(
    sample: Sample, path: Path, steps: Steps, cov_type: str, metric: Metric, two_stage: bool
) -> Variance:
    """The variance of the last step's estimate. ``two_stage`` says that the first weight is that of 2SLS."""
    last = _Condition(sample, path.steps[-1], metric, conventional=cov_type == "conventional")
    if cov_type != "conventional":
        parts = _influence(sample, path, steps, last, metric, two_stage, complete=cov_type == "mr")
        cov = gram(parts, sample.shares)
    elif steps == 1:  # the sandwich of (4.11)
        cov = gram(sample.centred(last.left, last.values, last.at.mean), sample.shares)
    else:
        cov = last.frame.directions @ last.frame.directions.mT
    return Variance(cov / sample.size[:, None, None], last.frame.lost)


class _Condition:
    """A step's first-order condition. ``left`` is H^-1 G' W, ``right`` is H^-1, and ``pull`` is a = W g."""

    def __init__(
        self, sample: Sample, step: Step, metric: Metric, held: Mask | None = None, conventional: bool = False
    ) -> None:
        self.sample, self.step, self.at = sample, step, sample.expansions(step.points)
        self.frame = frame = sample.frame(self.at.jacobian, step.root, metric, held)
        residual = apply(step.root, self.at.mean)
        # At an interior minimum this removes only rounding error, which a stiff weight would magnify.
        self.pull = apply(step.root.mT, residual - apply(frame.image, apply(frame.image.mT, residual)))
        axes, inverse = metric.axes @ frame.directions, frame.directions
        if self.at.hessians is not None and not conventional:
            curvature = np.einsum("bj,bjlm->blm", self.pull, self.at.hessians)
            hessian = np.eye(axes.shape[1]) + axes.mT @ curvature @ axes
            hessian[~exceeds(hessian, np.full(len(axes), 1e-10))] = np.eye(axes.shape[1])  # only on a bound
            inverse = np.linalg.solve(hessian, inverse.mT).mT
        self.left, self.right = inverse @ frame.image.mT @ step.root, inverse @ axes.mT

    @cached_property
    def values(self) -> Columns:
        return self.sample.moments.values(self.step.points)

    def parts(self, values: Columns) -> Parts:
        """H^-1 [G' W u_i + G_i' a], where ``values`` may already have dS_i a subtracted."""
        pulled = self.sample.moments.slopes(self.step.points).pulled(self.pull)
        box, points = self.sample.moments.box, self.step.points
        if ((box.lower < points) & (points < box.upper)).all():  # G' W g is zero, so centring changes nothing
            return [(self.left, values), (self.right, pulled)]
        return [*self.sample.centred(self.left, values, self.at.mean), (self.right, pulled)]


def _influence(
    sample: Sample,
    path: Path,
    steps: Steps,
    last: _Condition,
    metric: Metric,
    two_stage: bool,
    complete: bool,
) -> Parts:
    if steps == 1:
        return _first_step(last, two_stage and complete)
    if steps == "iterate":
        parts, feedback = _efficient_step(last, last, complete)
        if feedback is None:
            return parts
        loop = np.linalg.inv(np.eye(feedback.shape[1]) - feedback @ metric.axes)
        return [(loop @ matrix, columns) for matrix, columns in parts]
    box, points = sample.moments.box, path.steps[0].points
    first = _Condition(sample, path.steps[0], metric, held=(points <= box.lower) | (points >= box.upper))
    parts, feedback = _efficient_step(last, first, complete)
    if feedback is None:
        return parts
    return parts + [(feedback @ metric.axes @ matrix, each) for matrix, each in _first_step(first, two_stage)]


def _first_step(condition: _Condition, two_stage: bool) -> Parts:
    values, moments = condition.values, condition.sample.moments
    if two_stage:
        assert isinstance(moments, LinearMoments)
        values = values.minus(
            moments.second_moments_times(condition.pull * ~condition.step.replaced[:, None])
        )
    return condition.parts(values)


def _efficient_step(condition: _Condition, before: _Condition, complete: bool) -> tuple[Parts, Array | None]:
    """The influence at a fixed earlier estimate, and the derivative of this estimate in the earlier one."""
    sample, left = condition.sample, condition.left
    sizes, shares = sample.moments.units.sizes, sample.shares
    pull = condition.pull * ~condition.step.replaced[:, None]  # the sample's matrix does not move with a draw
    values, mean = before.values, before.at.mean + sample.shift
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
    sample, at = before.sample, before.at
    slopes, sizes = sample.moments.slopes(before.step.points), sample.moments.units.sizes
    pulled, mean, first = slopes.pulled(pull), at.mean + sample.shift, slopes.total(sample.shares * along)
    if sample.moments.rank_one:  # then g_i a' G_i is (g_i' a) G_i
        second = first + at.jacobian * (mean * pull).sum(axis=1)[:, None, None]
    else:
        second = cross(values, pulled, sample.shares)
    return (
        first
        - at.jacobian * (tilt * pull).sum(axis=1)[:, None, None]
        + second
        - mean[:, :, None] * pulled.total(sample.shares * sizes)[:, None, :]
        - tilt[:, :, None] * apply(at.jacobian.mT, pull)[:, None, :]
    )
