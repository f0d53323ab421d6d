"""The conditional and hybrid tests of Andrews, Roth and Pakes (2023).

Given the best vertex g and the part of y that is independent of g'y, eta is a normal variable, cut to the interval
over which g stays the best. Over a stretch of values with one g, the room on each side of eta is the least of some
lines, one for each other vertex.
"""

import math
from typing import NamedTuple

import numpy as np

from optmi.inputs import clusters
from optmi.linear.geometry import pieces
from optmi.linear.geometry.distance import SILENT
from optmi.linear.geometry.lines import Lines, Stretch, inside, traced
from optmi.linear.geometry.pieces import Pieces
from optmi.linear.methods import truncated
from optmi.linear.methods.base import Verdict
from optmi.linear.methods.least_favorable import ProfiledMax
from optmi.linear.system import NOISELESS
from optmi.results.summary import figure

FIRST_STAGE = 0.1  # the hybrid's kappa as a share of alpha, as its authors recommend
_NO_CUT = 30.0  # standard deviations beyond both eta and zero, where a cut changes no digit
_PARALLEL = 1e-9  # a vertex whose gap to eta changes more slowly than this never overtakes it

Line = tuple[float, float]
"""An intercept and a slope."""


class Point(NamedTuple):
    """Eta and the room on each side of it, in its own standard deviations."""

    eta: float
    below: float
    above: float
    accepted: bool


class Conditional(ProfiledMax):
    """Rejects if eta is positive and in the upper tail of its conditional law."""

    label = "Conditional"

    def stages(self, alpha: float) -> tuple[float, float]:
        """The eta above which the test rejects outright, and the level of the conditional test below that."""
        return math.inf, alpha

    def compare(self, value: float, lines: Lines, best: int) -> Verdict:
        eta, sd = float(lines.at(value)[best]), self._sd(best)
        if sd <= SILENT:
            note = "The most violated combination of inequalities has no noise."
            return Verdict(eta, NOISELESS, float(eta <= NOISELESS), eta > NOISELESS, note)
        above, below = (max(_least(room, value), 0.0) for room, _ in self._rooms(Stretch(value, value, best)))

        def excess(alpha: float) -> float:
            """Negative where the test at this level rejects."""
            cap, level = self.stages(alpha)
            if eta <= NOISELESS:
                return 1.0
            if lines.below(cap, (value, value)) is None:
                return -1.0
            return self._tail(level, eta / sd, below, min(above, (cap - eta) / sd)) - level

        cap, level = self.stages(self.alpha)
        lower, upper = eta - sd * below, min(eta + sd * above, cap)
        wide = sd * self._wider(level)
        critical = max(wide * truncated.quantile(level, min(lower, upper) / wide, upper / wide), 0.0)
        far = abs(eta) / sd + _NO_CUT - 1
        cuts = figure(lower if below < far else -math.inf), figure(upper if above < far else cap)
        note = f"Given the binding inequalities, the statistic is normal with standard deviation {figure(wide)}, "
        note += f"cut to [{cuts[0]}, {cuts[1]}]."
        if eta > cap:
            critical = cap
            note = "The first stage, the least favourable test at a tenth of the level, rejects."
        return Verdict(eta, critical, clusters.least_level(excess), excess(self.alpha) < 0, note)

    def accepted(self) -> Pieces:
        if self._domain is None:
            return Pieces()
        lines, stretches = self.pool.trace(self._domain)
        slack, cap = lines.below(NOISELESS, self._domain), self.stages(self.alpha)[0]
        parts = [Pieces([slack] if slack else [])]
        for start, stop, best in stretches:
            intercept, slope = lines.intercepts[best], lines.slopes[best]
            band = Lines(np.array([intercept, -intercept]), np.array([slope, -slope]))
            span = band.below(np.array([cap, -NOISELESS]), (start, stop))
            if span and self._sd(best) > SILENT:
                parts.append(self._accepted_with(Stretch(*span, best), (float(intercept), float(slope))))
        return Pieces.union(parts, self.system.unit)

    def _accepted_with(self, stretch: Stretch, eta: Line) -> Pieces:
        """Between two knots each argument of the tail is linear, so their values at a cell's ends bound it."""
        (cap, level), sd = self.stages(self.alpha), self._sd(stretch.line)
        (above, upper_knots), (below, lower_knots) = self._rooms(stretch, cap)
        own = [(eta[0] / sd, eta[1] / sd)]

        def test(value: float) -> Point:
            numbers = _least(own, value), _least(below, value), _least(above, value)
            return Point(*numbers, self._tail(level, *numbers) >= level)

        def settled(one: Point, other: Point) -> bool:
            worst, best = (max, min) if one.accepted else (min, max)
            bound = worst(one.eta, other.eta), worst(one.below, other.below), best(one.above, other.above)
            return (self._tail(level, *bound) >= level) == one.accepted

        return pieces.accepted(sorted({*lower_knots, *upper_knots}), test, settled, self.system.unit)

    def _rooms(self, stretch: Stretch, cap: float = math.inf) -> list[tuple[list[Line], list[float]]]:
        """The room above, and then that below, which must know of any tie that the first one found."""
        return [self._room(stretch, side, cap) for side in (1, -1)]

    def _room(self, stretch: Stretch, side: int, cap: float) -> tuple[list[Line], list[float]]:
        """How far eta can move down (-1) or up (1) before another vertex is better: its lines, and their knots."""
        pool, best, span, sd = self.pool, stretch.line, stretch[:2], self._sd(stretch.line)
        # How y moves when eta rises by one of its standard deviations, and the rest of y stays.
        step = self.system.root @ (pool.known[best] @ self.system.root) / sd

        def negated() -> Lines:
            lines = np.column_stack(pool.lines())
            gaps, closing = lines[best] - lines, side * (pool.known @ step - sd)
            middle = np.array([1.0, inside(span, self.system.unit)])
            # Where two vertices tie, one of them has no room below, and so does not reject.
            tied = (np.abs(closing) > _PARALLEL) & (gaps @ middle <= truncated.TIE * np.abs(closing))
            overtaking = (closing > _PARALLEL) & ~tied
            farthest = np.sign(lines[best] @ middle) * lines[best] / sd + [_NO_CUT, 0.0]
            rooms = [*(gaps[overtaking] / closing[overtaking, None]), farthest]
            if side < 0 and tied.any():
                rooms.append(np.zeros(2))
            if side > 0 and cap < math.inf:
                rooms.append((np.array([cap, 0.0]) - lines[best]) / sd)
            return Lines(*-np.array(rooms).T)

        lines, stretches = traced(
            negated, lambda w, value, height: pool.probe(w, value, -side * height * step), span
        )
        used = [(-float(lines.intercepts[each.line]), -float(lines.slopes[each.line])) for each in stretches]
        return used, [end for each in stretches for end in each[:2]]

    def _wider(self, level: float) -> float:
        """The factor on an estimated standard deviation. For one equality it gives the t test."""
        return clusters.stretch(self.system.freedom, level / 2)

    def _tail(self, level: float, *numbers: float) -> float:
        wider = self._wider(level)
        return truncated.tail(*(each / wider for each in numbers))

    def _sd(self, vertex: int) -> float:
        return float(np.linalg.norm(self.pool.known[vertex] @ self.system.root))


class Hybrid(Conditional):
    """First the least favourable test at level kappa. Then the conditional test, given that the first accepts."""

    label = "Hybrid"

    @property
    def tail(self) -> float:
        return FIRST_STAGE * self.alpha

    def stages(self, alpha: float) -> tuple[float, float]:
        kappa = FIRST_STAGE * alpha
        return self.quantile(kappa), (alpha - kappa) / (1 - kappa)


def _least(lines: list[Line], value: float) -> float:
    """The lowest of some lines at a value, which may be infinite."""
    return min(intercept + slope * value if slope else intercept for intercept, slope in lines)
