"""Moments that are very slack at an end, but selected in some other part of the confidence set.

The critical value jumps up there, so the set may reach further, and no small step from the end shows that.
"""

from dataclasses import dataclass, replace

import numpy as np

from optmi.inequalities.projection.climb import Climber, Task
from optmi.inputs.checks import Array
from optmi.solvers.log import SolveLog

MOST_MOMENTS = 32  # that a set tries to select
STARTS = 2  # for each end


@dataclass(frozen=True, eq=False)
class FarMoment:
    """An accepted point at which one moment is selected, and the critical value there."""

    moment: int
    point: Array
    critical_value: float


def find_far_moments(climber: Climber, task: Task, log: SolveLog) -> list[FarMoment]:
    """Try to select each moment that is dropped at the task's start, the slackest first. The richest finds go first."""
    here, found = climber.model_at(task.start, log), []
    assert here
    needed = np.isinf(here.room) | ((here.at.t <= 0) & (here.room >= 0))
    lacking = (here.room < 0) & ~here.at.constant
    for _ in range(MOST_MOMENTS):
        if not lacking.any():
            break
        moment = int(np.where(lacking, here.room, np.inf).argmin())
        outcome = climber(replace(task, held=needed | (np.arange(len(needed)) == moment)))
        log.absorb(outcome.log)
        there = climber.model_at(outcome.found[-1].point, log) if outcome.found else None
        if there and there.room[moment] >= 0:
            found.append(FarMoment(moment, there.at.point, there.verdict.critical_value))
            lacking &= there.room < 0
        lacking[moment] = False
    return sorted(found, key=lambda each: -each.critical_value)


def toward_far_moments(climber: Climber, task: Task, far: list[FarMoment], log: SolveLog) -> list[Task]:
    """Searches that hold one such moment selected, with all that are so at the task's start."""
    here = climber.model_at(task.start, log)
    assert here
    richer = [
        each
        for each in far
        if here.room[each.moment] < 0 and each.critical_value > here.verdict.critical_value
    ]
    return [
        replace(task, start=each.point, held=(here.room >= 0) | (np.arange(len(here.room)) == each.moment))
        for each in richer[:STARTS]
    ]
