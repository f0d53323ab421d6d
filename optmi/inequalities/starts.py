"""Where the searches for the index start. No solver runs here.

Far from the data a standardised mean is flat, since the standard deviation grows with the mean, and a solver stops at
once. With the standard deviations held it is not: for moments that are linear in theta, one step of least squares
crosses any distance. A probability is flat however it is weighted, so the data are also sought along each axis.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.snapshot import CERTAIN
from optmi.inequalities.space import frame_at
from optmi.inputs.checks import Array
from optmi.search import sampling
from optmi.search.frame import FAR, Frame
from optmi.search.stencil import Stencil
from optmi.search.whitening import Measure, fit_frame

SCAN = 256  # points of the box, and twice as many with more than one parameter
STARTS = 12  # of each kind: valleys of the scan, fits from afar, and points near the best fit
LINE_POINTS, LINE_SPLITS = 17, 4  # of a sweep along an axis: at first, and more in each round
REPEATS = 8  # the most sweeps, weightings or steps. Each weighting gains several digits


@dataclass(frozen=True, eq=False)
class Starts:
    """``points`` begins with the best one.

    Attributes:
        untried: The valleys of a dense scan that are not among them.
        fitted: Where the moments come nearest to binding, and where they are least violated, by least squares.
        highest: Each moment's highest mean at the points tried.
        varies: Whether each moment had a standard deviation at any of them.
    """

    points: Array
    untried: Array
    fitted: Array
    highest: Array
    varies: NDArray[np.bool_]


def find_starts(sample: Sample, effort: int) -> Starts:
    """The valleys of a scan, fits by least squares from every distance, and points near the best of those."""
    box, d, means = sample.box, len(sample.box.free), _Means(sample)
    size, count = SCAN * min(d, 2) or 1, STARTS * effort
    points = sampling.scan(box, size)
    values = means.worst(points)
    means.refuse_undefined()
    if not d:
        return Starts(points, points[:0], points, means.highest, means.varies)

    def best(candidates: list[Array]) -> Array:
        return candidates[means.worst(np.array(candidates)).argmin()]

    zero = box.clip(np.zeros(d))
    swept = [] if sample.affine else [_sweep(means, start) for start in (points[values.argmin()], zero)]
    binding = best([_fit(sample, start, np.inf) for start in (zero, *swept[:1])])
    fitted = np.array([binding, _fit(sample, best([binding, *swept]), 0.0)])
    if sample.affine and box.constraints is None:
        return Starts(fitted[1:], points[:0], fitted, means.highest, means.varies)

    frame, error = frame_at(sample, fitted[1]), 1 / sample.root_n
    valleys = points[sampling.valleys((points[:size] - box.lower) / box.width, values[:size])]
    valleys, untried = np.split(valleys, [count * (4 if d <= 2 else 1)])
    near = sampling.cloud(frame, frame.origin, count * (1 + d), error, 1.0)
    far = sampling.cloud(
        frame, frame.origin, count * (4 if frame.span.max() > FAR else 1), 1.0, frame.span.max() + 1
    )
    far = np.array(
        [_gauss_newton(_weighted(sample, frame.origin), frame, start, error, 0.0) for start in far]
    )
    near, far = (each[np.argsort(means.worst(each), kind="stable")] for each in (near, far))
    near, far = sampling.distinct(frame, near, 3 * error), sampling.distinct(frame, far, 1.0)
    starts = np.array([*fitted, *swept, points[values.argmin()], *valleys, *near[: count // 3], *far[:count]])
    starts = starts[np.argsort(means.worst(starts), kind="stable")]
    return Starts(starts, untried[: len(untried) * (d <= 2)], fitted, means.highest, means.varies)


class _Means:
    """The standardised means, with a record of what they were anywhere."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.highest, self.varies = np.full(len(sample.names), -np.inf), np.zeros(len(sample.names), bool)
        self._undefined: list[Array] = []

    def __call__(self, points: Array) -> Array:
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
        return -self(points).min(axis=1)

    def refuse_undefined(self) -> None:
        """Raise the error that names a moment which was not finite, if one was."""
        for point in self._undefined[:3]:  # more than one, since a lone evaluation may round otherwise
            self.sample.at(point)


def _fit(sample: Sample, point: Array, ceiling: float) -> Array:
    """``_gauss_newton``, with the weights and the frame renewed until they hold."""
    for _ in range(REPEATS):
        (level,), (sd,) = sample.summaries(point[None])
        if not np.isfinite(level).all():
            break
        means, error = _weighted(sample, point), 1 / sample.root_n
        point = _gauss_newton(means, fit_frame(means, sample.box, point, error), point, error, ceiling)
        if not (sample.summaries(point[None])[1] < sd / 2).any():
            break
    return point


def _weighted(sample: Sample, point: Array) -> Measure:
    """The plain means over the standard deviations at one point."""
    (level,), (sd,) = sample.summaries(point[None])
    size = np.where(sd > 0, sd, np.abs(level) + (level == 0))
    return np.errstate(over="ignore")(lambda points: sample.summaries(points)[0] / size)


def _gauss_newton(means: Measure, frame: Frame, point: Array, step: float, ceiling: float) -> Array:
    """Lower the sum of the squared means that are below ``ceiling``."""
    for _ in range(REPEATS):
        rows = Stencil(frame, point, step).rows(means)
        counted = rows[rows[:, 0] < ceiling]
        # A direction that moves no moment by a thousandth of the usual is not worth following.
        direction = np.linalg.lstsq(counted[:, 1:], -np.nan_to_num(counted[:, 0]), rcond=1e-3)[0]
        trials = frame.move(point, 0.5 ** np.arange(REPEATS)[:, None] * direction)
        misfits = _misfit(means(trials), ceiling)
        if not misfits.min() + step**2 < _misfit(rows[:, 0], ceiling):
            break
        point = trials[misfits.argmin()]
    return point


@np.errstate(over="ignore")
def _misfit(means: Array, ceiling: float = 0.0) -> Array:
    return np.nan_to_num((np.minimum(means, ceiling) ** 2).sum(axis=-1), nan=np.inf)


def _sweep(means: _Means, point: Array) -> Array:
    """Lower the sum of the squared violations one parameter at a time, while that halves it."""
    least = np.inf
    for _ in range(REPEATS):
        before = least
        for axis in range(len(point)):
            point, least = _best_on_line(means, point, axis)
        if not 0 < least < before / 2:
            break
    return point


def _best_on_line(means: _Means, point: Array, axis: int) -> tuple[Array, float]:
    """Halve the steps beside the best value so far, and those over which the moments change most.

    It ends when no step changes a moment by half a standard deviation, so that none can hide the data.
    """
    box, moves = means.sample.box, np.arange(len(point)) == axis
    edges = np.linspace(box.lower[axis], box.upper[axis], LINE_POINTS + 1)
    positions = np.unique([*(edges[1:] + edges[:-1]) / 2, point[axis]])
    values = means(np.where(moves, positions[:, None], point))
    for number in range(np.finfo(float).nmant):
        changes, best = np.abs(np.diff(np.tanh(values), axis=0)), int(_misfit(values).argmin())
        if number >= REPEATS and changes.max() < 0.5:
            break
        change = changes.sum(axis=1)
        change[max(best - 1, 0) : best + 1] = np.inf
        split = np.argsort(-change, kind="stable")[:LINE_SPLITS]
        middles = (positions[split] + positions[split + 1]) / 2
        positions = np.insert(positions, split + 1, middles)
        values = np.insert(values, split + 1, means(np.where(moves, middles[:, None], point)), axis=0)
    best = int(np.lexsort((np.abs(positions - point[axis]), _misfit(values)))[0])
    return np.where(moves, positions[best], point), float(_misfit(values)[best])
