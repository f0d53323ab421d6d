"""Lines in the tested value, and their upper envelope."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optmi.inputs.checks import Array

Span = tuple[float, float]
EVERYWHERE: Span = (-math.inf, math.inf)

Probe = Callable[[float, float, float], bool]
"""Looks for a line above the point (weight, value, height), and says whether it added one.

A weight of 1 is an ordinary point. A weight of 0 is a direction, in which the height is a slope.
"""


class Stretch(NamedTuple):
    """The values over which one line is the highest."""

    start: float
    stop: float
    line: int


class Lines(NamedTuple):
    """Lines that are parallel to rounding must have equal slopes, or they would cross far away."""

    intercepts: Array
    slopes: Array

    def at(self, value: float) -> Array:
        """Each line's height at a finite value."""
        return self.intercepts + self.slopes * value

    def below(self, level: Array | float, span: Span) -> Span | None:
        """The part of a span where no line is above the level, or None if there is none."""
        room, rising, falling = level - self.intercepts, self.slopes > 0, self.slopes < 0
        start = float((room[falling] / self.slopes[falling]).max(initial=span[0]))
        stop = float((room[rising] / self.slopes[rising]).min(initial=span[1]))
        return None if start > stop or (room[self.slopes == 0] < 0).any() else (start + 0.0, stop + 0.0)

    def envelope(self, span: Span) -> list[Stretch]:
        """The highest line over each part of a span, from left to right."""
        if not self.slopes.size:
            return []
        start, stretches = span[0], []
        keys = (self.intercepts, -self.slopes) if start == -math.inf else (self.slopes, self.at(start))
        line = int(np.lexsort(keys)[-1])
        while (steeper := np.flatnonzero(self.slopes > self.slopes[line])).size:
            lead = self.intercepts[line] - self.intercepts[steeper]
            crossings = lead / (self.slopes[steeper] - self.slopes[line])
            stop = max(float(crossings.min()), start)
            if stop >= span[1]:
                break
            if stop > start:
                stretches.append(Stretch(start, stop, line))
            start, line = stop, int(steeper[crossings.argmin()])
        return [*stretches, Stretch(start, span[1], line)]


def traced(known: Callable[[], Lines], probe: Probe, span: Span) -> tuple[Lines, list[Stretch]]:
    """The envelope of lines that are not all known: a parametric linear program.

    An envelope is convex. So that of the known lines is the true one once no other line passes above a corner.
    """
    checked: set[tuple[float, float, float]] = set()
    while True:
        lines = known()
        stretches = lines.envelope(span)
        corners = dict.fromkeys(corner for each in stretches for corner in _corners(lines, each))
        added = [probe(*corner) for corner in corners if corner not in checked]
        if not any(added):
            return lines, stretches
        checked.update(corners)


def inside(span: Span, unit: float) -> float:
    """A finite value within a span. Towards an infinite end it doubles the distance from zero."""
    start, stop = span
    if span == EVERYWHERE:
        return 0.0
    if start == -math.inf:
        return stop - max(unit, abs(stop))
    return start + max(unit, abs(start)) if stop == math.inf else (start + stop) / 2


def _corners(lines: Lines, stretch: Stretch) -> list[tuple[float, float, float]]:
    slope, ends = float(lines.slopes[stretch.line]), stretch[:2]
    finite = [end for end in ends if math.isfinite(end)] or [0.0]
    signs = [math.copysign(1.0, end) for end in ends if math.isinf(end)]
    points = [(1.0, end, float(lines.at(end).max())) for end in finite]
    return points + [(0.0, sign, sign * slope) for sign in signs]
