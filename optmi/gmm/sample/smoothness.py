"""Whether moments jump or have kinks, told by how their changes shrink with the step."""

from collections.abc import Callable

import numpy as np

from optmi.errors import InputError
from optmi.gmm.geometry import Metric
from optmi.gmm.sample.base import Batch, Expansions, Mean, Moments
from optmi.inputs.checks import Array, listing

NEAR = 2  # standard errors from the estimate, within which a jump or a kink matters
HALVINGS = 100  # enough to go from any range in use to the spacing of floats
KINK_HALVINGS = 6  # more would reach the step of numerical slopes, which blurs a kink
VANISHED = 1e-2  # a change that shrinks to this share of itself is no jump
ROUNDING = 1e-8  # nor is one this small beside the values, since floats themselves move in steps

Function = Callable[[Array], Array]  # from a point to values with the units on their last axis


def require_no_jumps(moments: Moments, point: Array, lower: Array, upper: Array) -> None:
    """Refuse moments that jump as one parameter moves from the point, between these ends."""
    if names := _jumping(moments.at, moments, point, lower, upper, HALVINGS):
        raise jump_error(moments, names, point)


def jump_error(moments: Moments, names: list[str], point: Array) -> InputError:
    return InputError(
        f"The moments jump as {listing(names)} changes from {moments.describe(point)}, and GMM's "
        "search and standard errors need their derivatives. Smooth each indicator: for y <= q, write "
        "optmi.math.normal_cdf((q - y) / h), with a bandwidth h of about y's standard deviation times n ** (-1 / 3)."
    )


def has_kinks(moments: Moments, point: Array, lower: Array, upper: Array) -> bool:
    """Whether the moments' slopes jump as one parameter moves from the point, between these ends."""
    weights = np.ones((1, len(moments.names))) / np.linalg.norm(moments.at(point), axis=1)

    def slopes(where: Array) -> Array:
        return moments.slopes(where[None]).pulled(weights).dense()[0]

    return bool(_jumping(slopes, moments, point, lower, upper, KINK_HALVINGS))


def over_kinks(batch: Batch, points: Array, metric: Metric) -> Expansions:
    """The sample's expansion, with the curvature from Jacobians some way off. A unit's own Hessian misses its kink."""
    steps = NEAR * metric.axes.T / np.sqrt(metric.rows)
    ends = [[batch.moments.box.clip(points[0] + side * step) for step in steps] for side in (1, -1)]
    above, below = (
        np.array([batch.moments.slopes(p[None]).total(batch.shares)[0] for p in each]) for each in ends
    )
    inverse = np.linalg.inv(np.subtract(ends[0], ends[1]) @ metric.inverse.T)

    def curvature(weights: Array) -> Array:
        found = metric.inverse.T @ inverse @ (weights[0] @ (above - below))
        return (found + found.T)[None] / 2

    return batch.expansions(points)._replace(curvature=curvature)


def is_kink(mean: Mean, point: Array, metric: Metric) -> bool:
    """Whether the mean bends at this very point.

    Over a tenth of the step, the second difference is a hundredth where it is smooth, and a tenth at a kink.
    """
    centre = mean.value(point)
    for axis in metric.axes.T / np.sqrt(metric.rows):
        steps = np.outer([1e-2, 1e-3, 1e-4], axis)
        second = [mean.value(point + step) + mean.value(point - step) - 2 * centre for step in steps]
        bends = np.array([np.linalg.norm(metric.whitener @ each) for each in second])
        if ((bends[:-1] / 20 < bends[1:]) & (bends[1:] < bends[:-1] / 5)).any():
            return True
    return False


@np.errstate(all="ignore")
def _jumping(
    function: Function, moments: Moments, point: Array, lower: Array, upper: Array, halvings: int
) -> list[str]:
    """The parameters along which a function jumps."""
    alone = np.eye(len(point), dtype=bool)
    lefts, rights = (np.where(alone, moments.box.clip(end), point) for end in (lower, upper))
    return [name for name, *ends in zip(moments.box.free, lefts, rights) if _jumps(function, halvings, *ends)]


def _jumps(function: Function, halvings: int, left: Array, right: Array) -> bool:
    """Halve the segment, and follow the larger change. A jump keeps its size, where a pole's grows.

    A jump in every unit at once is not an indicator's, but a penalty outside the function's domain.
    """
    before, after = function(left), function(right)
    scale = np.maximum(np.abs(before), np.abs(after)).max(axis=1, keepdims=True)
    scale = np.where(scale > 0, scale, 1.0)

    def change(one: Array, other: Array) -> float:
        difference = one - other
        return float((np.abs(difference, out=difference).max(axis=1, keepdims=True) / scale).max())

    changes = [change(after, before)]
    for _ in range(halvings):
        middle = (left + right) / 2
        if not max(VANISHED * changes[0], ROUNDING) < changes[-1] < np.inf:
            return False
        if np.array_equal(middle, left) or np.array_equal(middle, right):
            break
        there = function(middle)
        first, second = change(there, before), change(after, there)
        if first >= second:
            right, after = middle, there
        else:
            left, before = middle, there
        changes.append(max(first, second))
    by_unit = np.abs((after - before) / scale).max(axis=0)
    keeps_its_size = np.allclose(changes[-5:], changes[-1], rtol=0.1, atol=0)
    return bool(keeps_its_size and by_unit.min() < VANISHED * changes[-1])
