"""Fit a frame to a region, given only which points are in it."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.search.frame import Frame

Inside = Callable[[Array], bool]

ROUGHLY = 1.2  # the ratio within which a length is found
_SWEEPS = 8  # over all pairs of axes; each resolves about two digits of collinearity
LEAST_EXTENT = 0.1  # of the last frame's unit, in a direction that some points do not span
_SLANTED = 0.95  # a round region ends 0.71 of the way along the diagonal of two of its radii
_SHORTEST = 1e-18  # of a direction's length


def wall(box: Box, origin: Array, direction: Array) -> float:
    """How many times ``direction`` fits between ``origin`` and the ends of the ranges."""
    room = np.where(direction > 0, box.upper, box.lower) - origin
    moving = np.abs(direction) > 4 * np.spacing(np.abs(origin))
    with np.errstate(over="ignore"):
        return float((room[moving] / direction[moving]).min()) if moving.any() else 0.0


def along(box: Box, origin: Array, step: Array) -> Array:
    """``origin + step`` in the box. A step that stops a rounding error short of a range's end goes to that end."""
    at, near = origin + step, 1e-12 * np.abs(step)
    return np.where(at >= box.upper - near, box.upper, np.where(at <= box.lower + near, box.lower, at))


def reach(inside: Inside, box: Box, origin: Array, direction: Array, most: float = np.inf) -> float:
    """Roughly how many times ``direction`` a region extends from a point in it, be that 1e-12 or 1e12."""
    limit = min(wall(box, origin, direction), most)
    low, high, t, factor = 0.0, np.inf, min(1.0, limit), 2.0
    while low < limit and high > max(ROUGHLY * low, _SHORTEST):
        if inside(along(box, origin, t * direction)):
            low = t
        else:
            high = t
        if low and high < np.inf:
            t = np.sqrt(low * high)
        else:
            t, factor = min(t * factor, limit) if low else t / factor, min(factor**2, 1e4)
    return low


def shaped(inside: Inside, frame: Frame) -> Frame:
    """A frame in which a region around its origin is roughly round, with a radius of 1.

    Each axis is cut to the radius. Where the region runs along the diagonal of two axes, they are turned by 45
    degrees and cut again, which is Jacobi's method for an ellipsoid.
    """
    box, origin = frame.box, frame.origin

    def cut(axis: Array) -> Array:
        longest = 1 / np.abs(axis / box.width).max()
        length = longest
        for side in (axis, -axis):
            found = reach(inside, box, origin, side, length)
            if 0 < found < wall(box, origin, side):
                length = found
        return axis * length

    def runs_along(step: Array) -> bool:
        sides = [side for side in (step, -step) if wall(box, origin, side) >= 1]
        return bool(sides) and all(inside(along(box, origin, side)) for side in sides)

    axes = [cut(axis) for axis in frame.axes.T]
    frame = _if_usable(frame, np.transpose(axes))
    for _ in range(_SWEEPS):
        turned = False
        for i, j in itertools.combinations(range(len(axes)), 2):
            diagonals = axes[i] + axes[j], axes[i] - axes[j]
            if sum(runs_along(_SLANTED * each) for each in diagonals) == 1:
                axes[i], axes[j] = (cut(each) for each in diagonals)
                turned = True
        if not turned:
            break
    return _if_usable(frame, np.transpose(axes))


def around(points: Array, frame: Frame) -> Frame:
    """The frame along the principal axes of some points, whose unit is their extent."""
    local = replace(frame, origin=points.mean(axis=0)).local(points)
    directions = np.linalg.eigh(local.T @ local)[1]
    extents = np.maximum(np.ptp(local @ directions, axis=0), LEAST_EXTENT)
    return _if_usable(replace(frame, origin=points.mean(axis=0)), frame.axes @ directions * extents)


def _if_usable(frame: Frame, axes: Array) -> Frame:
    """Axes that rounding has made dependent, or that no longer move a point, are no coordinates."""
    lengths = np.linalg.norm(axes, axis=1)
    if not (lengths > 16 * np.spacing(np.abs(frame.origin))).all():
        return frame
    return replace(frame, axes=axes) if np.linalg.cond(axes / lengths[:, None]) < 1e13 else frame
