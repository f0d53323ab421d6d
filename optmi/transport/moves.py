"""The steps that the searches are made of. Approximations propose points, and only the test accepts them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optmi.inputs.checks import Array
from optmi.search.frame import Frame
from optmi.transport import descent, geometry
from optmi.transport.geometry import Function, along
from optmi.transport.oracle import TINY, Probe

PRECISION = 2e-3  # of a ray's length
_PROPOSALS = 5
_PROFILES = 14
_CLIMBS = 5
_HALVINGS = 100
_ZOOMS, _FINER = 12, 0.2  # passes on an end's own scale, where that is below this share of the set's
_SIFTED = 4  # points that are gauged for each one that is tested
_SHORT, _LONG = (
    1e-4,
    0.1,
)  # of the set: short differences follow a narrow valley, and long ones see past steps


def first_frame(probe: Probe, centre: Array) -> Frame:
    """A guess at the set's shape around an accepted point, from the statistic alone."""
    start = Frame.of_box(probe.oracle.box, centre)
    frame = descent.fitted_frame(descent.Lowest(probe.statistic, centre), start, probe.level(centre)(centre))
    return replace(frame, axes=2 * frame.axes)


def span(probe: Probe, origin: Array, direction: Array) -> float:
    """Roughly how many times ``direction`` the test goes on accepting."""
    return geometry.reach(probe.accepts, probe.oracle.box, origin, direction)


def ray(
    probe: Probe,
    origin: Array,
    through: Array,
    tests: int = 10,
    stride: float = 1.0,
    precision: float = PRECISION,
) -> Array:
    """The farthest accepted point found on the ray from an accepted ``origin`` (section 5.4, step 2).

    The first test is at ``through``. Steps double from ``stride`` until the verdict changes, and then bisect.
    """
    box, direction = probe.oracle.box, through - origin
    wall = geometry.wall(box, origin, direction)
    inside, outside, t = 0.0, np.inf, min(1.0, wall)
    for _ in range(tests if wall > 0 else 0):
        if probe.accepts(along(box, origin, t * direction)):
            inside, t = t, min(t + stride, wall, (t + outside) / 2)
        else:
            outside, t = t, max(t - stride, (inside + t) / 2)
        if inside == wall or outside - inside <= precision * inside:
            break
        stride *= 2
    return along(box, origin, inside * direction)


def bisect(probe: Probe, inside: Array, outside: Array, anchor: Array, precision: float) -> None:
    """Narrow a change of verdict to ``precision`` times its distance from the accepted ``anchor``."""
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        if abs(outside - inside)[0] <= precision * abs(inside - anchor)[0] or middle[0] in (
            inside[0],
            outside[0],
        ):
            break
        inside, outside = (middle, outside) if probe.accepts(middle) else (inside, middle)


def extend(probe: Probe, label: str, sign: float, start: Array, centre: Array, frame: Frame) -> float:
    """Push ``sign`` times a target up from an accepted ``start``, and return the most that was accepted.

    Random rays seldom reach an extreme point. So a cheap gauge of the test is held at its value on the boundary
    while the target is maximised, and the test then searches the ray from ``centre`` through that proposal.
    """

    def gain(at: Array) -> float:
        return sign * probe.oracle.target(label, at)

    best, limit, level = start, 1.0, probe.level(start)
    edge: Array | None = None
    for attempt in range(_PROPOSALS):
        gauge = _gauge(probe, level, best, frame)
        limit = limit if edge is None else 1.02 * gauge(edge)
        proposal = _propose(gain, gauge, max(limit, gauge(best)), best, frame, probe.oracle.stepped)
        reach = abs(gain(proposal) - gain(centre))
        if gain(proposal) - gain(best) <= PRECISION * reach:
            break
        edge = ray(probe, centre, proposal, 9, 0.04)
        if gain(edge) <= gain(best) and not np.array_equal(
            best, centre
        ):  # the set may bend away from the ray
            edge = ray(probe, best, proposal, 4)
        improved = gain(edge) - gain(best) > 2 * PRECISION * reach
        best = max((best, edge), key=gain)
        if attempt and not improved:
            break
        if frame.distance(edge, proposal).max() < 1e-9:  # the ranges stopped the ray, not the test
            edge, limit = None, 1.2 * limit
    return gain(_profile(probe, gain, best, centre, frame) if len(start) > 2 else best)


def sharpen(probe: Probe, label: str, sign: float, start: Array, centre: Array, whole: Frame) -> bool:
    """Push an end again on its own scale, where that is far below the set's. Return whether it came to rest.

    A set may run on very far in one direction, and its frame then misses the detail of an end in another.
    """

    def gain(at: Array) -> float:
        return sign * probe.oracle.target(label, at)

    best = start
    for _ in range(_ZOOMS):
        frame = first_frame(probe, best)
        unit, before = _unit(gain, best, frame), gain(best)
        if unit > _FINER * _unit(gain, best, whole):
            return True
        inner = best + (centre - best) / max(4 * np.linalg.norm(frame.local(centre)), 1.0)
        extend(probe, label, sign, best, inner if probe.accepts(inner) else best, frame)
        best = max([best, *(each.at for each in probe.verdicts if each.accepted)], key=gain)
        if gain(best) - before <= 5 * PRECISION * unit:
            return True
    return False


def _profile(probe: Probe, gain: Function, best: Array, centre: Array, frame: Frame) -> Array:
    """Ask for more of the target, let the other parameters lower the statistic, and test the result.

    With many parameters the statistic has many kinks, which stall a search that holds it as a constraint.
    """
    unit = _unit(gain, best, frame)
    step, growth = 0.1 * max(gain(best) - gain(centre), unit), 2.0
    for _ in range(_PROFILES if unit > 0 else 0):
        found = _least_statistic(probe, lambda at: gain(at) / unit, (gain(best) + step) / unit, best, frame)
        if gain(found) <= gain(best) + step / 100:  # the ranges allow no more
            break
        if probe.accepts(found):
            best, step = found, growth * step
        else:
            step, growth = step / 2, 0.5
        if step < 0.01 * max(gain(best) - gain(centre), unit):
            break
    return best


def _least_statistic(probe: Probe, gain: Function, wanted: float, start: Array, frame: Frame) -> Array:
    """Where the statistic is least among the points whose ``gain`` is at least ``wanted``."""
    if all(gain(at) <= gain(start) for at in _beside(frame, start, 1e-3)):
        return start
    loss, iterations = descent.Lowest(probe.statistic, start), 10 + 2 * len(start)
    difference = _LONG if probe.oracle.stepped else _SHORT
    return geometry.slsqp(frame, start, loss, lambda at: gain(at) - wanted, difference, iterations)


def _beside(frame: Frame, at: Array, distance: float) -> Array:
    """A point on each side along each axis: first those above, then those below."""
    return frame.move(at, distance * np.vstack([np.eye(len(at)), -np.eye(len(at))]))


def _unit(gain: Function, at: Array, frame: Frame) -> float:
    """How much a target moves over half the set's size."""
    return max(abs(gain(each) - gain(at)) for each in _beside(frame, at, 0.5))


def climb(
    probe: Probe, label: str, sign: float, start: Array, frame: Frame, steps: Array, sizes: Sequence[float]
) -> None:
    """Move an end by the test alone, taking the boldest step that it accepts until it accepts none."""

    def gain(at: Array) -> float:
        return sign * probe.oracle.target(label, at)

    best = start
    for size in sizes:
        for _ in range(_CLIMBS):
            around = frame.move(best, size * np.vstack([steps, -steps]))
            better = sorted((at for at in around if gain(at) > gain(best)), key=gain, reverse=True)
            found = next((at for at in better if probe.accepts(at)), None)
            if found is None:
                break
            best = found


def challenge(
    probe: Probe, label: str, sign: float, start: Array, frame: Frame, steps: Array, margin: float, tests: int
) -> None:
    """Try to beat an end by more than ``margin``: test the steps that do so and that the gauge likes best."""

    def gain(at: Array) -> float:
        return sign * probe.oracle.target(label, at)

    wanted = gain(start) + margin
    beyond = sorted((at for at in frame.move(start, steps) if gain(at) > wanted), key=gain)[: _SIFTED * tests]
    if beyond:
        gauge = _gauge(probe, probe.level(start), start, frame)
        for at in sorted(beyond, key=gauge)[:tests]:
            probe.accepts(at)


def _gauge(probe: Probe, level: Function, near: Array, frame: Frame) -> Function:
    """The statistic over a smooth stand-in for the critical value, whose draws may move in steps."""
    points = _beside(frame, near, 0.2)
    above, below = np.split(points, 2)
    logs = np.log([level(at) for at in points]).reshape(2, -1)
    slope = (
        np.linalg.lstsq((above - below) @ frame.inverse.T, logs[0] - logs[1], rcond=1e-6)[0] @ frame.inverse
    )
    middle, spread = logs.mean(), min(np.ptp(logs), 2.0)

    def gauge(at: Array) -> float:
        smooth = np.exp(middle + np.clip(slope @ (at - near), -2 * spread, 2 * spread))
        return float(min(probe.statistic(at) / smooth, 1 / TINY))

    return gauge


def _propose(
    gain: Function, gauge: Function, limit: float, start: Array, frame: Frame, stepped: bool
) -> Array:
    """The best point seen while maximising ``gain`` subject to ``gauge <= limit``."""
    seen, unit, origin = [start], _unit(gain, start, frame), gain(start)

    def loss(at: Array) -> float:
        return (origin - gain(at)) / unit

    def room(at: Array) -> float:
        left = 1 - float(np.sqrt(gauge(at) / max(limit, TINY)))
        if left >= -5e-3:
            seen.append(at)
        return left

    runs = ((_LONG, 10),) if stepped else ((_SHORT, 15), (_LONG / 3, 5))
    for difference, iterations in runs if unit > 0 else ():
        geometry.slsqp(frame, max(seen, key=gain), loss, room, difference, iterations)
    return max(seen, key=gain)
