"""The steps that the searches are made of. Approximations propose points, and only the test accepts them."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from scipy.optimize import minimize

from optmi.inputs.checks import Array
from optmi.transport.oracle import TINY, Probe

PRECISION = 2e-3  # of a ray's length
_PROPOSALS = 5
_PROFILES = 14
_CLIMBS = 5


def descend(probe: Probe, start: Array, step: float, thorough: bool) -> None:
    """Look for an accepted point where the statistic is least, since the set may be smaller than any grid."""
    for best in _minimise(probe.statistic, start, step, 100):
        if probe.accepts(best):
            return
    if thorough and probe.oracle.ceiling is None:
        level = probe.level(best)  # the critical value moves with theta too
        any(map(probe.accepts, _minimise(lambda at: probe.statistic(at) / level(at), best, step / 4, 20)))


def _minimise(function: Callable[[Array], float], start: Array, step: float, budget: int) -> Iterator[Array]:
    """The best point after a quasi-Newton run, which follows valleys, then after a simplex, which sees past steps."""
    seen: list[tuple[float, Array]] = []

    def flattened(at: Array) -> float:
        seen.append((float(np.log(np.clip(function(at), TINY, 1 / TINY))), np.clip(at, 0, 1)))
        return seen[-1][0]

    bounds = [(0.0, 1.0)] * len(start)
    options: dict[str, Any] = {"eps": 1e-6 * step, "maxiter": budget, "ftol": 1e-4}
    minimize(flattened, start, method="SLSQP", bounds=bounds, options=options)
    yield (start := min(seen, key=itemgetter(0))[1])
    simplex = np.vstack([start, start + step * np.diag(np.where(start > 0.5, -1.0, 1.0))])
    options = {"initial_simplex": simplex, "maxfev": budget * len(start), "xatol": 1e-3, "fatol": 1e-3}
    minimize(flattened, start, method="Nelder-Mead", bounds=bounds, options=options)
    if (best := min(seen, key=itemgetter(0))[1]) is not start:
        yield best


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
    direction = through - origin
    moving = np.abs(direction) > 1e-14
    if not moving.any():
        return origin
    wall = float((((direction > 0) - origin)[moving] / direction[moving]).min())
    inside, outside, t = 0.0, np.inf, min(1.0, wall)
    for _ in range(tests if wall > 0 else 0):
        if probe.accepts(_along(origin, direction, t)):
            inside, t = t, min(t + stride, wall, (t + outside) / 2)
        else:
            outside, t = t, max(t - stride, (inside + t) / 2)
        if inside == wall or outside - inside <= precision * inside:
            break
        stride *= 2
    return _along(origin, direction, inside)


def _along(origin: Array, direction: Array, t: float) -> Array:
    at = origin + t * direction
    return origin if t == 0 else np.where(at > 1 - 1e-14, 1.0, np.where(at < 1e-14, 0.0, at))


def bisect(probe: Probe, inside: Array, outside: Array, anchor: Array, precision: float) -> None:
    """Narrow a change of verdict to ``precision`` times its distance from the accepted ``anchor``."""
    while np.abs(outside - inside).max() > max(precision * np.abs(inside - anchor).max(), 1e-14):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if probe.accepts(middle) else (inside, middle)


def extend(probe: Probe, label: str, sign: float, start: Array, centre: Array, scale: Array) -> float:
    """Push ``sign`` times a target up from an accepted ``start``, and return the most that was accepted.

    Random rays seldom reach an extreme point. So a cheap gauge of the test is held at its value on the boundary
    while the target is maximised, and the test then searches the ray from ``centre`` through that proposal.
    """

    def gain(at: Array) -> float:
        return sign * probe.oracle.target(label, at)

    best, limit, level = start, 1.0, probe.level(start)
    edge: Array | None = None
    for attempt in range(_PROPOSALS):
        gauge = _gauge(probe, level, best, scale)
        limit = limit if edge is None else 1.02 * gauge(edge)
        proposal = _propose(gain, gauge, max(limit, gauge(best)), best, scale)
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
        if np.allclose(edge, proposal, rtol=0, atol=1e-13):  # the ranges stopped the ray, not the test
            edge, limit = None, 1.2 * limit
    return gain(_profile(probe, gain, best, centre, scale) if len(start) > 2 else best)


def _profile(probe: Probe, gain: Callable[[Array], float], best: Array, centre: Array, scale: Array) -> Array:
    """Ask for more of the target, let the other parameters lower the statistic, and test the result.

    With many parameters the statistic has many kinks, which stall a search that holds it as a constraint.
    """
    unit = _unit(gain, best, scale)
    step, growth = 0.1 * max(gain(best) - gain(centre), unit), 2.0
    for _ in range(_PROFILES if unit > 0 else 0):
        found = _least_statistic(probe, lambda at: gain(at) / unit, (gain(best) + step) / unit, best, scale)
        if gain(found) <= gain(best) + step / 100:  # the ranges allow no more
            break
        if probe.accepts(found):
            best, step = found, growth * step
        else:
            step, growth = step / 2, 0.5
        if step < 0.01 * max(gain(best) - gain(centre), unit):
            break
    return best


def _least_statistic(
    probe: Probe, gain: Callable[[Array], float], wanted: float, start: Array, scale: Array
) -> Array:
    """Where the statistic is least among the points whose ``gain`` is at least ``wanted``."""

    def place(v: Array) -> Array:
        return _along(start, scale * v, 1.0)

    if all(
        gain(place(step)) <= gain(start)
        for step in 1e-3 * np.vstack([np.eye(len(start)), -np.eye(len(start))])
    ):
        return start
    found = minimize(
        lambda v: float(np.log(np.clip(probe.statistic(place(v)), TINY, 1 / TINY))),
        np.zeros(len(start)),
        method="SLSQP",
        bounds=list(zip(-start / scale, (1 - start) / scale)),
        constraints={"type": "ineq", "fun": lambda v: gain(place(v)) - wanted},
        options={"eps": 1e-5, "maxiter": 10 + 2 * len(start), "ftol": 1e-3},
    ).x
    return place(found) if np.isfinite(found).all() else start


def _unit(gain: Callable[[Array], float], at: Array, scale: Array) -> float:
    """How much a target moves over half the set's size."""
    steps = 0.5 * np.vstack([np.diag(scale), -np.diag(scale)])
    return max(abs(gain(np.clip(at + step, 0, 1)) - gain(at)) for step in steps)


def climb(probe: Probe, label: str, sign: float, start: Array, steps: Array, sizes: Sequence[float]) -> None:
    """Move an end by the test alone, taking the boldest step that it accepts until it accepts none."""

    def gain(at: Array) -> float:
        return sign * probe.oracle.target(label, at)

    best = start
    for size in sizes:
        for _ in range(_CLIMBS):
            around = np.clip(best + size * np.vstack([steps, -steps]), 0, 1)
            better = sorted((at for at in around if gain(at) > gain(best)), key=gain, reverse=True)
            found = next((at for at in better if probe.accepts(at)), None)
            if found is None:
                break
            best = found


def _gauge(
    probe: Probe, level: Callable[[Array], float], near: Array, scale: Array
) -> Callable[[Array], float]:
    """The statistic over a smooth stand-in for the critical value, whose draws may move in steps."""
    steps = 0.2 * np.diag(scale)
    above, below = np.minimum(near + steps, 1), np.maximum(near - steps, 0)
    logs = np.log([[level(at) for at in side] for side in (above, below)])
    slope, middle, span = (
        (logs[0] - logs[1]) / (above - below).diagonal(),
        logs.mean(),
        min(np.ptp(logs), 2.0),
    )

    def gauge(at: Array) -> float:
        smooth = np.exp(middle + np.clip(slope @ (at - near), -2 * span, 2 * span))
        return float(min(probe.statistic(at) / smooth, 1 / TINY))

    return gauge


class _Spent(Exception):
    """Ends a proposal's line searches, which never settle on a statistic that moves in steps."""


def _propose(
    gain: Callable[[Array], float], gauge: Callable[[Array], float], limit: float, start: Array, scale: Array
) -> Array:
    """The best point seen while maximising ``gain`` subject to ``gauge <= limit``, in units of the set's size."""
    seen, budget = [start], 0

    def place(v: Array) -> Array:
        return np.clip(start + scale * v, 0, 1)

    def room(v: Array) -> float:
        nonlocal budget
        if (budget := budget - 1) < 0:
            raise _Spent
        left = 1 - float(np.sqrt(gauge(place(v)) / max(limit, TINY)))
        if left >= -5e-3:
            seen.append(place(v))
        return left

    unit = _unit(gain, start, scale)
    # Short differences follow a narrow valley, and long ones see past a statistic that moves in steps.
    for difference, iterations in ((1e-4, 20), (0.03, 8)) if unit > 0 else ():
        budget = iterations * (len(start) + 2)
        with contextlib.suppress(_Spent):
            minimize(
                lambda v: (gain(start) - gain(place(v))) / unit,
                (max(seen, key=gain) - start) / scale,
                method="SLSQP",
                bounds=list(zip(-start / scale, (1 - start) / scale)),
                constraints={"type": "ineq", "fun": room},
                options={"eps": difference, "ftol": 1e-3},
            )
    return max(seen, key=gain)
