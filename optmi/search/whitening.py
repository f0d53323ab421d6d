"""Fit a frame to some functions of theta, so that a step of 1 along any axis moves some function by about 1.

Each axis is first cut to length. If the axes are then nearly collinear, as with a trend in calendar years, they are
turned to the singular vectors of the Jacobian and cut again. Finite differences resolve only a few digits of
collinearity, so that is repeated. Only values are used, so the functions may jump or be flat far away.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.search.frame import Frame
from optmi.search.stencil import Stencil

Measure = Callable[[Array], Array]
"""From a row for each point to a row of values for each, with NaN where there is none."""

LADDER = 4.0 ** np.arange(-30, 2)  # distances along an axis, from rounding error to the whole box
RUNGS = 3  # of it, measured together
NOTICEABLE = 0.25  # a change, in units of ``resolution``
COLLINEAR = 30.0  # turning must lengthen an axis this much to pay for making the box's bounds into rows
WORTH = 2.0  # the same, for one turn to be followed by another
MOST_TURNS = 8


def fit_frame(measure: Measure, box: Box, origin: Array, resolution: float) -> Frame:
    """``resolution`` is the change in a value over which slopes are measured, such as one standard error.

    No axis is longer than about a quarter of the box.
    """
    frame = Frame.of_box(box, origin)
    if not box.free:
        return frame
    upright = frame = _cut(measure, frame, resolution)
    for _ in range(MOST_TURNS if len(origin) > 1 else 0):
        turned = _turn(measure, frame, resolution)
        if _gain(frame, turned) < WORTH or _gain(frame, turned := _cut(measure, turned, resolution)) < WORTH:
            break
        frame = turned
    return frame if _gain(upright, frame) >= COLLINEAR else upright


def _gain(frame: Frame, turned: Frame) -> float:
    return float(np.linalg.norm(frame.inverse @ turned.axes, axis=0).max())


def _turn(measure: Measure, frame: Frame, resolution: float) -> Frame:
    """A jump right at the origin is in both differences, and so drops out of their combination."""
    stencils = (Stencil(frame, frame.origin, step) for step in (resolution, resolution / 4))
    wide, narrow = (each.local_slope(measure(each.points)) for each in stencils)
    slopes = np.vstack([(4 * wide - narrow) / 3, 4 * frame.axes / frame.box.width[:, None]])
    directions = np.linalg.svd(slopes, full_matrices=False)[2].T
    return replace(frame, axes=frame.axes @ directions / np.abs(slopes @ directions).max(axis=0))


def _cut(measure: Measure, frame: Frame, resolution: float) -> Frame:
    """Shorten each axis to the distance over which the values start to move."""

    def length(direction: Array) -> float:
        values = _along(measure, frame, direction, resolution)
        with np.errstate(over="ignore", invalid="ignore"):  # far out a value may be huge
            return _length(values / resolution) / resolution

    lengths = [min(length(axis), length(-axis)) for axis in frame.axes.T]
    return replace(frame, axes=frame.axes * np.minimum(lengths, 1.0))


def _along(measure: Measure, frame: Frame, direction: Array, resolution: float) -> Array:
    """The values at the rungs of the ladder, up to the first that the box cuts short.

    They are taken from the top down, until they are nearly those at the origin.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        bounds = np.where(direction > 0, frame.box.upper, frame.box.lower)
        room = np.abs((bounds - frame.origin) / direction)[direction != 0].min()
    rungs = np.minimum(LADDER[: np.searchsorted(LADDER, room) + 1], room)
    points = frame.box.clip(frame.origin + rungs[:, None] * direction)
    values = measure(points[:1]).repeat(len(points), axis=0)
    for top in range(len(points), 1, -RUNGS):
        some = slice(max(top - RUNGS, 1), top)
        values[some] = measure(points[some])
        if np.allclose(values[some.start], values[0], 0, NOTICEABLE * resolution / 2, equal_nan=True):
            break
    return values


def _length(values: Array) -> float:
    """The distance for a change of 1, where a value first moves over two rungs running.

    A lone jump has no scale of its own, so it counts only if nothing else moves.
    """
    changes = np.nan_to_num(np.abs(np.diff(values, axis=0)), nan=0.0)
    moving = changes > NOTICEABLE
    steady = moving & np.roll(moving, 1, axis=0)
    steady[:1] = False
    for found in (steady, moving):
        if found.any():
            rung = int(found.any(axis=1).argmax())
            straight = 16 * NOTICEABLE  # a line that was not noticeable two rungs below moves no more
            return float(LADDER[rung + 1] - LADDER[rung]) / min(changes[rung, found[rung]].max(), straight)
    return np.inf
