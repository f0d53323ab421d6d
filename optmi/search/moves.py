"""Steps toward the edge of a confidence set that use the test alone, and no derivative.

Kinks, jumps and the critical value's own steps make a set ragged, and a solver stops at the first notch.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from optmi.inputs.checks import Array
from optmi.resampling.draws import generator
from optmi.search import shape
from optmi.search.evolution import Effort, each_of, evolve, population
from optmi.search.frame import Frame
from optmi.search.test import Side, Test
from optmi.search.trail import Probe

RAY_TESTS, RAY_PRECISION = 10, 2e-3  # so many halvings reach about that share of a ray's length
CLIMBS = 5  # steps of one size; an end that takes them all is pushed again in the next round

# The tolerance is a share of the interval's width.
EVOLUTION = Effort(generations=60, patience=10, tolerance=1e-3)
MOST_POINTS = 40  # in a generation, each a test
MIXING = 0.3  # below 1, so that a mixture of the witnesses lies near one or two of them
NOISE_AFRESH, NOISE = 0.1, 0.05  # of the set's size, so that the first points span every direction
STRIDES = -0.2, 0.7  # from the best point toward a mixture: mostly inward, where the test accepts
# Widths of the interval, for each unit of misfit. A low price lets a search cross between hills. On a flat ridge it
# would run off, so the search around the best point takes a price that no gain can pay.
PRICE_AFRESH, PRICE = 0.1, 20.0


@dataclass(frozen=True, eq=False)
class Leg:
    """A search from ``start`` toward one end. A side whose sign is 0 seeks any point that the test accepts.

    ``extent`` is the set's size so far along each of the frame's axes, and ``width`` in the aim.
    """

    side: Side
    start: Array
    extent: Array
    width: float = 1.0


def bisect(accepts: Callable[[Array], bool], inside: Array, outside: Array, steps: int) -> Array:
    """The accepted point nearest to the edge between an accepted point and a rejected one."""
    for _ in range(steps):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
    return inside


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


def evolve_toward(
    probe: Probe[Test], leg: Leg, frame: Frame, others: Array, number: int, afresh: bool
) -> list[Array]:
    """Differential evolution, until the end has not moved for some generations. It needs many tests.

    ``others`` are accepted points that show the set's shape. A search that starts ``afresh`` begins all over the set,
    and so can confirm an end or find another hill. The result holds the best accepted point, if there is one.
    """
    test, price = probe.test, PRICE_AFRESH if afresh else PRICE
    if not leg.side.sign:  # there is no gain to weigh the misfit against
        price = 1.0
    base, least, found = test.gain(leg.side, leg.start), np.inf, []

    def loss(point: Array, ceiling: float) -> float:
        nonlocal least, found
        behind = (base - test.gain(leg.side, point)) / leg.width
        if not behind <= ceiling:
            return np.inf
        verdict = test.judge(point, probe.log)
        if verdict.accepted and behind < least:
            least, found = behind, [point]
        return behind + (0.0 if verdict.accepted else price * verdict.misfit)

    random = generator(test.seed, "starts", number)
    points = _first_generation(leg, frame, others, afresh, random)
    evolve(each_of(loss), frame, points, EVOLUTION, random)
    return found


def _first_generation(
    leg: Leg, frame: Frame, others: Array, afresh: bool, random: np.random.Generator
) -> Array:
    size = min(population(len(leg.start)), MOST_POINTS)
    mixtures = random.dirichlet(np.full(len(others), MIXING), size) @ others
    noise = leg.extent * random.standard_normal(mixtures.shape)
    if afresh:
        return frame.move(mixtures, NOISE_AFRESH * noise)
    steps = (frame.local(mixtures) - frame.local(leg.start)) * random.uniform(*STRIDES, (size, 1))
    return np.vstack([leg.start, frame.move(leg.start, steps + NOISE * noise)[1:]])
