"""Where the searches for the index start. No solver runs here."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from optmi.inequalities.sample.base import Sample
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows

MOST_VALLEYS = 48  # local minima of the scan that get a start, with one or two parameters
LINE_POINTS, LINE_ROUNDS, LINE_SPLITS = 17, 12, 4


@dataclass(frozen=True, eq=False)
class Starts:
    """``points`` begins with the best one.

    Attributes:
        valleys: Which of them are local minima of the scan.
        complete: Whether every such minimum is among them.
        highest: Each moment's highest mean over the scan.
    """

    points: Array
    valleys: Rows
    complete: bool
    highest: Array


def find_starts(sample: Sample) -> Starts:
    """The scan's best points, others far apart, the floor of each valley, and the ends of searches along lines."""
    box, d = sample.box, len(sample.box.free)
    points, spread = _scan_points(sample)
    if box.constraints is not None:
        met = np.array([(box.constraints(point) >= 0).all() for point in points])
        points, spread = (points[met], int(met[:spread].sum())) if met.any() else (points, spread)
    means = sample.means(points)
    for point in points[np.isnan(means).any(axis=1)][:3]:
        sample.at(point)  # an error that names the moment, unless it is only constant there
    values = _worst(means)
    order, highest = np.argsort(values, kind="stable"), np.fmax.reduce(means, axis=0)
    if not d or (sample.affine and box.constraints is None):
        return Starts(points[order[:1]], order[:0], True, highest)
    chosen, apart = list(order[:2]), 0.04 if d == 1 else 0.15 if d == 2 else 0.3
    for at in order[2:]:
        if len(chosen) == 8 + min(2 * d, 24) or not np.isfinite(values[at]):
            break
        if (np.abs(points[chosen] - points[at]) / box.width).max(axis=1).min() > apart:
            chosen.append(at)
    valleys = _valleys(points[:spread] / box.width, values[:spread]) if d <= 2 else []
    chosen += [at for at in valleys[:MOST_VALLEYS] if at not in chosen]
    swept = np.array([_sweep(sample, start) for start in (points[order[0]], box.clip(np.zeros(d)))])
    starts = np.concatenate([points[chosen], swept])
    rank = np.argsort(np.concatenate([values[chosen], _worst(sample.means(swept))]), kind="stable")
    is_valley = np.isin([*chosen, -1, -1], valleys)[rank]
    return Starts(starts[rank], np.flatnonzero(is_valley), len(valleys) <= MOST_VALLEYS, highest)


def _worst(means: Array) -> Array:
    return np.nan_to_num(-means.min(axis=1), nan=np.inf, posinf=np.inf)


def _scan_points(sample: Sample) -> tuple[Array, int]:
    """Points over the whole box, and their number; then ever closer to zero, in case the box is far too wide."""
    box, d = sample.box, len(sample.box.free)
    points = box.spread(max(min(256 * d, 2048) if sample.cheap else min(128 * d, 512), 1))
    zero = box.clip(np.zeros(d))
    near = (zero + (points[1 : 16 * d] - zero) * 10.0**-power for power in range(1, 7))
    return np.concatenate([points, *near]), len(points)


def _valleys(points: Array, values: Array) -> list[int]:
    """The points that are lower than all their neighbours, lowest first."""
    if len(points) < 9:
        return []
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        padded = np.concatenate([[np.inf], values[order], [np.inf]])
        found = order[values[order] < np.minimum(padded[:-2], padded[2:])]
    else:
        found = np.flatnonzero(values < values[KDTree(points).query(points, 9)[1][:, 1:]].min(axis=1))
    return found[np.argsort(values[found], kind="stable")].tolist()


def _sweep(sample: Sample, point: Array) -> Array:
    """Lower the sum of squared violations one parameter at a time, over its whole range.

    A probability is flat over most of a wide box, and so is the largest violation wherever any one moment is. The
    sum still falls, and a line shows where the flat part ends.
    """
    least = np.inf
    for _ in range(3):
        before = least
        for axis in range(len(point)):
            point, least = _best_on_line(sample, point, axis)
        if not least < 0.5 * before:
            break
    return point


def _best_on_line(sample: Sample, point: Array, axis: int) -> tuple[Array, float]:
    """Halve the steps beside the best value so far, and those over which the moments change most."""
    box = sample.box

    def at(positions: Array) -> Array:
        points = np.tile(point, (len(positions), 1))
        points[:, axis] = positions
        means, inside = np.full((len(points), len(sample.names)), -np.inf), np.ones(len(points), dtype=bool)
        if box.constraints is not None:
            inside = np.array([not box.excludes(each) for each in points], dtype=bool)
        means[inside] = sample.means(points[inside])
        return np.clip(np.nan_to_num(means, nan=-np.inf), -1e100, 1e100)

    def misfit(means: Array) -> Array:
        return (np.minimum(means, 0.0) ** 2).sum(axis=1)

    edges = np.linspace(box.lower[axis], box.upper[axis], LINE_POINTS + 1)
    positions = np.unique([*(edges[1:] + edges[:-1]) / 2, point[axis]])
    means = at(positions)
    for _ in range(LINE_ROUNDS):
        change, best = np.abs(np.diff(np.tanh(means), axis=0)).sum(axis=1), int(misfit(means).argmin())
        change[max(best - 1, 0) : best + 1] = np.inf
        split = np.argsort(-change, kind="stable")[:LINE_SPLITS]
        middles = (positions[split] + positions[split + 1]) / 2
        positions, means = (
            np.insert(positions, split + 1, middles),
            np.insert(means, split + 1, at(middles), axis=0),
        )
    best = int(np.lexsort((np.abs(positions - point[axis]), misfit(means)))[0])
    return np.where(np.arange(len(point)) == axis, positions[best], point), float(misfit(means)[best])
