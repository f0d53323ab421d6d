"""A run of searches toward one end from scattered starts, each building on the best before it.

Which moments are selected is a discrete choice, so a confidence set has many local ends. They can lie far apart
and differ by a tenth of the interval's width.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optmi.inequalities.projection.climb import Climber, Outcome, Task
from optmi.inputs.checks import Array
from optmi.resampling.draws import generator

COOLING: Sequence[float] = (0.6, 0.2)
NOISY_COOLING: Sequence[float] = (0.6, 0.3, 0.15)
SHORTFALL = 0.03  # of the width: a softened solution this far behind the best is not worth settling


@dataclass(frozen=True, eq=False)
class Restarts:
    """``task`` starts at the best point so far. ``others`` are the centre and the other ends' witnesses."""

    task: Task
    others: Array
    number: int
    count: int
    noisy: Sequence[int] = ()  # for SPUR1, moments to try as the worst one


def restart(climber: Climber, item: Restarts) -> list[Outcome]:
    task, outcomes = item.task, []
    rng = generator(climber.space.sample.units.resampler.seed, "starts", item.number)
    best, value = task.start, task.sign * climber.values(task.start)[task.target]

    def attempt(start: Array, cooling: Sequence[float], worst: int | None = None) -> None:
        nonlocal best, value
        worthwhile = value - SHORTFALL * task.width * (1 if worst is None else 2)
        outcomes.append(
            climber(replace(task, start=start, temperatures=cooling, worst=worst, worthwhile=worthwhile))
        )
        for witness in outcomes[-1].found:
            if task.sign * witness.values[task.target] > value:
                best, value = witness.point, task.sign * witness.values[task.target]

    reach = np.minimum(task.extent, 1.2 * np.median(task.extent))
    for number in range(item.count):
        other = item.others[rng.integers(len(item.others))]
        origin, size = ((best, 0.15), (other, 0.1), (item.others[0], 0.3), (best, 0.3), (other, 0.1))[
            number % 5
        ]
        start = climber.space.frame.move(origin, size * reach * rng.standard_normal(len(best)))
        attempt(_retreat(climber, start, origin), COOLING)
    for worst in item.noisy:
        attempt(best, NOISY_COOLING, worst)
    return outcomes


def _retreat(climber: Climber, start: Array, origin: Array) -> Array:
    """Move a start back toward the accepted point that it came from, until the moments are not far worse."""
    space = climber.space
    allowed = 2 * min(space.sample.at(origin).t.min(), -2.0)
    for _ in range(12):
        at = None if space.shortfall(start) else space.sample.look(start)
        if at is not None and at.t.min() >= allowed:
            return start
        start = origin + 0.6 * (start - origin)
    return origin
