"""For one or two parameters: test a grid over the box, then finer grids over what was accepted."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

from optmi.inequalities.search.climb import Climber
from optmi.inputs.checks import Array
from optmi.resampling.draws import chunks
from optmi.resampling.parallel import Workers
from optmi.solvers.log import SolveLog

SIDE = {1: 201, 2: 31}  # grid points along each parameter
MOST_GRIDS = 12
POINTS_PER_TASK = 64


class Scan:
    """Every point tested so far, and whether it was accepted."""

    def __init__(self, climber: Climber, workers: Workers, log: SolveLog) -> None:
        self._climber, self._workers, self._log, self._box = climber, workers, log, climber.space.box
        self.points: Array = np.empty((0, len(self._box.free)))
        self.accepted: NDArray[np.bool_] = np.empty(0, dtype=bool)
        self._covered: tuple[Array, Array] | None = None

    def test(self, points: Array) -> NDArray[np.bool_]:
        runs = [points[run] for run in chunks(len(points), POINTS_PER_TASK)]
        found = self._workers.map(partial(_accepts, self._climber), runs, "scan")
        for _, log in found:
            self._log.absorb(log)
        accepted = np.array([each for flags, _ in found for each in flags], dtype=bool)
        self.add(points, accepted)
        return accepted

    def add(self, points: Array, accepted: NDArray[np.bool_]) -> None:
        self.points, self.accepted = (
            np.concatenate([self.points, points]),
            np.concatenate([self.accepted, accepted]),
        )

    def grid(self, low: Array, high: Array, side: int | None = None) -> None:
        axes = np.linspace(self._box.clip(low), self._box.clip(high), side or SIDE[len(low)]).T
        self.test(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(low)))

    def refine(self) -> None:
        """Grids over the accepted points and as far again as a quarter of their range, until one holds them all."""
        for number in range(MOST_GRIDS):
            inside = self.points[self.accepted]
            low, high = inside.min(axis=0), inside.max(axis=0)
            if self._covered and (low > self._covered[0]).all() and (high < self._covered[1]).all():
                if not number:
                    return
                break
            reach = np.maximum(high - low, 4 * self._climber.space.step) / 4
            self.grid(low - reach, high + reach)
            self._covered = low - 0.9 * reach, high + 0.9 * reach
        if len(low) == 1:
            # The critical value jumps with theta, so slivers of the set can lie just past its edge.
            inside = self.points[self.accepted]
            self.grid(inside.min(axis=0) - reach / 8, inside.min(axis=0), 25)
            self.grid(inside.max(axis=0), inside.max(axis=0) + reach / 8, 25)
            self._bisect_edges()

    def _bisect_edges(self) -> None:
        order = np.argsort(self.points[:, 0], kind="stable")
        points, accepted = self.points[order], self.accepted[order]
        edges = np.flatnonzero(accepted[1:] != accepted[:-1])
        for at in edges:
            inside, outside = (at, at + 1) if accepted[at] else (at + 1, at)
            steps = 20 if at in (edges[0], edges[-1]) else 8
            pair = self._climber.bisect(points[inside], points[outside], self._log, steps)
            self.add(np.array(pair), np.array([True, False]))


def _accepts(climber: Climber, points: Array) -> tuple[list[bool], SolveLog]:
    log = SolveLog()
    return [climber.accepts(point, log) for point in points], log
