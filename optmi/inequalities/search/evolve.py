"""A last search toward one end that uses no derivative, for moments that are only evaluated.

A simulator's moments are steps, so its confidence set is ragged and a linear model of them stops at the first notch.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from optmi.inequalities.search.climb import Climber, Outcome, Task
from optmi.inputs.checks import Array
from optmi.resampling.draws import generator

GENERATIONS, PATIENCE = 60, 10
PRICE = 0.1  # widths of the interval, for each standard error by which the test rejects


@dataclass(frozen=True, eq=False)
class Evolution:
    """``task`` starts at the best point so far. ``others`` are accepted points that show the set's shape."""

    task: Task
    others: Array
    number: int


def evolve(climber: Climber, item: Evolution) -> Outcome:
    """Differential evolution on the exact test, until the end has not moved for some generations."""
    task, space, outcome, box = item.task, climber.space, Outcome(), climber.space.box
    rng = generator(space.sample.units.resampler.seed, "starts", item.number)
    history = [task.sign * climber.targets(task.start)[task.target] / task.width]
    best = history[:]

    def loss(point: Array) -> float:
        at = space.sample.at(point := box.clip(point))
        if space.shortfall(point) or not climber.method.has_verdict(at):
            return np.inf
        verdict, value = (
            climber.method.verdict(at, outcome.log),
            task.sign * climber.targets(point)[task.target],
        )
        if verdict.reject:
            roots = np.maximum([verdict.statistic, verdict.critical_value], 0.0) ** (
                1.0 if climber.method.name == "max" else 0.5
            )
            return PRICE * (0.05 + roots[0] - roots[1]) - value / task.width
        if value / task.width > best[0]:
            best[0], outcome.found = value / task.width, [climber.witness(point)]
        return -value / task.width

    def stalled(intermediate_result: object) -> bool:
        history.append(best[0])
        return len(history) > PATIENCE and history[-1] < history[-1 - PATIENCE] + 1e-3

    size = min(4 * len(box.free) + 4, 40)
    toward = rng.dirichlet(np.full(len(item.others), 0.3), size) @ item.others - task.start
    population = task.start + toward * rng.uniform(-0.2, 0.7, (size, 1))
    population += 0.05 * task.extent * rng.standard_normal(population.shape)
    population[0] = task.start
    optimize.differential_evolution(
        loss,
        list(zip(box.lower, box.upper)),
        strategy="currenttobest1bin",
        maxiter=GENERATIONS,
        tol=0,
        recombination=0.9,
        rng=rng,
        callback=stalled,
        polish=False,
        init=box.clip(population),
    )
    return outcome
