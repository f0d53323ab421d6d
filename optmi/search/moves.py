"""Steps toward the edge of a confidence set that use the test alone, and no derivative.

Kinks, jumps and the critical value's own steps make a set ragged, and a solver stops at the first notch.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from optmi.inputs.checks import Array
from optmi.search import shape
from optmi.search.frame import Frame
from optmi.search.sampling import bisect
from optmi.search.test import Side, Test
from optmi.search.trail import Probe

RAY_TESTS, RAY_PRECISION = 10, 2e-3  # so many halvings reach about that share of a ray's length
CLIMBS = 5  # steps of one size; an end that takes them all is pushed again in the next round


def close_in(probe: Probe[Test], inside: Array, outside: Array, steps: int) -> None:
    """``bisect``, for the record."""
    bisect(probe.accepts, inside, outside, steps)


def span(probe: Probe[Test], origin: Array, direction: Array) -> float:
    """Roughly how many times ``direction`` the test goes on accepting."""
    return shape.reach(probe.accepts, probe.test.box, origin, direction)


def ray(
    probe: Probe[Test], origin: Array, through: Array, tests: int = RAY_TESTS, stride: float = 1.0
) -> Array:
    """The farthest accepted point found on the ray from an accepted ``origin``.

    The first test is at ``through``. Steps double from ``stride`` until the verdict changes, and then halve.
    """
    box, direction = probe.test.box, through - origin
    wall = shape.wall(box, origin, direction)
    inside, outside, t = 0.0, np.inf, min(1.0, wall)
    for _ in range(tests if wall > 0 else 0):
        if probe.accepts(shape.along(box, origin, t * direction)):
            inside, t = t, min(t + stride, wall, (t + outside) / 2)
        else:
            outside, t = t, max(t - stride, (inside + t) / 2)
        if inside == wall or outside - inside <= RAY_PRECISION * inside:
            break
        stride *= 2
    return shape.along(box, origin, inside * direction)


def climb(
    probe: Probe[Test], side: Side, best: Array, frame: Frame, steps: Array, sizes: Sequence[float]
) -> None:
    """Take the boldest of some steps that the test accepts, until it accepts none. It needs few tests."""
    gain = partial(probe.test.gain, side)
    for size in sizes:
        for _ in range(CLIMBS):
            around = frame.move(best, size * np.vstack([steps, -steps]))
            better = sorted((point for point in around if gain(point) > gain(best)), key=gain, reverse=True)
            found = next(filter(probe.accepts, better), None)
            if found is None:
                break
            best = found
