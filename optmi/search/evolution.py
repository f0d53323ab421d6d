"""Differential evolution: a search that needs no derivative and no continuity.

Its moves are differences between its own points, so it does not depend on the coordinates. SciPy's version maps the
box to [0, 1] and resamples uniformly at its faces, which loses a small set in a wide box.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optmi.inputs.checks import Array
from optmi.search.frame import Frame

Loss = Callable[[Array, Array], Array]
"""From points, and the loss that each must beat, to their losses. One that cannot beat it may be given as inf."""

LEADERS = 0.25  # the best share of the points, toward which the others are drawn
STRIDES = 0.3, 1.0  # the range of a move's length, as a multiple of the differences behind it
JITTER = 0.05  # of a move's length, in every direction, so that the points do not collapse into a plane


@dataclass(frozen=True)
class Effort:
    """A search ends after ``generations``, or once ``patience`` of them together gain less than ``tolerance``."""

    generations: int
    patience: int
    tolerance: float


def population(dim: int) -> int:
    """A few times the ``dim + 1`` points whose differences span every direction."""
    return 4 * (dim + 1)


def each_of(loss: Callable[[Array, float], float]) -> Loss:
    """From the loss of one point."""
    return lambda points, ceilings: np.array(list(map(loss, points, ceilings)))


def evolve(
    loss: Loss, frame: Frame, points: Array, effort: Effort, random: np.random.Generator
) -> tuple[Array, float]:
    """The best point found from these, with its loss."""
    count = len(points)
    losses = loss(points, np.full(count, np.inf))
    history = [losses.min()]
    for _ in range(effort.generations):
        leaders = np.argsort(losses, kind="stable")[: max(round(LEADERS * count), 1)]
        local, pairs = frame.local(points), random.permuted(np.tile(np.arange(count), (2, 1)), axis=1)
        steps = local[random.choice(leaders, count)] - local + local[pairs[0]] - local[pairs[1]]
        steps *= random.uniform(*STRIDES, (count, 1))
        steps += JITTER * np.abs(steps).mean(axis=0) * random.standard_normal(steps.shape)
        trials = frame.move(points, steps)
        found = loss(trials, losses)
        better = found <= losses
        points, losses = np.where(better[:, None], trials, points), np.where(better, found, losses)
        history.append(losses.min())
        recent = history[-1 - effort.patience :]
        if len(recent) > effort.patience and not recent[-1] < recent[0] - effort.tolerance:
            break
    return points[losses.argmin()], float(losses.min())
