"""A run of climbs toward one end from scattered starts, each building on the best before it.

Which moments are selected is a discrete choice, so a confidence set has many local ends. They can lie far apart
and differ by a tenth of the interval's width.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from optmi.inequalities.projection.climb import Outcome, Plan, climb
from optmi.inequalities.projection.test import InequalityTest
from optmi.inputs.checks import Array
from optmi.resampling.draws import generator
from optmi.search.moves import Leg
from optmi.search.trail import Probe

Start = tuple[str, float, int | None]  # its kind and distance, as below, and a moment to make the worst

# Each start is near the best point, another end's witness or the set's centre, by this share of the set's size.
STARTS = ("best", 0.15), ("other", 0.1), ("centre", 0.3), ("best", 0.3), ("other", 0.1)
# For SPUR1 these go before the first of those. Each first makes a noisy moment the worst, which leads to the farthest
# end two or three times as often. It does so best from far away.
NOISY_STARTS = ("centre", 0.3), ("other", 0.1), ("centre", 0.5), ("other", 0.1), ("best", 0.1)
LONGEST = 1.2  # times the set's median size: a long step along a long axis leaves a thin set
# One more solve where the first one forces the worst moment.
COOLING, NOISY_COOLING = (0.6, 0.2), (0.6, 0.3, 0.15)
# Of the width: a softened solution this far behind the best is not worth settling.
SHORTFALL, NOISY_SHORTFALL = 0.03, 0.06
RETREATS, RETREAT = 12, 0.6  # a start that fits badly keeps this share of its distance, so many times at most
# Standard errors, as at the edge of a set. A start may have twice its origin's, or twice this.
USUAL_VIOLATION = 2.0


def starts_of_round(number: int, noisiest: Sequence[int], few: bool) -> list[Start]:
    """``noisiest`` ranks the moments for SPUR1, and is empty otherwise. With ``few``, all are near witnesses."""
    plain: list[Start] = [(kind, size, None) for kind, size in STARTS]
    if not noisiest:
        return plain[:1] if few else plain
    # The two noisiest take turns at each start but one, which tries a new moment in every round.
    first, second = number % 2, 1 - number % 2
    worst = [noisiest[rank % len(noisiest)] for rank in (first, second, second, 2 + number, first)]
    noisy = [(kind, size, each) for (kind, size), each in zip(NOISY_STARTS, worst)]
    return [*(each for each in noisy if not few or each[0] != "centre"), plain[0]]


def restart(
    probe: Probe[InequalityTest], leg: Leg, others: Array, number: int, starts: Sequence[Start]
) -> list[Outcome]:
    """Climb from each start. ``leg`` starts at the best point so far.

    ``others`` are the set's centre and then the other ends' witnesses.
    """
    test, best, outcomes = probe.test, leg.start, list[Outcome]()
    gain, random = partial(test.gain, leg.side), generator(test.seed, "starts", number)

    reach = np.minimum(leg.extent, LONGEST * np.median(leg.extent))
    for kind, size, worst in starts:
        origin = {"best": best, "other": others[random.integers(len(others))], "centre": others[0]}[kind]
        start = test.frame.move(origin, size * reach * random.standard_normal(len(best)))
        cooling, shortfall = (COOLING, SHORTFALL) if worst is None else (NOISY_COOLING, NOISY_SHORTFALL)
        plan = Plan(cooling, worst, gain(best) - shortfall * leg.width)
        outcomes += climb(probe, replace(leg, start=_retreat(test, start, origin)), plan)
        best = max([best, *outcomes[-1].found], key=gain)
    return outcomes


def _retreat(test: InequalityTest, start: Array, origin: Array) -> Array:
    """Move a start back toward the accepted point that it came from, until the moments are not far worse."""
    allowed = 2 * min(test.space.sample.at(origin).t.min(), -USUAL_VIOLATION)
    for _ in range(RETREATS):
        at = test.look(start)
        if at is not None and at.t.min() >= allowed:
            return start
        start = origin + RETREAT * (start - origin)
    return origin
