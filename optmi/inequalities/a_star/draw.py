"""The search of one branch of one draw: descents on its rows, each scored by the definition where it ends."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from optmi.inequalities.a_star.definitions import Definition, Levels, Params
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.space import Program
from optmi.inequalities.spreads import Process
from optmi.inputs.checks import Array
from optmi.search.trust_region import COARSE, Local, TrustRegion
from optmi.solvers.choice import SolverChoice
from optmi.solvers.log import SolveLog

GAIN = 0.005  # in standard errors: less is not worth a search
RENEWALS = 3  # of the process that a descent holds
LARGE_NU = 3.0  # about that of a branch that sets a critical value


class Attained(NamedTuple):
    """A draw's value, with the branch and the point that attain it, and whether a search of it stopped unfinished."""

    value: float
    branch: int
    point: Array
    unfinished: bool = False


class Task(NamedTuple):
    """``best`` is what the draw has attained so far."""

    draw: int
    branch: int
    start: Array
    best: Attained


class DrawSearch:
    """It goes to the workers."""

    def __init__(self, definition: Definition, region: TrustRegion, solvers: SolverChoice) -> None:
        self.definition, self.region, self.space = definition, region, definition.space
        self._program = Program(definition.name, definition.model, self.space, solvers)

    def __call__(self, tasks: Sequence[Task]) -> list[tuple[Attained, SolveLog]]:
        """Tasks that share a start should be next to each other."""
        found, held = [], dict[bytes, Process]()
        for draw, branch, start, best in tasks:
            if (key := start.tobytes()) not in held:
                held = {key: self.definition.process(self.space.sample.at(start))}
            log = SolveLog()
            found.append((self._descend(draw, branch, start, held[key], best, log), log))
        return found

    def typical_optimum(self, branch: int, start: Array, log: SolveLog) -> Array:
        """Where a branch is best in a draw whose only noise is its own, or else comes nearest to being allowed."""
        process = self.definition.process(self.space.sample.at(start))
        return self.region.descend(partial(self.model, None, branch, process, 0.0), start, COARSE, log).point

    def model(
        self, draw: int | None, branch: int, process: Process, best: float, point: Array
    ) -> Local | None:
        """The rows at a point, with the simulated standard deviations from a ``process`` that is held."""
        definition, lines = self.definition, self.space.lines(point, draw)
        if lines is None:
            return None
        if draw is None:
            lines.nu[branch, 0] = LARGE_NU
        levels = definition.levels(process, lines.t)
        limits = np.concatenate([definition.limits(levels, branch), lines.limits])
        return Local(point, definition.terms(levels, lines.nu, branch, best), limits)

    def params(self, draw: int, branch: int, at: Snapshot) -> tuple[Params, Params]:
        """Those of the paper's program, with the simulated standard deviations at their values here."""
        params, start = self.definition.params(*self._exact(draw, at, self.definition.process(at)), branch)
        return params | self.space.params(at, None, draw, resample=True), start

    def _descend(
        self, draw: int, branch: int, point: Array, process: Process, best: Attained, log: SolveLog
    ) -> Attained:
        definition, space = self.definition, self.space
        point = self._program.improved(point, partial(self.params, draw, branch), log)
        for _ in range(RENEWALS):
            model = partial(self.model, draw, branch, process, best.value)
            found = self.region.descend(model, point, COARSE, log, best.value - GAIN)
            point, at = found.point, space.sample.look(found.point) if found.value < best.value else None
            if at is None or at.impossible or found.violation or space.shortfall(point):
                break
            levels, nu = self._exact(draw, at, process := definition.process(at))
            values = np.where(
                definition.violations(levels) > 0, np.inf, definition.objectives(levels, nu)[:, 0]
            )
            if values.min() < best.value:
                best = Attained(float(values.min()), int(values.argmin()), point, best.unfinished)
            if abs(values[branch] - found.value) < 2 * GAIN:
                break
        spent = found.outcome == "failed" or (found.outcome == "spent" and found.value < best.value + GAIN)
        return best._replace(unfinished=best.unfinished or spent)

    def _exact(self, draw: int, at: Snapshot, process: Process) -> tuple[Levels, Array]:
        t = at.t[:, None]
        return self.definition.levels(process, t), at.only(np.array([draw])).resampled_t - t
