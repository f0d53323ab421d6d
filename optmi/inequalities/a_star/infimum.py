"""Each draw's A*, searched only as far as a question turns on it.

A draw's starts are taken in the order of their floors. So what a draw has after some number of them depends on nothing
else, and no answer depends on what was asked before.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optmi.inequalities.a_star.draw import GAIN, Attained, DrawSearch, Task
from optmi.inequalities.a_star.survey import Survey
from optmi.inputs.checks import Array
from optmi.resampling.draws import chunks, quantile
from optmi.resampling.parallel import Workers
from optmi.solvers.log import SolveLog

FEW = 200  # draws
DRAWS_PER_TASK = 32  # about a tenth of a second, far more than it costs to send


@dataclass(frozen=True, eq=False)
class Infima:
    """Each draw's A*, with the solves behind them.

    Attributes:
        started: Whether each has been searched from one start at least.
        floors: About what each would be at least, were its other starts taken.
        lowest: The values, but with each unfinished draw at the floor of all its starts.
    """

    attained: Sequence[Attained]
    values: Array
    started: NDArray[np.bool_]
    floors: Array
    lowest: Array
    log: SolveLog

    @property
    def unfinished(self) -> int:
        return sum(each.unfinished for each in self.attained)


class Infimum:
    """One A* problem, with the starts that have been taken so far."""

    def __init__(self, survey: Survey, search: DrawSearch, workers: Workers) -> None:
        self.survey, self.search, self._workers = survey, search, workers
        self._order = np.argsort(floors := survey.floors, axis=0, kind="stable")
        self._floors = np.vstack(
            [np.take_along_axis(floors, self._order, 0), np.full(floors.shape[1], np.inf)]
        )
        # For each draw, what it has after each number of starts.
        self._after = [[(survey.attained(draw), SolveLog())] for draw in range(floors.shape[1])]

    @cached_property
    def every(self) -> Infima:
        """With every draw searched."""
        return self.where(lambda found: np.ones(len(found.values), dtype=bool))

    def around(self, alphas: Sequence[float], level: float = -np.inf) -> Infima:
        """As good as ``every`` for the quantiles of -A* at ``1 - alphas``, and for which draws are above ``level``."""

        def straddles(found: Infima) -> NDArray[np.bool_]:
            cuts = np.array([level, *(-quantile(-found.values, alpha) for alpha in alphas)])[:, None]
            return np.asarray(((found.floors < cuts) & (cuts <= found.values)).any(axis=0))

        return self.where(straddles)

    def where(self, matters: Callable[[Infima], NDArray[np.bool_]]) -> Infima:
        """With starts taken until no draw that they could lower ``matters``."""
        done, log = np.zeros(len(self._after), dtype=np.intp), SolveLog() + self.survey.log
        while True:
            found = self._infima(done, log)
            wanted = np.flatnonzero((found.floors < found.values - GAIN) & matters(found))
            if not (wanted.size and self.search.space.box.free):
                return found
            # The lowest floors go first, since each may move a quantile and so spare others.
            wanted = wanted[np.argsort(found.floors[wanted], kind="stable")][
                : 2 * DRAWS_PER_TASK + done.sum() // 2
            ]
            self._search_next([draw for draw in wanted.tolist() if len(self._after[draw]) == done[draw] + 1])
            done[wanted] += 1
            for draw in wanted:
                log.absorb(self._after[draw][done[draw]][1])

    def _infima(self, done: NDArray[np.intp], log: SolveLog) -> Infima:
        attained = [after[count][0] for after, count in zip(self._after, done.tolist())]
        values, floors = np.array([each.value for each in attained]), self._floors[done, np.arange(len(done))]
        lowest = np.where([each.unfinished for each in attained], np.minimum(values, self._floors[0]), values)
        # Now and then a search passes its floor. That moves a quantile by one draw, which matters if they are few.
        margin = self.survey.gain * min(FEW / len(values), 1.0)
        floors = np.subtract(floors, margin, out=values.copy(), where=floors < values - GAIN)
        return Infima(attained, values, done > 0, floors, lowest, log)

    def _search_next(self, draws: list[int]) -> None:
        """One more start of each of these draws."""
        tasks = sorted(map(self._next_task, draws), key=lambda task: task.start.tolist())
        runs = [tasks[run.start : run.stop] for run in chunks(len(tasks), DRAWS_PER_TASK)]
        for run, found in zip(
            runs, self._workers.map(self.search, runs, self.search.definition.name, _restored)
        ):
            for task, outcome in zip(run, found):
                self._after[task.draw].append(outcome)

    def _next_task(self, draw: int) -> Task:
        done = self._after[draw]
        return self.survey.task(int(self._order[len(done) - 1, draw]), draw, done[-1][0])


def _restored(plain: list[Any]) -> list[tuple[Attained, SolveLog]]:
    return [(Attained(*fields), log) for fields, log in plain]
