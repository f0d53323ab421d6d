"""Where the searches for the index start. No solver runs here."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from optmi.inequalities.index.fitting import least_squares, other_fits
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.snapshot import CERTAIN
from optmi.inequalities.space.space import Space, apart
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.search.frame import FAR

# The scan of the box. By whether the moments are cheap: its points for each parameter, and the most in all.
SCAN = {True: (256, 2048), False: (128, 512)}
SHRUNK, SHRINKS = 16, 6  # for each parameter, points that are drawn toward zero, by so many powers of ten
SPREAD_STARTS, MORE_STARTS = 8, 24  # from the scan; two more for each parameter, up to a limit
APART, APART_OTHERWISE = {1: 0.04, 2: 0.15}, 0.3  # between those, as a share of the box, by the parameters
MOST_VALLEYS = 48  # local minima of the scan that get a start, with one or two parameters
NEIGHBOURS = 8  # of a point in a plane, as on a grid

# The sweep along each axis
SWEEPS, WORTHWHILE = 3, 0.5  # at most, while each cuts the misfit to this share
LINE_POINTS, LINE_SPLITS = 17, 4  # at first, and more in each round
LINE_ROUNDS = 12, 50  # the least and the most. 50 halvings find data of any spread in a range 1e15 times it
STEP_IN_MEAN = 0.5  # a moment that changes this much between neighbours on a line may hide the data there
HUGE = 1e100  # stands for infinity in a sum of squares

# Around the best fit
CLOUD_POINTS, NEARBY = 64, 3.0  # for each parameter, and out to how many local units
NEAR_STARTS, NEAR_APART = 5, 3  # of those, and the standard errors between them
FAR_FITS, FAR_STARTS = 32, 8  # in each ring farther out: tried, and kept
FAR_APART = 1 / 6  # between those, as a share of the ring's inner radius


@dataclass(frozen=True, eq=False)
class Starts:
    """``points`` begins with the best one.

    Attributes:
        valleys: Which of them are local minima of the scan.
        complete: Whether every such minimum is among them.
        fitted: Where the moments come nearest to binding, and where they are least violated, by least squares.
        highest: Each moment's highest mean at the points tried.
        varies: Whether each moment had a standard deviation at any of them.
    """

    points: Array
    valleys: Rows
    complete: bool
    fitted: Array
    highest: Array
    varies: NDArray[np.bool_]


def find_starts(sample: Sample) -> Starts:
    """The best of a scan and others far apart, the floor of each valley, fits from afar, and points near the best."""
    box, d, probe = sample.box, len(sample.box.free), _Probe(sample)
    points, spread = _scan_points(sample)
    values = probe.worst(points)
    probe.refuse_undefined()
    order = np.argsort(values, kind="stable")
    best = points[order[0]]
    if not d:
        return Starts(best[None], order[:0], True, best[None], probe.highest, probe.varies)
    zero = box.clip(np.zeros(d))
    swept = [] if sample.affine else [_sweep(probe, start) for start in (best, zero)]
    binding = min((least_squares(sample, start, binding=True) for start in (zero, *swept[:1])), key=probe.one)
    fitted = [binding, least_squares(sample, min([binding, *swept], key=probe.one), binding=False)]
    if sample.affine and box.constraints is None:
        return Starts(np.array(fitted[1:]), order[:0], True, np.array(fitted), probe.highest, probe.varies)

    space = Space.around(sample, None, fitted[1])
    valleys = _valleys(points[:spread] / box.width, values[:spread]) if d <= 2 else []
    within_reach = order[(space.frame.distance(points[order], space.origin) < FAR).all(axis=1)]
    count, distance = SPREAD_STARTS + min(2 * d, MORE_STARTS), APART.get(d, APART_OTHERWISE)
    chosen = _far_apart(points / box.width, [*order[:2], *within_reach], values, count, distance)
    chosen += [at for at in valleys[:MOST_VALLEYS] if at not in chosen]
    starts = np.array([*points[chosen], *swept, *fitted, *_nearby(probe, space), *_farther(probe, space)])
    rank = np.argsort(probe.worst(starts), kind="stable")
    is_valley = np.isin(rank, np.flatnonzero(np.isin(chosen, valleys)))
    complete = len(valleys) <= MOST_VALLEYS
    return Starts(
        starts[rank], np.flatnonzero(is_valley), complete, np.array(fitted), probe.highest, probe.varies
    )


class _Probe:
    """The standardised means, with a record of what they were anywhere."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.highest, self.varies = np.full(len(sample.names), -np.inf), np.zeros(len(sample.names), bool)
        self._undefined: list[Array] = []

    def means(self, points: Array) -> Array:
        """-inf where the constraints are broken, or a moment is not finite."""
        box, means = self.sample.box, np.full((len(points), len(self.highest)), -np.inf)
        met = np.array(
            [box.constraints is None or (box.constraints(each) >= 0).all() for each in points], bool
        )
        means[met] = self.sample.means(points[met])
        self._undefined += list(points[np.isnan(means).any(axis=1)])
        self.highest = np.fmax(self.highest, np.fmax.reduce(means, axis=0))
        self.varies |= ((means != 0) & (np.abs(means) < CERTAIN)).any(axis=0)
        return np.where(np.isnan(means), -np.inf, means)

    def worst(self, points: Array) -> Array:
        return -self.means(points).min(axis=1)

    def one(self, point: Array) -> float:
        return float(self.worst(point[None])[0])

    def refuse_undefined(self) -> None:
        """Raise the error that names a moment which was not finite, if one was."""
        for point in self._undefined[:3]:  # more than one, since a lone evaluation may round otherwise
            self.sample.at(point)


def _scan_points(sample: Sample) -> tuple[Array, int]:
    """Points over the whole box, and their number; then ever closer to zero, in case the box is far too wide."""
    box, d = sample.box, len(sample.box.free)
    each, most = SCAN[sample.cheap]
    points = box.spread(max(min(each * d, most), 1))
    zero = box.clip(np.zeros(d))
    near = (zero + (points[1 : SHRUNK * d] - zero) * 10.0**-power for power in range(1, SHRINKS + 1))
    return np.concatenate([points, *near]), len(points)


def _far_apart(points: Array, order: list[int], values: Array, count: int, distance: float) -> list[int]:
    """The first two in order, and then each with a value that lies at a distance from all those chosen."""
    chosen = order[:2]
    for at in order[2:]:
        if len(chosen) == count:
            break
        if np.isfinite(values[at]) and np.abs(points[chosen] - points[at]).max(axis=1).min() > distance:
            chosen.append(at)
    return chosen


def _nearby(probe: _Probe, space: Space) -> Array:
    """Good starts around the best fit, where the scan of a wide box has none."""
    frame = space.frame
    cloud = frame.cloud(frame.origin, CLOUD_POINTS * len(frame.origin), space.step, NEARBY)
    values = probe.worst(cloud)
    order = np.argsort(values, kind="stable").tolist()
    return cloud[_far_apart(frame.local(cloud), order, values, NEAR_STARTS, NEAR_APART / space.root_n)]


def _farther(probe: _Probe, space: Space) -> list[Array]:
    """Other fits, where the scan was too coarse: from starts within the frame's reach, and from there to the box."""
    frame, found = space.frame, []
    if frame.span.max() <= FAR:
        return []
    for nearest, farthest in pairwise([NEARBY, FAR, frame.span.max()]):
        fits = other_fits(space.sample, frame, frame.cloud(frame.origin, FAR_FITS, nearest, farthest))
        values = probe.worst(fits)
        ranked = fits[np.argsort(values, kind="stable")[: np.isfinite(values).sum()]]
        found += apart(frame, [frame.origin, *ranked], FAR_APART * nearest)[1 : 1 + FAR_STARTS]
    return found


def _valleys(points: Array, values: Array) -> list[int]:
    """The points that are lower than all their neighbours, lowest first."""
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0])
        padded = np.concatenate([[np.inf], values[order], [np.inf]])
        found = order[values[order] < np.minimum(padded[:-2], padded[2:])]
    else:
        neighbours = KDTree(points).query(points, NEIGHBOURS + 1)[1][:, 1:]
        found = np.flatnonzero(values < values[neighbours].min(axis=1))
    return found[np.argsort(values[found], kind="stable")].tolist()


def _sweep(probe: _Probe, point: Array) -> Array:
    """Lower the sum of squared violations one parameter at a time, over its whole range.

    A probability is flat over most of a wide box, and so is the largest violation wherever any one moment is. The
    sum still falls, and a line shows where the flat part ends.
    """
    least = np.inf
    for _ in range(SWEEPS):
        before = least
        for axis in range(len(point)):
            point, least = _best_on_line(probe, point, axis)
        if not least < WORTHWHILE * before:
            break
    return point


def _best_on_line(probe: _Probe, point: Array, axis: int) -> tuple[Array, float]:
    """Halve the steps beside the best value so far, and those over which the moments change most."""
    box = probe.sample.box

    def at(positions: Array) -> Array:
        points = np.tile(point, (len(positions), 1))
        points[:, axis] = positions
        return np.clip(probe.means(points), -HUGE, HUGE)

    def misfit(means: Array) -> Array:
        return (np.minimum(means, 0.0) ** 2).sum(axis=1)

    edges = np.linspace(box.lower[axis], box.upper[axis], LINE_POINTS + 1)
    positions = np.unique([*(edges[1:] + edges[:-1]) / 2, point[axis]])
    means = at(positions)
    for number in range(LINE_ROUNDS[1]):
        changes, best = np.abs(np.diff(np.tanh(means), axis=0)), int(misfit(means).argmin())
        if number >= LINE_ROUNDS[0] and changes.max() < STEP_IN_MEAN:
            break
        change = changes.sum(axis=1)
        change[max(best - 1, 0) : best + 1] = np.inf
        split = np.argsort(-change, kind="stable")[:LINE_SPLITS]
        middles = (positions[split] + positions[split + 1]) / 2
        positions = np.insert(positions, split + 1, middles)
        means = np.insert(means, split + 1, at(middles), axis=0)
    best = int(np.lexsort((np.abs(positions - point[axis]), misfit(means)))[0])
    return np.where(np.arange(len(point)) == axis, positions[best], point), float(misfit(means)[best])
