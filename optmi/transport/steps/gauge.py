"""Steps toward an end that hold a cheap gauge of the test at its value on the set's edge.

Random rays seldom reach an extreme point. The gauge is the statistic over a smooth stand-in for the critical value.
"""

from functools import partial

import numpy as np

from optmi.inputs.checks import Array
from optmi.search.frame import Frame
from optmi.search.moves import RAY_PRECISION, ray
from optmi.search.stencil import Stencil
from optmi.search.test import Side
from optmi.search.trail import Probe
from optmi.transport.steps.descent import Lowest, fitted_frame, statistic
from optmi.transport.steps.slsqp import Function, slsqp
from optmi.transport.steps.test import TINY, TransportTest

PROPOSALS = 5  # in one extension; it is seldom more than three
# Times the gauge there, so that a proposal is rejected and the ray to it crosses the edge.
PAST_THE_EDGE = 1.02
PAST_A_WALL = 1.2  # times the limit, when the box and not the test stopped the last ray
NEAR_RAY = 9, 0.04  # the tests and the first stride of a ray whose edge is expected close to its proposal
BENT_RAY = 4  # tests of a second ray from the best point, if the set bends away from the first
SLACK = 5e-3  # by which a solver's point may pass the limit and still be proposed

# Finite differences, as shares of the set: short ones follow a narrow valley, and long ones see past steps.
SHORT, LONG = 1e-4, 0.1
# With their iterations, by whether it steps.
RUNS = {False: ((SHORT, 15), (LONG / 3, 5)), True: ((LONG, 10),)}
LEVEL_STEP = 0.2  # the same for the critical value, whose draws are noisy
MOST_TILT = 2.0  # of its logarithm over that step: more is a jump, and no slope

PROFILES = 14  # tests: enough to double a few times, and then halve to the last step
FIRST_STEP, LAST_STEP = 0.1, 0.01  # of the end's distance from the centre
ZOOMS, FINER = 12, 0.2  # passes on an end's own scale, where that is below this share of the set's
AT_REST = 0.01  # of that scale
SIFTED = 4  # points that are gauged for each one that is tested


def first_axes(probe: Probe[TransportTest], centre: Array) -> Array:
    """The axes of a guess at the set's shape around an accepted point, from the statistic alone."""
    lowest, start = Lowest(partial(statistic, probe), centre), Frame.of_box(probe.test.box, centre)
    frame = fitted_frame(lowest, start, probe.test.level(centre, probe.log)(centre))
    return 2 * frame.axes


def extend(probe: Probe[TransportTest], side: Side, best: Array, centre: Array, frame: Frame) -> float:
    """Go toward an end from an accepted point, and return the greatest gain that was accepted.

    The aim is maximised under the gauge, and the test then searches the ray from ``centre`` through that proposal.
    """
    gain, level = partial(probe.test.gain, side), probe.test.level(best, probe.log)
    limit, edge = 1.0, None
    for attempt in range(PROPOSALS):
        gauge = _gauge(probe, level, best, frame)
        limit = limit if edge is None else PAST_THE_EDGE * gauge(edge)
        proposal = _propose(gain, gauge, max(limit, gauge(best)), best, frame, probe.test.stepped)
        precision = RAY_PRECISION * abs(gain(proposal) - gain(centre))
        if gain(proposal) - gain(best) <= precision:
            break
        edge = ray(probe, centre, proposal, *NEAR_RAY)
        if gain(edge) <= gain(best) and not np.array_equal(best, centre):
            edge = ray(probe, best, proposal, BENT_RAY)
        improved = gain(edge) - gain(best) > 2 * precision
        best = max((best, edge), key=gain)
        if attempt and not improved:
            break
        if np.allclose(frame.distance(edge, proposal), 0, atol=1e-9):
            edge, limit = None, PAST_A_WALL * limit
    return gain(_profile(probe, gain, best, centre, frame) if len(best) > 2 else best)


def sharpen(probe: Probe[TransportTest], side: Side, best: Array, centre: Array, whole: Frame) -> bool:
    """Push an end again on its own scale, where that is far below the set's. Return whether it came to rest.

    A set may run on very far in one direction, and its frame then misses the detail of an end in another.
    """
    gain = partial(probe.test.gain, side)
    for _ in range(ZOOMS):
        frame = Frame(probe.test.box, best, first_axes(probe, best))
        unit, before = _unit(gain, best, frame), gain(best)
        if unit > FINER * _unit(gain, best, whole):
            return True
        # A quarter unit in.
        inner = best + (centre - best) / max(4 * np.linalg.norm(frame.local(centre)), 1.0)
        extend(probe, side, best, inner if probe.accepts(inner) else best, frame)
        best = max([best, *(each.point for each in probe.verdicts if each.accepted)], key=gain)
        if gain(best) - before <= AT_REST * unit:
            return True
    return False


def challenge(
    probe: Probe[TransportTest],
    side: Side,
    best: Array,
    frame: Frame,
    steps: Array,
    margin: float,
    tests: int,
) -> None:
    """Try to beat an end by more than ``margin``: test the steps that do so and that the gauge likes best."""
    gain = partial(probe.test.gain, side)
    beyond = sorted(
        (point for point in frame.move(best, steps) if gain(point) > gain(best) + margin), key=gain
    )
    if beyond:
        gauge = _gauge(probe, probe.test.level(best, probe.log), best, frame)
        for point in sorted(beyond[: SIFTED * tests], key=gauge)[:tests]:
            probe.accepts(point)


def _profile(probe: Probe[TransportTest], gain: Function, best: Array, centre: Array, frame: Frame) -> Array:
    """Ask for more of the aim, let the other parameters lower the statistic, and test the result.

    With many parameters the statistic has many kinks, which stall a search that holds it as a constraint.
    """
    unit = _unit(gain, best, frame)
    step, growth = FIRST_STEP * max(gain(best) - gain(centre), unit), 2.0
    for _ in range(PROFILES if unit > 0 else 0):
        found = _least_statistic(
            probe, lambda point: gain(point) / unit, (gain(best) + step) / unit, best, frame
        )
        if gain(found) <= gain(best) + LAST_STEP * step:  # the box allows no more
            break
        if probe.accepts(found):
            best, step = found, growth * step
        else:
            step, growth = step / 2, 0.5
        if step < LAST_STEP * max(gain(best) - gain(centre), unit):
            break
    return best


def _least_statistic(
    probe: Probe[TransportTest], gain: Function, wanted: float, start: Array, frame: Frame
) -> Array:
    """Where the statistic is least among the points whose ``gain`` is at least ``wanted``."""
    if all(gain(point) <= gain(start) for point in Stencil(frame, start, 10 * SHORT).points):
        return start
    loss, iterations = Lowest(partial(statistic, probe), start), 10 + 2 * len(start)
    difference = LONG if probe.test.stepped else SHORT
    return slsqp(frame, start, loss, lambda point: gain(point) - wanted, difference, iterations)


def _unit(gain: Function, point: Array, frame: Frame) -> float:
    """How much an aim moves over half the set's size."""
    return max(abs(gain(each) - gain(point)) for each in Stencil(frame, point, 0.5).points)


def _gauge(probe: Probe[TransportTest], level: Function, near: Array, frame: Frame) -> Function:
    """The statistic over a log-linear fit to ``level`` around a point."""
    stencil = Stencil(frame, near, LEVEL_STEP)
    logs = np.log([[level(point)] for point in stencil.points])
    (slope,), middle, tilt = stencil.slope(logs), logs.mean(), 2 * min(np.ptp(logs), MOST_TILT)

    def gauge(point: Array) -> float:
        smooth = np.exp(middle + np.clip(slope @ (point - near), -tilt, tilt))
        return float(min(statistic(probe, point) / smooth, 1 / TINY))

    return gauge


def _propose(
    gain: Function, gauge: Function, limit: float, start: Array, frame: Frame, stepped: bool
) -> Array:
    """The best point seen while maximising ``gain`` subject to ``gauge <= limit``."""
    seen, unit, origin = [start], _unit(gain, start, frame), gain(start)

    def room(point: Array) -> float:
        left = 1 - float(np.sqrt(gauge(point) / max(limit, TINY)))
        if left >= -SLACK:
            seen.append(point)
        return left

    for difference, iterations in RUNS[stepped] if unit > 0 else ():
        slsqp(frame, max(seen, key=gain), lambda at: (origin - gain(at)) / unit, room, difference, iterations)
    return max(seen, key=gain)
