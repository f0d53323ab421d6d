"""Test points all over the box and then, for one or two parameters, finer grids over what was accepted."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from optmi.inequalities.projection.climb import Climber
from optmi.inequalities.space.space import FAR
from optmi.inputs.checks import Array
from optmi.resampling.draws import chunks, generator
from optmi.resampling.parallel import Workers
from optmi.search.frame import Frame
from optmi.solvers.log import SolveLog

SIDE = {1: 201, 2: 31}  # grid points along each parameter
SPREAD_POINTS = 256  # in place of a grid, with more parameters
CLOUD_POINTS = 128  # for each parameter
MOST_GRIDS = 12
NEAR_MISS = 1.0  # in standard errors
PROBE_ROUNDS, PROBES = 6, 128
END_PRECISION, GAP_PRECISION = 2e-8, 1e-6  # of an edge's distance from the frame's origin
POINTS_PER_TASK = 64


class Scan:
    """Every point tested so far, and by how much it was rejected."""

    def __init__(self, climber: Climber, workers: Workers, log: SolveLog) -> None:
        self._climber, self._workers, self._log, self._box = climber, workers, log, climber.space.box
        self.points: Array = np.empty((0, len(self._box.free)))
        self.rejections: Array = np.empty(0)
        frame, d = climber.space.frame, len(self._box.free)
        self._chart = frame if frame.turned else Frame(self._box, np.zeros(d), np.eye(d))  # the grids' axes
        self._covered: dict[float, tuple[Array, Array]] = {}
        self._fresh = False  # whether a grid was tested since the edges were last bisected

    @property
    def accepted(self) -> NDArray[np.bool_]:
        return self.rejections == 0

    def test(self, points: Array) -> NDArray[np.bool_]:
        runs = [points[run] for run in chunks(len(points), POINTS_PER_TASK)]
        found = self._workers.map(partial(_rejections, self._climber), runs, "scan")
        for _, log in found:
            self._log.absorb(log)
        rejections = np.array([each for some, _ in found for each in some])
        self.add(points, rejections)
        return rejections == 0

    def add(self, points: Array, rejections: Array) -> None:
        self.points = np.concatenate([self.points, points])
        self.rejections = np.concatenate([self.rejections, rejections])

    def probe_near_misses(self) -> None:
        """Look around the points that the test only just rejects, away from those that it accepts.

        Where the critical value jumps up, the set can have an island that is smaller than the grid's step.
        """
        frame, random = (
            self._climber.space.frame,
            generator(self._climber.space.sample.units.resampler.seed, "islands"),
        )
        for _ in range(PROBE_ROUNDS):
            local = frame.local(self.points)
            step = np.ptp(local[self.rejections < NEAR_MISS], axis=0) / SIDE[2] + self._climber.space.step
            inside = local[self.accepted]
            beyond = ((local < inside.min(axis=0) - step) | (local > inside.max(axis=0) + step)).any(axis=1)
            near = np.flatnonzero(beyond & (self.rejections < NEAR_MISS))
            if not near.size:
                return
            odds = self.rejections[near] ** -2
            centres = self.points[random.choice(near, PROBES, p=odds / odds.sum())]
            self.test(frame.move(centres, step * random.standard_normal(centres.shape)))

    def survey(self) -> None:
        """The whole box evenly, and every distance from the frame's origin, in case the box is very wide."""
        space, box = self._climber.space, self._box
        d = len(box.free)
        self.test(_grid(box.lower, box.upper, SIDE[d]) if d in SIDE else box.spread(SPREAD_POINTS))
        if space.frame.span.max() > FAR:
            self.test(space.cloud(space.origin, CLOUD_POINTS * min(d, 4)))

    def refine(self) -> None:
        """Grids over the accepted points, and over those near the data if the set runs on far from there."""
        for within in (np.inf, FAR):
            self._refine(within)
        if self._fresh and len(self._box.free) == 1:
            self._bisect_edges()
        self._fresh = False

    def _refine(self, within: float) -> None:
        """Grids over some accepted points and as far again as a quarter of their range, until one holds them all."""
        space, chart = self._climber.space, self._chart
        least = 4 * space.step * np.abs(chart.inverse @ space.frame.axes).sum(axis=1)
        for number in range(MOST_GRIDS):
            near = np.abs(space.frame.local(self.points)).max(axis=1) <= within
            inside = chart.local(self.points[self.accepted & near])
            if not len(inside) or (within < np.inf and near[self.accepted].all()):
                return
            low, high = inside.min(axis=0), inside.max(axis=0)
            covered = self._covered.get(within)
            if covered and (low > covered[0]).all() and (high < covered[1]).all():
                if not number:
                    return
                break
            reach = np.maximum(high - low, least) / 4
            self._test_grid(low - reach, high + reach, SIDE[len(low)])
            self._covered[within], self._fresh = (low - 0.9 * reach, high + 0.9 * reach), True
        if len(low) == 1:
            # The critical value jumps with theta, so slivers of the set can lie just past its edge.
            self._test_grid(low - reach / 8, low, 25)
            self._test_grid(high, high + reach / 8, 25)

    def _test_grid(self, low: Array, high: Array, side: int) -> None:
        chart = self._chart
        if not chart.turned:
            low, high = self._box.clip(low), self._box.clip(high)
        self.test(chart.move(chart.origin, _grid(low, high, side)))

    def _bisect_edges(self) -> None:
        space, order = self._climber.space, np.argsort(self.points[:, 0], kind="stable")
        points, accepted = self.points[order], self.accepted[order]
        edges = np.flatnonzero(accepted[1:] != accepted[:-1])
        for at in edges:
            inside, outside = points[[at, at + 1] if accepted[at] else [at + 1, at]]
            size = max(space.frame.distance(inside, space.origin)[0], 1 / space.root_n)
            precision = size * (END_PRECISION if at in (edges[0], edges[-1]) else GAP_PRECISION)
            steps = math.ceil(math.log2(max(space.frame.distance(inside, outside)[0] / precision, 1.0)))
            self.add(
                np.array(self._climber.bisect(inside, outside, self._log, steps)), np.array([0.0, np.inf])
            )


def _grid(low: Array, high: Array, side: int) -> Array:
    return np.stack(np.meshgrid(*np.linspace(low, high, side).T), axis=-1).reshape(-1, len(low))


def _rejections(climber: Climber, points: Array) -> tuple[list[float], SolveLog]:
    log = SolveLog()
    return [climber.rejection(point, log) for point in points], log
