"""Steps in a frame, so that a search sees neither the parameters' units nor their collinearity."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.search.frame import Frame

Inside = Callable[[Array], bool]
Function = Callable[[Array], float]

ROUGHLY = 1.2  # the ratio within which a length is found
_SWEEPS = 8
_SLANTED = 0.95  # a round region ends 0.71 of the way along the diagonal of two of its radii
_TRIALS = 2  # points that a line search may try, on average
_FARTHEST = 1e4  # units of the frame, in one run of a solver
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
    """The frame along the principal axes of some points, whose unit is their extent.

    In a direction that the points do not span, it keeps a tenth of the unit of ``frame``.
    """
    local = replace(frame, origin=points.mean(axis=0)).local(points)
    directions = np.linalg.eigh(local.T @ local)[1]
    extents = np.maximum(np.ptp(local @ directions, axis=0), 0.1)
    return _if_usable(replace(frame, origin=points.mean(axis=0)), frame.axes @ directions * extents)


def _if_usable(frame: Frame, axes: Array) -> Frame:
    """Axes that rounding has made dependent, or that no longer move a point, are no coordinates."""
    lengths = np.linalg.norm(axes, axis=1)
    if not (lengths > 16 * np.spacing(np.abs(frame.origin))).all():
        return frame
    return replace(frame, axes=axes) if np.linalg.cond(axes / lengths[:, None]) < 1e13 else frame


class _Spent(Exception):
    """Ends a solver's line searches, which never settle on a function that moves in steps."""


def slsqp(
    frame: Frame, start: Array, loss: Function, room: Function | None, difference: float, iterations: int,
    tolerance: float = 1e-3,
) -> Array:  # fmt: skip
    """Lower ``loss`` from ``start`` within the box, keeping ``room`` at least 0, and return the last iterate.

    Slopes are forward differences of ``difference`` units of the frame.
    """
    iterates, trials = [start], itertools.count()

    def place(v: Array) -> Array:
        return _onto_walls(frame, frame.move(start, v))

    def local(function: Function) -> dict[str, Any]:
        known: dict[bytes, float] = {}

        def value(v: Array) -> float:
            if v.tobytes() not in known:
                if not np.isfinite(v).all() or (function is loss and next(trials) > _TRIALS * iterations):
                    raise _Spent
                known[v.tobytes()] = function(place(v))
            return known[v.tobytes()]

        def slope(v: Array) -> Any:
            at, steps = place(v), difference * np.eye(len(v))
            steps[[wall(frame.box, at, frame.axes @ step) < 1 for step in steps]] *= -1
            near = frame.move(at, steps)
            changes = [function(each) - value(v) for each in near]
            iterates.append(at)
            return np.linalg.lstsq((near - at) @ frame.inverse.T, changes, rcond=1e-6)[0]

        return {"fun": value, "jac": slope}

    rows = [_walls(frame, start), *([] if room is None else [local(room)])]
    with contextlib.suppress(_Spent):
        found = minimize(
            **local(loss), x0=np.zeros(len(start)), method="SLSQP",
            constraints=[{"type": "ineq", **each} for each in rows], options={"maxiter": iterations, "ftol": tolerance},
        ).x  # fmt: skip
        if np.isfinite(found).all():
            return place(found)
    return iterates[-1]


def _walls(frame: Frame, start: Array) -> dict[str, Any]:
    """The box as rows in steps from ``start``. A wall that is very far is brought nearer, to keep the rows' scale."""
    rows = frame.axes / frame.reach[:, None]
    gaps = np.append(start - frame.box.lower, frame.box.upper - start) / np.tile(frame.reach, 2)
    sides = np.vstack([rows, -rows])
    return {"fun": lambda v: np.minimum(gaps, _FARTHEST) + sides @ v, "jac": lambda v: sides}


def _onto_walls(frame: Frame, at: Array) -> Array:
    """A solver stops a rounding error short of a bound that binds."""
    near, box = 1e-10 / np.abs(frame.inverse).sum(axis=0), frame.box
    return np.where(at >= box.upper - near, box.upper, np.where(at <= box.lower + near, box.lower, at))
