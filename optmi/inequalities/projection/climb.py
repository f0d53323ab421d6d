"""One search toward one end, from one start, by solves of the ``projection`` formulation.

It *anneals*: it solves with the selection of moments softened, less and less. Then it *settles*: it holds a selection
fixed, and renews the critical value until the exact test accepts the solution.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optmi.formulations.aids.elastic import PRICE
from optmi.inequalities.projection.critical_model import LEAD, CriticalModel
from optmi.inequalities.projection.test import InequalityTest
from optmi.inequalities.space.descent import LOCAL_RADIUS, Solve, Unsolved, solve
from optmi.inputs.checks import Array
from optmi.search.moves import Leg, bisect
from optmi.search.trail import Probe

Selection = NDArray[np.bool_]

SPAN = 10.0  # the objective's change over an interval's width, which puts it on the scale of the rows
DEARER = 100  # times the price, for one more try when a solve pays it and breaks the rows
FAR_OUT = 0.25  # standard errors of excess, beyond the start's: that try is then from the same start

# How far inside the set a solve aims, in standard errors
MARGIN = 2e-7  # at first: just over a solver's tolerance
FIRST_POINT_MARGIN = 0.02  # more, when any accepted point will do
MISS_SHARE, MOST_MARGIN = 0.3, 0.03  # after a rejection: this share of the miss, up to a limit
# After an acceptance it is divided, and below this it no longer shortens an end.
EASING, SMALL_MARGIN = 8, 1e-3

# How far a solve may move, as a share of the set's size
GROWTH = 1.3  # of a radius, while the steps keep their direction
TANGENT_RADIUS, TANGENT_STEPS = 0.3, 3  # times the temperature, where a tangent stands for the sigmoids
CURVED_RADIUS = 0.5, 0.1  # times the temperature, plus a least, where the draws themselves move with theta
LEAST_MOVE = 1e-4  # a local model that moves farther may yet come to meet its rows

SWITCHES = 24  # moments that a polish lets go of or takes in
# Standard errors: selected only just, or within reach of it. Those that carry an end farther can be this slack.
SWITCH_ROOM = -4.0, 0.02
SWITCH_LOSS = 0.02  # of the width: the moments that a switch brings with it seldom make up for more


@dataclass(frozen=True)
class Care:
    """How closely to settle. ``precision`` is a share of the interval's width."""

    precision: float
    solves: int
    bisections: int


QUICK, POLISH = Care(2e-3, 7, 6), Care(1e-4, 12, 20)
LINE_PRECISION = 1e-7  # of a polish with one parameter, whose end is known to that many digits
LOCAL_SOLVES = 40  # a local model takes short steps


@dataclass(frozen=True, eq=False)
class Plan:
    """How to climb.

    Attributes:
        temperatures: In standard errors, the widths of the sigmoids in the solves that anneal.
        worst: For SPUR1, a moment that the first of those makes the worst.
        worthwhile: The gain that annealing must reach for the climb to go on.
        held: The moments to hold selected, if not those that are when annealing ends.
        polish: Whether to settle closely, and then try the selections nearby.
    """

    temperatures: Sequence[float] = ()
    worst: int | None = None
    worthwhile: float = -np.inf
    held: Selection | None = None
    polish: bool = False


@dataclass(eq=False)
class Outcome:
    """The points that the test accepted, and whether the solvers failed before the climb had run its course."""

    found: list[Array] = field(default_factory=list)
    failed: bool = False


def climb(probe: Probe[InequalityTest], leg: Leg, plan: Plan) -> list[Outcome]:
    """One outcome, in a list as ``restart`` gives several. A climb on which every solver fails keeps what it found."""
    climber = Climber(probe, leg)
    with contextlib.suppress(Unsolved):
        here = climber.anneal(plan)
        if here is not None and (not probe.test.selects or climber.gain(here.at.point) >= plan.worthwhile):
            selected = here.room >= -LEAD * min(plan.temperatures, default=0.0)
            Settling(climber, here, selected if plan.held is None else plan.held, plan.polish).run()
        if plan.polish and climber.found and probe.test.selects:
            climber.switch_moments()
        return [Outcome(climber.found)]
    return [Outcome(climber.found, failed=True)]


class Climber:
    """The solves of one climb, and the points that it has ``found``."""

    def __init__(self, probe: Probe[InequalityTest], leg: Leg) -> None:
        self.test, self.log, self.leg = probe.test, probe.log, leg
        self._curvature = probe.curvature
        self.gain = partial(self.test.gain, leg.side)
        self.found: list[Array] = []

    def anneal(self, plan: Plan) -> CriticalModel | None:
        test, here = self.test, self.test.model_at(self.leg.start, self.log)
        tangent = test.local or not test.sigmoids
        temperatures = np.repeat(plan.temperatures, TANGENT_STEPS if tangent else 1) if test.selects else ()
        for number, temperature in enumerate(temperatures):
            if here is None:
                break
            params, value = here.smoothed(temperature, test.sigmoids)
            if plan.worst is not None and test.sigmoids and not number:
                params |= here.with_worst(plan.worst, temperature)
            radius = (
                np.inf if test.space.sample.additive else CURVED_RADIUS[0] * temperature + CURVED_RADIUS[1]
            )
            found = self.solve(
                here, params, value, TANGENT_RADIUS * temperature if tangent else radius, PRICE
            )
            here = test.model_at(found.point, self.log) if found else None
        return here

    def switch_moments(self) -> None:
        """Let go of each moment whose selection binds, and take in each one that is within reach."""
        tried: set[int] = set()
        here = None
        for _ in range(SWITCHES):
            best = max(self.found, key=self.gain)
            here = here if here and here.at.point is best else self.test.model_at(best, self.log)
            assert here
            close = (SWITCH_ROOM[0] < here.room) & (here.room < SWITCH_ROOM[1])
            moment = next((j for j in np.argsort(np.abs(here.room)) if close[j] and j not in tried), None)
            if moment is None:
                break
            tried.add(moment)
            switched = here.selected ^ (np.arange(len(close)) == moment)
            Settling(self, here, switched, polish=False).run(self.gain(best) - SWITCH_LOSS * self.leg.width)

    def solve(
        self, here: CriticalModel, params: dict[str, Any], value: float, radius: float, price: float
    ) -> Solve | None:
        """Solve from ``here``, where ``params`` make the critical value equal ``value``."""
        test, leg, at = self.test, self.leg, here.at
        (aim, sign), (stated, start) = leg.side, here.statistic_params(value)
        params |= stated | test.space.params(at, None if np.isinf(radius) else radius * leg.extent)
        params |= test.targets.params(test.frame, at.point, test.step)
        weight = test.weights[aim] * sign * SPAN / leg.width
        params |= {"weight": weight, "base": test.targets(at.point), "price": price}
        if test.sigmoids:
            params = here.drift | params
        start["excess"] = here.excess(value)
        name = "an axis" if aim in test.axes else repr(test.targets.names[aim])
        where = f"the {('lower', 'first', 'upper')[sign + 1]} point of {name}"
        return solve(
            test.problem, test.space, self.log, params, at.point, start, where, curvature=self._curvature
        )


class Settling:
    """Solves that hold the moments in ``kept`` selected, each with the critical value at the last one's solution."""

    def __init__(self, climber: Climber, here: CriticalModel, kept: Selection, polish: bool) -> None:
        self._climber, self._test, self._leg = climber, climber.test, climber.leg
        self._here, self._kept, self._care = here, kept, POLISH if polish else QUICK
        share = LINE_PRECISION if polish and len(here.at.point) == 1 else self._care.precision
        self._precision = share * self._leg.width
        self._margin, self._price = MARGIN, PRICE
        self._radius, self._move = LOCAL_RADIUS if self._test.local else np.inf, np.zeros(len(here.at.point))
        self._inside: Array | None = None  # the last point that the test accepted
        self._outside: Array | None = None  # and the last that it rejected

    def run(self, worthwhile: float = -np.inf) -> None:
        """It gives up once a solve's gain is below ``worthwhile``."""
        self._record_if_accepted(self._here)
        for _ in range(LOCAL_SOLVES if self._test.local else self._care.solves):
            if not self._step(worthwhile):
                break
        inside, outside, climber = self._inside, self._outside, self._climber
        if (
            inside is not None
            and outside is not None
            and climber.gain(outside) - climber.gain(inside) > self._precision
        ):
            accepts = partial(self._test.accepts, log=climber.log)
            climber.found.append(bisect(accepts, inside, outside, self._care.bisections))

    def _step(self, worthwhile: float) -> bool:
        """Solve once. Return whether another solve could do better."""
        margin = self._margin if self._leg.side.sign else FIRST_POINT_MARGIN + self._margin
        params, value = self._here.held(self._kept, margin)
        # Far off, where the moments are flat, a tangent would accept anything. So it needs a radius.
        sloped = self._test.method.continuous and np.isfinite(self._radius)
        params |= self._here.tangent() if sloped else {}
        found = self._climber.solve(self._here, params, value, self._radius, self._price)
        if found is None or self._climber.gain(found.point) < worthwhile:
            return False
        if self._outbid(found, value):
            self._price *= DEARER
            return True
        there = self._test.model_at(found.point, self._climber.log)
        if there is None:
            self._outside = found.point
            return False
        self._resize(found.point)
        value += self._here.rise_to(there.at) if sloped else 0.0
        if self._record_if_accepted(there):
            again = not self._at_rest(there, value)
            self._margin = max(self._margin / EASING, MARGIN)
        else:
            self._outside = found.point
            again = self._back_off(there, value, found)
        self._here, self._kept = there, self._kept | there.selected
        return again

    def _outbid(self, found: Solve, value: float) -> bool:
        """Whether the objective paid the price to leave the set. Out there the moments may be too flat to lead back."""
        return self._price == PRICE and found.excess > self._here.excess(value) + FAR_OUT

    def _record_if_accepted(self, model: CriticalModel) -> bool:
        accepted = not self._test.space.shortfall(model.at.point) and not model.verdict.reject
        if accepted:
            self._inside = model.at.point
            self._climber.found.append(model.at.point)
        return accepted

    def _resize(self, point: Array) -> None:
        """Where the formulation is not exact, a step that turns back has overshot."""
        move = self._test.frame.inverse @ (point - self._here.at.point) / self._leg.extent
        if self._test.local or self._test.method.continuous or not self._test.space.sample.additive:
            self._radius = np.abs(move).max() / 2 if move @ self._move < 0 else self._radius * GROWTH
        if self._test.method.continuous:
            self._radius = min(self._radius, LOCAL_RADIUS)
        self._move = move

    def _at_rest(self, there: CriticalModel, value: float) -> bool:
        """After an acceptance: whether the solve gained next to nothing, or the next would be the same one."""
        gain = abs(self._climber.gain(there.at.point) - self._climber.gain(self._here.at.point))
        same = there.has_critical_value(value) and np.isinf(self._radius)
        return not self._leg.side.sign or (self._margin < SMALL_MARGIN and (gain < self._precision or same))

    def _back_off(self, there: CriticalModel, value: float, found: Solve) -> bool:
        """After a rejection: aim farther inside. Return False if these moments cannot all be held."""
        missed = there.missed_by(value, self._kept)
        self._margin = float(np.clip(MISS_SHARE * missed, 2 * self._margin, max(MOST_MARGIN, self._margin)))
        if not found.breaks_rows or (self._test.local and np.abs(self._move).max() > LEAST_MOVE):
            return True
        first_time, self._price = self._price == PRICE, self._price * DEARER
        return first_time and bool(self._leg.side.sign)
