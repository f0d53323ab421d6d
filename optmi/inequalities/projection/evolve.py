"""Searches toward one end that use the exact test and no derivative.

Kinks, jumps and the critical value's own steps make a confidence set ragged, and a solver stops at the first notch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optmi.inequalities.projection.climb import Climber, Outcome, Task
from optmi.inputs.checks import Array
from optmi.resampling.draws import generator
from optmi.search.evolution import Effort, evolve

EFFORT = Effort(
    generations=60, patience=10, tolerance=1e-3
)  # the tolerance is a share of the interval's width
# Widths of the interval, for each standard error by which the test rejects. A low price lets a search cross between
# hills. On a flat ridge it would run off, so the search around the best point takes a price that no gain can pay.
PRICE_AFRESH, PRICE = 0.1, 20.0


@dataclass(frozen=True, eq=False)
class Evolution:
    """``task`` starts at the best point so far. ``others`` are accepted points that show the set's shape.

    A search that starts ``afresh`` begins all over the set, and so can confirm an end or find another hill.
    """

    task: Task
    others: Array
    number: int
    afresh: bool = False


def toward_end(climber: Climber, item: Evolution) -> Outcome:
    """Differential evolution on the exact test, until the end has not moved for some generations."""
    task, outcome = item.task, Outcome()
    base, best = climber.values(task.start)[task.target], np.inf

    def loss(point: Array, ceiling: float) -> float:
        nonlocal best
        behind = task.sign * (base - climber.values(point)[task.target]) / task.width
        if not behind <= ceiling:
            return np.inf
        rejected_by = climber.rejection(point, outcome.log)
        if not rejected_by and behind < best:
            best, outcome.found = behind, [climber.witness(point)]
        return behind + (PRICE_AFRESH if item.afresh else PRICE) * rejected_by

    _evolve(climber, item, loss)
    return outcome


def first_point(climber: Climber, item: Evolution) -> Outcome:
    """The same, toward any point that the test accepts."""
    outcome = Outcome()
    point, rejected_by = _evolve(climber, item, lambda point, _: climber.rejection(point, outcome.log))
    outcome.found = [] if rejected_by else [climber.witness(point)]
    return outcome


def _evolve(climber: Climber, item: Evolution, loss: Callable[[Array, float], float]) -> tuple[Array, float]:
    frame, task = climber.space.frame, item.task
    random = generator(climber.space.sample.units.resampler.seed, "starts", item.number)
    size = min(4 * len(task.start) + 4, 40)
    mixtures = random.dirichlet(np.full(len(item.others), 0.3), size) @ item.others
    noise = task.extent * random.standard_normal(mixtures.shape)
    if item.afresh:
        points = frame.move(mixtures, 0.1 * noise)
    else:
        steps = (frame.local(mixtures) - frame.local(task.start)) * random.uniform(-0.2, 0.7, (size, 1))
        points = np.vstack([task.start, frame.move(task.start, steps + 0.05 * noise)[1:]])
    return evolve(lambda *pairs: np.array(list(map(loss, *pairs))), frame, points, EFFORT, random)
