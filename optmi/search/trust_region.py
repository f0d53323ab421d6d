"""The one local search: sequential quadratic programming in a trust region, for the least of the largest of some terms.

See Nocedal and Wright (2006), sections 18.3 and 18.5. Terms and limits are in standard errors, or units like them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from optmi.inputs.checks import Array
from optmi.search.frame import Frame
from optmi.search.step import PRICE, Steps
from optmi.solvers.log import SolveLog

COARSE, FINE = 1e-3, 1e-7  # tolerances: for a search among many, and for a number that is reported
RADIUS = 0.25  # at first, as a share of the extent
FLAT = 0.5  # the curvature that is expected over the extent, before any is seen
POOR, GOOD = 0.1, 0.5  # shares of its promise that a step achieves
DAMPING = 0.2  # Powell's: an update keeps this share of the curvature along a move
FUNNEL = 4.0  # no step may raise the violation past this
ROUNDING = 1e-10  # of the curvature's trace, added so that it stays positive
GROWTH = 3.0  # of the radius after a good step. A step that gains nothing shrinks it as much
RESTORATIONS = 3
STEPS = 10  # and as many again for each parameter


class Local(NamedTuple):
    """A problem at one point: minimise the largest term, with no limit above zero.

    Each row is a function's value, and then its slope along each axis of the frame. ``curvature`` is what is known of
    the first limit's second derivatives.
    """

    point: Array
    terms: Array
    limits: Array
    curvature: Array | None = None

    @property
    def value(self) -> float:
        return float(self.terms[:, 0].max())

    @property
    def violation(self) -> float:
        return float(self.limits[:, 0].max(initial=0.0))


Model = Callable[[Array], Local | None]
"""None at a point where the problem has no value."""


class Descent(NamedTuple):
    """Where a descent ended, and why.

    It has "converged" if no step promises more, "stalled" if steps stopped keeping their promises, as at a kink or a
    jump, "spent" if it ran out of steps, and "failed" if every solver did.
    """

    point: Array
    value: float
    violation: float
    outcome: str


@dataclass
class Memory:
    """What one descent hands on to the next, of a like problem. ``weight`` is the first limit's multiplier."""

    radius: float = RADIUS
    hessian: Array | None = None
    weight: float = 0.0


class _Step(NamedTuple):
    """``move`` is in shares of the extent. ``gain`` and ``repair`` are the promised falls in value and violation."""

    move: Array
    multipliers: Array
    gain: float
    repair: float


@dataclass(frozen=True, eq=False)
class TrustRegion:
    """``extent`` is the size of the region to be searched, along each axis of the frame.

    ``resolution`` is the shortest step, in local units, over which the slopes mean anything.
    """

    frame: Frame
    extent: Array
    steps: Steps
    resolution: float = 0.0

    def descend(
        self,
        model: Model,
        start: Array,
        tolerance: float,
        log: SolveLog,
        ceiling: float = np.inf,
        memory: Memory | None = None,
    ) -> Descent:
        """Step until the gain that is promised is below ``tolerance``, relative to 1 plus the value's size.

        It ends a tenth of that inside the limits if it can. It gives up once it is clear that it will not get below
        ``ceiling``.
        """
        here = model(start)
        if here is None:
            return Descent(start, np.inf, np.inf, "stalled")
        memory = memory or Memory()
        margin, radius, price, outcome = tolerance / 10, memory.radius, 0.0, "spent"
        hessian = FLAT * np.eye(len(start)) if memory.hessian is None else memory.hessian
        weight = memory.weight
        for _ in range(STEPS * (1 + len(start))):
            step = self._step(here, self._bent(hessian, here, weight), radius, margin, log)
            if step is None:
                outcome = "failed"
                break
            # The price of a violation is at least twice what it costs to repair one.
            cost = step.multipliers[len(here.terms) :].sum() * (step.repair >= here.violation)
            price = max(price / 2, 1.0, 2 * cost, -2 * step.gain / max(step.repair, margin))
            promised, length = step.gain + price * step.repair, np.abs(step.move).max()
            hopeful = length == radius or here.violation
            if here.value - 2 * max(step.gain, 0) > ceiling and (step.gain <= 0 or not hopeful):
                outcome = "converged"
                break
            if promised < tolerance * (1 + abs(here.value)):
                outcome = "converged" if length < radius or radius >= memory.radius else "stalled"
                break
            there, hessian = self._take(model, here, step, hessian)
            weight = step.multipliers[len(here.terms)] if len(here.limits) else 0.0
            if there and _achieved(here, there, price) < POOR * promised:
                # A step along a curved edge lands just outside it. One more from there comes back in.
                second = self._step(there, self._bent(hessian, there, weight), length, margin, log)
                there, hessian = self._take(model, there, second, hessian) if second else (None, hessian)
            achieved = _achieved(here, there, price) if there else -np.inf
            radius = (
                max(radius, GROWTH * length)
                if achieved > GOOD * promised
                else length / (1 if achieved > 0 else GROWTH)
            )
            if there and achieved > 0:
                here, memory.radius = there, min(max(radius, memory.radius / 2), RADIUS)
            if (
                radius * self.extent.max() < max(self.resolution, self.frame.rounding(here.point))
                or radius < margin
            ):
                outcome = "stalled"
                break
        memory.hessian, memory.weight = hessian, weight
        here = self._restored(model, here, margin, log) if here.value < ceiling else here
        return Descent(here.point, here.value, here.violation, outcome)

    def params(self, here: Local, hessian: Array, radius: float, margin: float = 0.0) -> dict[str, Any]:
        """Those of the formulation ``step``, scaled so that the step and the terms' changes are at most about 1."""
        frame, reach = self.frame, radius * self.extent
        rows = np.concatenate([here.terms, here.limits])
        low, high = ((end - here.point) / frame.reach for end in (frame.box.lower, frame.box.upper))
        if frame.turned:  # the box is then no box, and takes rows
            axes, free = frame.axes / frame.reach[:, None], np.full(len(low), np.inf)
            walls = np.column_stack([np.append(low, -high) - margin, np.vstack([-axes, axes])])
            rows, low, high = np.concatenate([rows, walls]), -free, free
        level, slope, count = rows[:, 0], rows[:, 1:] * reach, len(here.terms)
        level[:count] -= here.value
        excess = float(level[count:].max(initial=-margin)) + margin
        level[count:] += margin - excess
        unit = max(float(np.abs(slope[level >= -1]).max()), FLAT * radius**2)
        return {
            "level": level / unit,
            "slope": slope / unit,
            "hessian": (hessian + ROUNDING * hessian.trace() * np.eye(len(low))) * (radius**2 / unit),
            "low": np.maximum(low / reach, -1.0),
            "high": np.minimum(high / reach, 1.0),
            "price": PRICE,
            "least_excess": -excess / unit,
        }

    def _step(self, here: Local, hessian: Array, radius: float, margin: float, log: SolveLog) -> _Step | None:
        found = self.steps.solve(len(here.terms), self.params(here, hessian, radius, margin), log)
        if found is None:
            return None
        move = radius * np.where(np.abs(found[0]) > 1 - 1e-6, np.sign(found[0]), found[0])
        onward = np.append(1.0, move * self.extent)
        gain = here.value - (here.terms @ onward).max() - move @ hessian @ move / 2
        repair = here.violation - (here.limits @ onward).max(initial=0.0)
        return _Step(move, found[1][: len(here.terms) + len(here.limits)], float(gain), float(repair))

    def _restored(self, model: Model, here: Local, margin: float, log: SolveLog) -> Local:
        """The nearest point within the limits, by Newton's method, if that converges at once."""
        for _ in range(RESTORATIONS):
            flat = here._replace(terms=0 * here.terms)
            step = (
                self._step(flat, np.eye(len(here.point)) / margin**0.5, RADIUS, margin, log)
                if here.violation
                else None
            )
            there = (
                step
                and step.repair > here.violation / 2
                and model(self.frame.move(here.point, step.move * self.extent))
            )
            if not there or there.violation >= here.violation:
                break
            here = there
        return here

    def _take(self, model: Model, here: Local, step: _Step, hessian: Array) -> tuple[Local | None, Array]:
        """The problem after a step, and the BFGS update of the curvature that the problem does not state."""
        there = model(self.frame.move(here.point, step.move * self.extent))
        if (
            there is None or step.repair < here.violation or there.violation > FUNNEL
        ):  # multipliers that are a price say nothing of curvature
            return there, hessian
        move, turned = step.move, np.concatenate([there.terms - here.terms, there.limits - here.limits])
        change = step.multipliers @ turned[:, 1:] * self.extent
        if there.curvature is not None:
            change -= self._bent(0 * hessian, there, step.multipliers[len(here.terms)]) @ move
        image = hessian @ move
        seen, expected = move @ change, move @ image
        if not (expected > 0 and np.isfinite(seen)):
            return there, hessian
        if seen < DAMPING * expected:
            share = (1 - DAMPING) * expected / (expected - seen)
            change, seen = share * change + (1 - share) * image, DAMPING * expected
        hessian = hessian + change[:, None] * (change / seen) - image[:, None] * (image / expected)
        return there, hessian + ROUNDING * hessian.trace() * np.eye(len(move))

    def _bent(self, hessian: Array, here: Local, weight: float) -> Array:
        if here.curvature is None:
            return hessian
        return hessian + weight * here.curvature * np.outer(self.extent, self.extent)


def _achieved(here: Local, there: Local, price: float) -> float:
    """The fall in the value plus the priced violation."""
    if there.violation > max(here.violation, FUNNEL):
        return -np.inf
    return here.value - there.value + price * (here.violation - there.violation)
