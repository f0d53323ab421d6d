"""Searches toward one end that use the exact test and no derivative.

Kinks, jumps and the critical value's own steps make a confidence set ragged, and a solver stops at the first notch.
"""

from dataclasses import dataclass

import numpy as np

from optmi.inequalities.search.climb import Climber, Outcome, Task
from optmi.inputs.checks import Array
from optmi.resampling.draws import generator
from optmi.search.evolution import Effort, evolve

EFFORT = Effort(
    generations=60, patience=10, tolerance=1e-3
)  # the tolerance is a share of the interval's width
PRICE = 0.1  # widths of the interval, for each standard error by which the test rejects
LEAST_PRICE = 0.05  # standard errors that any rejection counts for


@dataclass(frozen=True, eq=False)
class Evolution:
    """``task`` starts at the best point so far. ``others`` are accepted points that show the set's shape."""

    task: Task
    others: Array
    number: int


def toward_end(climber: Climber, item: Evolution) -> Outcome:
    """Differential evolution on the exact test, until the end has not moved for some generations."""
    task, space, outcome = item.task, climber.space, Outcome()
    random = generator(space.sample.units.resampler.seed, "starts", item.number)
    base = climber.values(task.start)[task.target]
    best = [0.0]

    def loss(point: Array, ceiling: float) -> float:
        behind = task.sign * (base - climber.values(point)[task.target]) / task.width
        if not behind <= ceiling:
            return np.inf
        rejection = _rejection(climber, point, outcome)
        if not rejection and behind < best[0]:
            best[0], outcome.found = behind, [climber.witness(point)]
        return behind + PRICE * rejection

    size = min(4 * len(task.start) + 4, 40)
    toward = space.frame.local(random.dirichlet(np.full(len(item.others), 0.3), size) @ item.others)
    steps = np.clip(toward - space.frame.local(task.start), -task.extent, task.extent)
    steps = steps * random.uniform(-0.2, 0.7, (size, 1)) + 0.05 * task.extent * random.standard_normal(
        steps.shape
    )
    points = np.vstack([task.start, space.frame.move(task.start, steps[1:])])
    evolve(
        lambda *pairs: np.array([loss(*pair) for pair in zip(*pairs)]), space.frame, points, EFFORT, random
    )
    return outcome


def first_point(climber: Climber, item: Evolution) -> Outcome:
    """The same, toward any point that the test accepts."""
    task, space, outcome = item.task, climber.space, Outcome()
    random = generator(space.sample.units.resampler.seed, "starts", item.number)

    def loss(points: Array, _: Array) -> Array:
        return np.array([_rejection(climber, point, outcome) for point in points])

    steps = 0.3 * task.extent * random.standard_normal((min(6 * len(task.start) + 6, 40), len(task.start)))
    points = np.vstack([task.start, space.frame.move(task.start, steps)])
    point, rejection = evolve(loss, space.frame, points, EFFORT, random)
    outcome.found = [] if rejection else [climber.witness(point)]
    return outcome


def _rejection(climber: Climber, point: Array, outcome: Outcome) -> float:
    """About how many standard errors the test rejects by. Zero if it accepts."""
    space, method = climber.space, climber.method
    at = None if space.shortfall(point) else space.sample.look(point)
    if at is None or not method.has_verdict(at):
        return np.inf
    statistic, critical_value = method.compare(at, outcome.log)
    if statistic <= critical_value:
        return 0.0
    roots = np.maximum([statistic, critical_value], 0.0) ** (1.0 if method.name == "max" else 0.5)
    return float(LEAST_PRICE + roots[0] - roots[1])
