"""Test points all over the box and then, for one or two parameters, finer grids over what was accepted."""

import itertools

import numpy as np

from optmi.inputs.checks import Array
from optmi.resampling.draws import generator
from optmi.search import moves, sampling
from optmi.search.frame import FAR
from optmi.search.test import Budget, Verdict
from optmi.search.trail import Trail

CLOUD_PARAMETERS = 4  # with more, no affordable cloud is dense, so it grows no further
COVERED = 0.9  # of a grid's margin: an accepted point farther out calls for another grid
LEAST_RANGE = 4  # steps of the test: a grid around a lone point needs some size
GAP_PRECISION = 1e-6  # an edge that is no end of an interval needs no more
BETWEEN = 63  # places between two accepted neighbours at which the targets are compared
NEAR_MISS = 1.0  # a misfit, in standard errors
PROBE_ROUNDS, PROBES = 6, 128  # each round gathers closer round the least misfits
LINE_PROBES = 12  # which lie as densely on a line as those do in a plane


class Scan:
    """``grid`` is the last one tested, with an axis for each parameter and then one for a point's coordinates."""

    def __init__(self, trail: Trail, budget: Budget) -> None:
        self._trail, self._budget, self._test = trail, budget, trail.test
        self.grid: Array | None = None
        self._covered: dict[float, Array] = {}  # by the reach of ``_cover``, the corners of its last grid
        self._looked: set[float] = set()  # the ends of a line that have been looked past

    def survey(self) -> None:
        """The whole box evenly, and every distance from the frame's origin, in case the box is very wide."""
        box, frame, budget = self._test.box, self._trail.frame, self._budget
        d = len(box.free)
        if d in budget.survey:
            self._judge_grid(_grid(np.array([box.lower, box.upper]), budget.survey[d]))
        else:
            self._trail.judge(box.spread(budget.spread))
        if frame.span.max() > FAR:
            count = budget.cloud * min(d, CLOUD_PARAMETERS)
            self._trail.judge(sampling.cloud(frame, frame.origin, count, self._test.step, frame.span.max()))

    def refine(self) -> None:
        """Grids over the accepted points, and over those near the data if the set runs on far from there."""
        self._cover(np.inf)
        if (np.abs(self._trail.frame.local(self._trail.accepted)) > FAR).any():
            self._cover(FAR)
        if len(self._test.box.free) == 1:
            self._bisect_edges()
            while self._look_beyond():
                self._bisect_edges()

    def try_targets(self) -> None:
        """On a line, a target that is not monotone is extreme inside a piece of the set."""
        pairs = [(a.point, b.point) for a, b in self._neighbours() if a.accepted and b.accepted]
        if pairs and self._test.extra:
            points = np.concatenate([np.linspace(*pair, BETWEEN + 2) for pair in pairs])
            values = np.array([self._test.values(point)[1:] for point in points])
            self._trail.judge(points[[*values.argmin(axis=0), *values.argmax(axis=0)]], "targets")

    def probe_near_misses(self) -> None:
        """Look around the points that the test only just rejects, away from those that it accepts.

        Where the critical value jumps up, the set can have an island that is smaller than the grid's step.
        """
        trail, frame, random = self._trail, self._trail.frame, generator(self._test.seed, "islands")
        for _ in range(PROBE_ROUNDS):
            points, accepted, misfits = map(np.array, zip(*trail.verdicts))
            local, close = frame.local(points), misfits < NEAR_MISS
            step = np.ptp(local[close], axis=0) / self._budget.side[2] + self._test.step
            low, high = local[accepted].min(axis=0) - step, local[accepted].max(axis=0) + step
            near = np.flatnonzero(close & ((local < low) | (local > high)).any(axis=1))
            if not near.size:
                return
            odds = misfits[near] ** -2
            count = LINE_PROBES if local.shape[1] == 1 else PROBES
            centres = points[random.choice(near, count, p=odds / odds.sum())]
            trail.judge(frame.move(centres, step * random.standard_normal(centres.shape)))

    def _cover(self, within: float) -> None:
        """Grids over the accepted points ``within`` a distance of the frame's origin, until one holds them all."""
        frame, budget = self._trail.frame, self._budget
        for _ in range(budget.grids):
            local = frame.local(self._trail.accepted)
            inside = local[np.abs(local).max(axis=1) <= within]
            if not len(inside) or self._holds(within, inside):
                return
            corners = np.array([inside.min(axis=0), inside.max(axis=0)])
            margin = budget.margin * np.maximum(corners[1] - corners[0], LEAST_RANGE * self._test.step)
            margins, side = np.array([-margin, margin]), budget.side[len(margin)]
            self._covered[within] = frame.origin + (corners + COVERED * margins) @ frame.axes.T
            if frame.turned:
                grid = _grid(corners + margins, side)
                self._judge_grid(frame.move(frame.origin, grid.reshape(-1, len(margin))).reshape(grid.shape))
            else:  # spend no points outside the box
                self._judge_grid(_grid(frame.move(frame.origin, corners + margins), side))

    def _holds(self, within: float, inside: Array) -> bool:
        if within not in self._covered:
            return False
        low, high = self._trail.frame.local(self._covered[within])
        return bool(((inside > low) & (inside < high)).all())

    def _judge_grid(self, grid: Array) -> None:
        self.grid = grid
        self._trail.judge(grid.reshape(-1, grid.shape[-1]))

    def _neighbours(self) -> list[tuple[Verdict, Verdict]]:
        return list(itertools.pairwise(sorted(self._trail.verdicts, key=lambda each: each.point[0])))

    def _bisect_edges(self) -> None:
        frame, precision = self._trail.frame, self._budget.precision
        edges = [(a, b) if a.accepted else (b, a) for a, b in self._neighbours() if a.accepted != b.accepted]
        items = []
        for number, (inside, outside) in enumerate(edges):
            share = precision if number in (0, len(edges) - 1) else max(precision, GAP_PRECISION)
            enough = share * max(abs(frame.local(inside.point)[0]), self._test.step)
            gap = frame.distance(inside.point, outside.point)[0]
            if gap > enough:
                items.append((inside.point, outside.point, int(np.ceil(np.log2(gap / enough)))))
        self._trail.run(moves.close_in, items, "ends")

    def _look_beyond(self) -> bool:
        """Bisection stops at any change of verdict, and where the critical value jumps the test may accept again."""
        accepted = self._trail.accepted
        offsets = np.ptp(accepted) * np.array(self._budget.beyond)
        ends = [
            (end, sign)
            for end, sign in ((accepted.min(), -1), (accepted.max(), 1))
            if end not in self._looked
        ]
        self._looked.update(end for end, _ in ends)
        points = np.reshape([end + sign * offsets for end, sign in ends], (-1, 1))
        return any(each.accepted for each in self._trail.judge(points, "beyond"))


def _grid(corners: Array, side: int) -> Array:
    return np.stack(np.meshgrid(*np.linspace(corners[0], corners[1], side).T), axis=-1)
