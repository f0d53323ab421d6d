"""Where the searches start: a first point at which the moments respond to every parameter, and more around it."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from optmi.gmm.geometry import on_bounds
from optmi.gmm.minimisation.newton import STALLED, newton
from optmi.gmm.minimisation.objective import Objective
from optmi.gmm.sample.base import Batch, Moments
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box
from optmi.search import sampling
from optmi.search.frame import Frame

MAGNITUDES = 10.0 ** np.arange(-12, 13)  # a range says little of a parameter's size, so each is tried
REACH = 0.5, 8.0  # of a first estimate's size: the nearest and the farthest of the starts around it


def start_values(moments: Moments, count: int) -> tuple[Moments, list[Array]]:
    """The moments, made accurate near a first estimate; and the user's start, that estimate, and more around it."""
    start = moments.basis.origin
    if isinstance(moments, LinearMoments):
        return moments, [start]
    moments, pilot = _pilot(moments, start, widely=count > 1)
    points = [start] if pilot is start else [start, pilot]
    if count > 1 and not moments.affine:
        points += _scatter(moments.box, pilot, count - 1)
    return moments, points


def near_zero(box: Box) -> Array:
    """Zero where a range holds it, and otherwise a little inside the nearer end. An index is rarely flat there."""
    nearest = box.clip(np.zeros(len(box.free)))
    inward = np.select([nearest == box.lower, nearest == box.upper], [1.0, -1.0])
    return nearest + inward * np.minimum(box.width / 2, np.maximum(np.abs(nearest), 1.0))


def _scatter(box: Box, centre: Array, count: int) -> list[Array]:
    """Further start values: spread over a finite range, and at growing distances along an infinite one."""
    sizes = np.diag(np.where(np.abs(centre) > 1e-8, np.abs(centre), 1.0))
    around = sampling.cloud(Frame(box, centre, sizes), centre, count, *REACH)
    around = np.where(on_bounds(box, around), (centre + around) / 2, around)
    with np.errstate(invalid="ignore"):
        return list(np.where(np.isfinite(box.width), box.spread(count + 1)[1:], around))


@np.errstate(all="ignore")
def _pilot(moments: Moments, start: Array, widely: bool) -> tuple[Moments, Array]:
    """Where a search under a well-scaled weight ends. If that is no regular minimum, it may look ``widely``."""
    moments, point, regular = _descend(moments, start)
    if widely and not regular and not moments.affine:
        for other in _other_starts(moments, start):
            moved, end, regular = _descend(moments.recentred(other), other)
            if regular:
                return moved, end
    return moments, point


def _descend(moments: Moments, point: Array) -> tuple[Moments, Array, bool]:
    """Rounding can stall a search far from the moments' origin, so a stalled one goes on from a new origin."""
    for _ in range(2):
        scale = np.hypot.reduce(moments.at(point), axis=1)
        root = np.diag(1 / np.where(scale > 0, scale, 1.0))
        found = newton(Objective(moments, Batch(moments).mean(0), root), point)
        if found.unidentified or found.failure not in ("", STALLED):
            break
        moments, point = moments.recentred(found.point), found.point
        if not found.failure:
            return moments, point, True
    return moments, point, False


def _other_starts(moments: Moments, start: Array) -> Iterator[Array]:
    """The point near zero, points where the moments change sign, and those on the way back to ``start``."""
    anchor = near_zero(moments.box)
    moments, tried = moments.recentred(anchor), [start]

    def candidates() -> Iterator[Array]:
        yield anchor
        yield _swept(moments, anchor)
        yield _swept(moments, start)
        yield from (anchor + share * (start - anchor) for share in MAGNITUDES[MAGNITUDES < 1][::-1])

    for point in candidates():
        if not any(np.array_equal(point, each) for each in tried) and np.isfinite(moments.at(point)).all():
            tried.append(point)
            yield point


def _swept(moments: Moments, point: Array) -> Array:
    """Move each parameter in turn to the nearest value at which the mean moments turn round, if there is one."""
    box, point = moments.box, point.copy()

    def direction(at: int, value: float) -> Array:
        values = moments.at(np.where(np.arange(len(point)) == at, value, point))
        return np.nan_to_num(values.mean(axis=1) / np.abs(values).mean(axis=1))

    for at in range(len(point)):
        ladder = np.unique(np.clip(np.r_[-MAGNITUDES, point[at], MAGNITUDES], box.lower[at], box.upper[at]))
        point[at] = _nearest_turn(partial(direction, at), ladder, point[at])
    return point


def _nearest_turn(direction: Callable[[float], Array], ladder: Array, value: float) -> float:
    """Bisect between the nearest two rungs whose directions oppose each other. Without any, stay at ``value``."""
    directions = np.array([direction(rung) for rung in ladder])
    turns = np.flatnonzero((directions[:-1] * directions[1:]).sum(axis=1) < 0)
    if not len(turns):
        return value
    rung = turns[np.argmin(np.abs(turns + 0.5 - np.searchsorted(ladder, value)))]
    low, high, along = ladder[[rung]], ladder[[rung + 1]], directions[rung] - directions[rung + 1]
    digits = np.finfo(np.float32).nmant  # Newton's method finds the rest
    return float(sampling.bisect(lambda at: not direction(at[0]) @ along < 0, low, high, digits)[0])
