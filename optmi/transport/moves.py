"""The steps that the searches are made of. Approximations propose points, and only the test accepts them."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from optmi.inputs.checks import Array
from optmi.transport.oracle import Probe

PRECISION = 2e-3  # of a ray's length
_PROPOSALS = 5


def descend(probe: Probe, start: Array, step: float, thorough: bool) -> None:
    """Look for an accepted point where the statistic is least, since the set may be smaller than any grid."""
    best = _minimise(probe.statistic, start, step, 150)
    if not probe.accepts(best) and thorough and probe.oracle.ceiling is None:
        probe.accepts(
            _minimise(probe.gauge(best), best, step / 4, 50)
        )  # the critical value moves with theta too


def _minimise(function: Callable[[Array], float], start: Array, step: float, budget: int) -> Array:
    def flattened(at: Array) -> float:
        return float(np.log(np.clip(function(at), 1e-300, 1e300)))

    dim = len(start)
    bounds = [(0.0, 1.0)] * dim
    if (
        dim > 2
    ):  # a simplex alone is slow there, and a gradient alone is blind to a statistic that moves in steps
        options = {"eps": 1e-5, "maxfun": budget * dim}
        found = minimize(flattened, start, method="L-BFGS-B", bounds=bounds, options=options).x
        start = min((start, found), key=flattened)
    simplex = np.vstack([start, start + step * np.diag(np.where(start > 0.5, -1.0, 1.0))])
    simplex_options = {"initial_simplex": simplex, "maxfev": budget * dim, "xatol": 1e-3, "fatol": 1e-3}
    found = minimize(flattened, start, method="Nelder-Mead", bounds=bounds, options=simplex_options).x
    return np.asarray(found)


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

    best = near = start
    gauge, level = probe.gauge(start), 1.0
    for attempt in range(_PROPOSALS):
        proposal = _propose(gain, gauge, max(level, gauge(best)), best, scale)
        reach = abs(gain(proposal) - gain(centre))
        if gain(proposal) - gain(best) <= PRECISION * reach:
            break
        near = ray(probe, centre, proposal, 9, 0.04)
        if gain(near) <= gain(best) and best is not centre:  # the set may bend away from the centre's rays
            near = ray(probe, best, proposal, 4)
        improved = gain(near) - gain(best) > 2 * PRECISION * reach
        best = max((best, near), key=gain)
        if attempt and not improved:
            break
        level = 1.02 * gauge(best) if not np.array_equal(near, proposal) else 1.2 * level
    return gain(best)


def _propose(
    gain: Callable[[Array], float], gauge: Callable[[Array], float], level: float, start: Array, scale: Array
) -> Array:
    """The best point seen while maximising ``gain`` subject to ``gauge <= level``, in units of the set's size."""
    seen = [start]

    def place(v: Array) -> Array:
        return np.clip(start + scale * v, 0, 1)

    def room(v: Array) -> float:
        left = 1 - float(np.sqrt(gauge(place(v)) / max(level, 1e-300)))
        if left >= -1e-3:
            seen.append(place(v))
        return left

    steps = 0.5 * np.vstack([np.eye(len(start)), -np.eye(len(start))])
    unit = max(abs(gain(place(step)) - gain(start)) for step in steps)
    if unit > 0:
        minimize(
            lambda v: (gain(start) - gain(place(v))) / unit,
            np.zeros(len(start)),
            method="SLSQP",
            bounds=list(zip(-start / scale, (1 - start) / scale)),
            constraints={"type": "ineq", "fun": room},
            options={"eps": 0.01, "maxiter": 20, "ftol": 1e-3},  # long steps see past the statistic's kinks
        )
    return max(seen, key=gain)
