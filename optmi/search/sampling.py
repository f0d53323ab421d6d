"""Where to look: points all over a box, at every distance from a point, between good points, and on a line."""

from collections.abc import Callable

import numpy as np
from scipy import special

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.parameters import Box, evenly_spread
from optmi.search.frame import Frame

SHRINKS = 6  # powers of ten by which a scan closes in on zero
SHORTEST = 0.01  # of a difference between two points: the least part of it that a mutation takes


def scan(box: Box, count: int) -> Array:
    """``count`` points all over a box, and half as many ever closer to zero, in case the box is far too wide."""
    points, zero = box.spread(count), box.clip(np.zeros(len(box.free)))
    shrunk = points[1 : count // 2]
    sizes = 10.0 ** -(1 + np.arange(len(shrunk)) % SHRINKS)
    return np.concatenate([points, zero + sizes[:, None] * (shrunk - zero)])


def grid(low: Array, high: Array, side: int) -> Array:
    """The points of a grid between two corners."""
    return np.stack(np.meshgrid(*np.linspace(low, high, side).T), axis=-1).reshape(-1, len(low))


def cloud(frame: Frame, centre: Array, count: int, nearest: float, farthest: float) -> Array:
    """Points in every direction, at local distances that are evenly spread in their logarithm. Nothing is random."""
    shares = evenly_spread(count + 1, len(centre) + 1)[1:]
    directions = special.ndtri(shares[:, 1:])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return frame.move(centre, directions * nearest * (farthest / nearest) ** shares[:, :1])


def mutations(frame: Frame, parents: Array, pool: Array, extent: Array, random: np.random.Generator) -> Array:
    """A step from each parent, of any length up to a set's ``extent``, and shaped like the ``pool`` of its points."""
    a, b = frame.local(pool)[random.integers(len(pool), size=(2, len(parents)))]
    steps = a - b + extent * random.standard_normal(a.shape) / (2 + len(extent))
    return frame.move(parents, SHORTEST ** random.random((len(parents), 1)) * steps)


def valleys(points: Array, values: Array) -> Rows:
    """The points that are lower than their nearest neighbours, lowest first: Torn and Viitanen's (1992) starts."""
    squares, count = np.vecdot(points, points), min(2 * points.shape[1] ** 2, 4 * points.shape[1])
    nearest = np.argpartition(squares - 2 * points @ points.T, count, axis=1)[:, : count + 1]
    found = np.flatnonzero(((values[nearest] <= values[:, None]).sum(axis=1) <= 1) & np.isfinite(values))
    return found[np.argsort(values[found], kind="stable")]


def far_apart(points: Array, count: int) -> Rows:
    """The first point, and then each time the one that is farthest from those chosen."""
    chosen, distance = [0], np.full(len(points), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
        if not distance.any():
            break
        chosen.append(int(distance.argmax()))
    return np.array(chosen)


def distinct(frame: Frame, points: Array, distance: float) -> Array:
    """The points, less any that lies within a local distance of an earlier one."""
    kept: list[int] = []
    for at, point in enumerate(points):
        if (frame.distance(points[kept], point) > distance).any(axis=1).all():
            kept.append(at)
    return points[kept]


def bisect(accepts: Callable[[Array], bool], inside: Array, outside: Array, halvings: int) -> Array:
    """The accepted point nearest to the edge between an accepted point and a rejected one."""
    for _ in range(halvings):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
    return inside
