"""Find the data in a wide box, by least squares on the moments' plain means.

Far from the data a standardised mean is flat, since the standard deviation grows with the mean, and a solver stops
at once. With the standard deviations held fixed it is not: for moments that are linear in theta, one Gauss-Newton
step crosses any distance.
"""

import numpy as np

from optmi.inequalities.sample.base import Sample
from optmi.inputs.checks import Array
from optmi.search.frame import Frame
from optmi.search.stencil import Stencil
from optmi.search.whitening import Measure, fit_frame

MOST_WEIGHTINGS = 6  # each gains several digits, so this crosses any range that floating point can
MOST_STEPS = 10
SHORTENINGS = 0.5 ** np.arange(8)  # of a step, tried all at once
GAIN = 0.02  # the least share of the sum of squares that is worth another step


def least_squares(sample: Sample, point: Array, *, binding: bool) -> Array:
    """A point near which the violations are least, or with ``binding``, where the moments are nearest to zero."""
    for _ in range(MOST_WEIGHTINGS):
        (level,), (sd,) = sample.summaries(point[None])
        if not np.isfinite(level).all():
            break
        means = _weighted_as_at(sample, point)
        frame = fit_frame(means, sample.box, point, 1 / sample.root_n)
        point = _gauss_newton(means, frame, point, 1 / sample.root_n, np.inf if binding else 0.0)
        if not (sample.summaries(point[None])[1] < sd / 2).any():  # the weights still hold
            break
    return point


def other_fits(sample: Sample, frame: Frame, starts: Array) -> Array:
    """Where the violations are least from each start, such as at the mirror image of the fit at the frame's origin."""
    means = _weighted_as_at(sample, frame.origin)
    return np.array([_gauss_newton(means, frame, start, 1 / sample.root_n, 0.0) for start in starts])


def _weighted_as_at(sample: Sample, point: Array) -> Measure:
    """The plain means over the standard deviations at one point."""
    (level,), (sd,) = sample.summaries(point[None])
    size = np.where(sd > 0, sd, np.abs(level) + (level == 0))

    def means(points: Array) -> Array:
        levels = sample.summaries(points)[0]
        with np.errstate(over="ignore"):  # far out a mean may be huge
            return np.asarray(levels / size)

    return means


def _gauss_newton(means: Measure, frame: Frame, point: Array, step: float, ceiling: float) -> Array:
    """Lower the sum of the squared means that are below ``ceiling``."""

    def misfit(values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.nan_to_num((np.minimum(values, ceiling) ** 2).sum(axis=-1), nan=np.inf)

    (values,) = means(point[None])
    for _ in range(MOST_STEPS):
        stencil, counted = Stencil(frame, point, step), values < ceiling
        slopes = stencil.local_slope(means(stencil.points))[counted]
        # A direction that moves no moment by a thousandth of the usual is not worth following.
        direction = np.linalg.lstsq(slopes, -values[counted], rcond=1e-3)[0]
        trials = frame.move(point, SHORTENINGS[:, None] * direction)
        found = means(trials)
        best = int(misfit(found).argmin())
        if not misfit(found[best]) < (1 - GAIN) * misfit(values):
            break
        point, values = trials[best], found[best]
    return point
