"""The transport test as a search sees it, and some first points that it accepts.

A test solves many draws, where the statistic is one solve. So the statistic steers, and the test judges.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from optmi.errors import InputError
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.parameters import Box
from optmi.resampling.draws import generator
from optmi.resampling.parallel import Workers
from optmi.search import sampling
from optmi.search.evolution import evolve
from optmi.search.frame import Frame
from optmi.search.minimise import Objective
from optmi.search.stencil import Stencil
from optmi.search.step import Steps
from optmi.search.trust_region import COARSE, Local, TrustRegion
from optmi.search.whitening import MOST_TURNS, fit_frame
from optmi.solvers.catalogue import Entry
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog
from optmi.transport.critical.decision import Comparison, Procedure

Function = Callable[[Array], float]

TINY = 1e-100  # stands for zero in a ratio or a logarithm
WIDE, NARROW = (
    0.2,
    0.01,
)  # finite differences: one sees past the statistic's steps, the other along its valleys
SCAN, DESCENTS = 40, 3  # points for each parameter at which the statistic is compared, and starts among them
GUIDES = 8  # draws whose mean stands for the critical value


@dataclass(frozen=True, eq=False)
class Inversion:
    """A theta is accepted if ``need`` draws reach its statistic. No draw passes its ``ceiling``, if it has one."""

    procedure: Procedure
    box: Box
    ceiling: Array | None
    need: int
    steps: Steps

    @classmethod
    def of(cls, procedure: Procedure, box: Box, ceiling: Array | None, need: int) -> "Inversion":
        return cls(procedure, box, ceiling, need, Steps("step", SolverChoice("auto", {"step": Entry()})))

    def accepts(self, point: Array, log: SolveLog) -> bool:
        return not self._compare(point, log).rejects(self.need)

    def statistic(self, point: Array, log: SolveLog) -> float:
        return self._compare(point, log).statistic

    def level(self, near: Array, log: SolveLog) -> Function:
        """Roughly the critical value at any point, from the few draws that rank nearest to it at one."""

        def rough(point: Array, draws: Rows) -> Array:
            return self._compare(point, log).rough(draws) if self.ceiling is None else self.ceiling[draws]

        ranked = np.argsort(-rough(near, np.arange(self.procedure.draws.count)), kind="stable")
        guides = ranked[max(self.need - 1 - GUIDES // 2, 0) :][:GUIDES]
        return lambda point: max(float(rough(point, guides).mean()), TINY)

    def frame(self, origin: Array) -> Frame:
        """Fitted to the logarithm of each observation's mean cost. The statistic alone would not show collinearity."""

        def costs(point: Array) -> Array:
            found = self.procedure.costs(self.box.theta(point))
            if found.unexplained() is not None:
                return np.full(1, np.nan)
            return np.log(np.hstack([each.supply @ each.cost[0] for each in found.observed()]) + TINY)

        size = len(costs(origin))
        return fit_frame(
            lambda points: np.array([np.resize(costs(at), size) for at in points]), self.box, origin, WIDE / 2
        )

    def minima(self, seeds: Array, effort: int, workers: Workers, log: SolveLog) -> Array:
        """The accepted minima of the statistic, least first. If there are none, the least that is rejected.

        Descents start from the user's ``seeds``, from zero, and from the valleys of a scan.
        """
        box = self.box
        points = np.vstack([box.clip(np.zeros(len(box.free))), sampling.scan(box, SCAN * len(box.free))])
        values = np.array([self.statistic(point, log) for point in points])
        valleys = sampling.valleys(points / box.width, values)[: DESCENTS * effort]
        starts = [*seeds, *points[np.unique([0, values.argmin(), *valleys])]]
        for thorough in (False, True):
            found = workers.map(self._descend, [(start, thorough) for start in starts], "first point")
            for *_, part in found:
                log.absorb(part)
            found.sort(key=lambda each: each[2])
            if accepted := [point for point, accepts, *_ in found if accepts]:
                return np.array(accepted)
        if (row := self._compare(found[0][0], log).unexplained) is not None:
            raise InputError(
                "At every theta tried, the data has an outcome that the model can never produce, such as that of "
                f"row {self.procedure.declared.sample.labels[row]!r}. Correct the row, or pass start= with a theta "
                "that explains every row, within the ranges."
            )
        return found[0][0][None]

    def _descend(self, task: tuple[Array, bool]) -> tuple[Array, bool, float, SolveLog]:
        """Go down the statistic, in ever finer frames. Return the point, whether it is accepted, and its statistic.

        A ``thorough`` descent also looks between the statistic's flats, goes on by evolution, and last lets the
        critical value move with theta.
        """
        (start, thorough), log = task, SolveLog()
        lowest, extent = Lowest(partial(self.statistic, log=log), start), np.ones(len(start))
        random = generator(self.procedure.draws.seed, "first point")
        if lowest.value == np.inf:
            return start, False, np.inf, log

        def improve(loss: Function, tolerance: float) -> Array:
            logarithm = lambda at, _: np.log(loss(at) + TINY)  # noqa: E731
            return evolve(logarithm, frame, lowest.point, extent, tolerance, Objective.trials, random)

        for _ in range(MOST_TURNS):
            before = max(lowest.value, TINY)
            if thorough:
                _leave_flat(lowest, self.box)
            frame = self.frame(lowest.point)
            for step in (WIDE, NARROW**2):
                model = partial(_least, lowest, before, frame, step)
                TrustRegion(frame, extent, self.steps).descend(model, lowest.point, step / 10, log)
                if lowest.value > before / 2 and self.accepts(lowest.point, log):
                    return lowest.point, True, lowest.value, log
            if thorough:
                improve(lowest, COARSE)
            if not lowest.value < before / 2:
                break
        point = lowest.point
        if thorough and self.ceiling is None and not self.accepts(point, log):
            level = self.level(point, log)
            point = improve(lambda at: lowest(at) / level(at), WIDE)
        return point, self.accepts(point, log), lowest.value, log

    def _compare(self, point: Array, log: SolveLog) -> Comparison:
        return Comparison(self.procedure, self.box.theta(point), self.ceiling, None, log)


class Lowest:
    """A function that remembers where it was least."""

    def __init__(self, function: Function, start: Array) -> None:
        self._function, self.point, self.value = function, start, function(start)

    def __call__(self, point: Array) -> float:
        if (value := self._function(point)) < self.value:
            self.point, self.value = point, value
        return value


def slopes(function: Function, frame: Frame, step: float, point: Array) -> Array:
    """A function's value and its slopes, as one row."""
    stencil = Stencil(frame, point, step, central=step >= WIDE)
    return stencil.rows(lambda points: np.array([[function(at)] for at in points]))


def _least(function: Function, unit: float, frame: Frame, step: float, point: Array) -> Local | None:
    row = slopes(function, frame, step, point) / unit
    return Local(point, row, row[:0]) if np.isfinite(row[0, 0]) else None


def _leave_flat(lowest: Lowest, box: Box) -> None:
    """Where every probability is 0 or 1 the statistic is flat. Any dip lies at the flat's edge, so bisect for that."""
    start, flat, alone = lowest.point, lowest.value, np.eye(len(box.free), dtype=bool)
    for wall in (*np.where(alone, box.lower, start), *np.where(alone, box.upper, start)):
        sampling.bisect(lambda at: lowest(at) == flat, start, wall, np.finfo(float).nmant)
