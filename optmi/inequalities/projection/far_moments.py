"""Moments that are very slack at an end, but selected in some other part of the confidence set.

The critical value jumps up there, so the set may reach further, and no small step from the end shows that.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optmi.inequalities.projection.climb import Plan, climb
from optmi.inequalities.projection.test import InequalityTest
from optmi.inputs.checks import Array
from optmi.search.moves import Leg
from optmi.search.trail import Probe

MOST_MOMENTS = 32  # that a set tries to select, each by one climb
STARTS = 2  # for each end, from the finds with the highest critical values


class FarMoment(NamedTuple):
    """An accepted point at which one moment is selected, and the critical value there."""

    moment: int
    point: Array
    critical_value: float


def find_far_moments(probe: Probe[InequalityTest], leg: Leg) -> list[FarMoment]:
    """Try to select each moment that is dropped at the leg's start, the slackest first. The richest finds go first."""
    here, found = probe.test.model_at(leg.start, probe.log), []
    assert here
    needed = np.isinf(here.room) | ((here.at.t <= 0) & here.selected)
    lacking = ~here.selected & ~here.at.constant
    for _ in range(MOST_MOMENTS):
        if not lacking.any():
            break
        moment = int(np.where(lacking, here.room, np.inf).argmin())
        (outcome,) = climb(probe, leg, Plan(held=needed | (np.arange(len(needed)) == moment)))
        there = probe.test.model_at(outcome.found[-1], probe.log) if outcome.found else None
        if there and there.selected[moment]:
            found.append(FarMoment(moment, there.at.point, there.verdict.critical_value))
            lacking &= ~there.selected
        lacking[moment] = False
    return sorted(found, key=lambda each: -each.critical_value)


def toward_far_moments(
    probe: Probe[InequalityTest], leg: Leg, far: list[FarMoment]
) -> list[tuple[Leg, Plan]]:
    """Climbs that hold one such moment selected, with all that are so at the leg's start."""
    here = probe.test.model_at(leg.start, probe.log)
    assert here
    value, selected = here.verdict.critical_value, here.selected
    richer = [each for each in far if not selected[each.moment] and each.critical_value > value]
    return [
        (replace(leg, start=each.point), Plan(held=selected | (np.arange(len(selected)) == each.moment)))
        for each in richer[:STARTS]
    ]
