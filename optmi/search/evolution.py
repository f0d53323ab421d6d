"""Differential evolution: a search that needs no derivative and no continuity.

Its moves are differences between its own points, so it does not depend on the coordinates. SciPy's version maps the
box to [0, 1] and resamples uniformly at its faces, which loses a small set in a wide box.
"""

from collections.abc import Callable

import numpy as np

from optmi.inputs.checks import Array
from optmi.search import sampling
from optmi.search.frame import Frame

Loss = Callable[[Array, float], float]
"""From a point, and the loss that it must beat, to its loss. One that cannot beat it may be given as inf."""

POPULATION = 4  # times the number of points whose differences span every direction
PATIENCE = 8  # generations over which a gain is judged
LEADERS = 0.25  # the best share of the points, toward which the others are drawn
LEAST_STRIDE = 0.3  # of the differences behind a move


def evolve(
    loss: Loss,
    frame: Frame,
    start: Array,
    extent: Array,
    tolerance: float,
    trials: int,
    random: np.random.Generator,
) -> Array:
    """The best point found from ``start`` and from points within ``extent`` of it.

    It ends after so many ``trials``, or when some generations together gain less than ``tolerance``.
    """
    count = POPULATION * (len(start) + 1)
    points = sampling.mutations(frame, np.tile(start, (count, 1)), start[None], 2 * extent, random)
    points[0] = start
    losses = np.array([loss(point, np.inf) for point in points])
    history = [losses.min()]
    for _ in range(trials // count):
        leaders = np.argsort(losses, kind="stable")[: round(LEADERS * count)]
        local, pairs = frame.local(points), random.permuted(np.tile(np.arange(count), (2, 1)), axis=1)
        steps = local[random.choice(leaders, count)] - local + local[pairs[0]] - local[pairs[1]]
        steps *= random.uniform(LEAST_STRIDE, 1, (count, 1))
        moved = frame.move(points, steps)
        # The leaders take steps of any length, so that the points do not collapse before they arrive.
        moved[leaders] = sampling.mutations(frame, points[leaders], points, extent, random)
        found = np.array(list(map(loss, moved, losses)))
        better = found <= losses
        points, losses = np.where(better[:, None], moved, points), np.where(better, found, losses)
        history.append(losses.min())
        if len(history) > PATIENCE and not history[-1] < history[-1 - PATIENCE] - tolerance:
            break
    return points[losses.argmin()]
