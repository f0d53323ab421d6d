"""The least bound at which the optimal interval holds a null value: Remark 2.2."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from optmi.sensitivity.intervals.interval import RobustInterval
from optmi.sensitivity.paths.frontier import Frontier, NoFiniteInterval

_FINEST = 0.01  # the least step, as a share of the bound
# The first step, the least and the last bound, in bounds that would bias efficient GMM by one standard error.
_FIRST, _LEAST, _FARTHEST = 0.05, 1e-5, 1e14


def breakdown(optimal: Callable[[float], RobustInterval], null: float, frontier: Frontier) -> float:
    """Walk up from a bound of zero, in steps that move the interval by less than its distance from the null.

    The intervals are not nested, since the estimator changes with the bound. So the null can be covered and
    then excluded again, and bisection could miss the first time.
    """
    bound, here = 0.0, optimal(0.0)
    if here.interval[0] <= null <= here.interval[1]:
        return 0.0
    end, sign = (0, 1) if null < here.interval[0] else (1, -1)
    model, unit = frontier.directions.experiment, 1 / frontier.reach

    def margin(result: RobustInterval) -> float:
        return sign * (result.interval[end] - null)

    def movement(one: RobustInterval, other: RobustInterval) -> float:
        """The most that the change of weights could move the estimate, plus the change in the end's distance."""
        turn = np.linalg.norm(one._z - other._z) * np.linalg.norm(model.overidentifying)
        arms = [each.interval[end] - model.one_step(each._z) for each in (one, other)]
        return float(model.std_error * turn + abs(arms[0] - arms[1]))

    step = _FIRST * unit
    while bound < _FARTHEST * unit:
        try:
            there = optimal(bound + step)
        except NoFiniteInterval:
            return 0.0  # a set that is unbounded is so at every bound above zero
        too_far = movement(here, there) > max(margin(here), margin(there))
        if too_far and step > max(_FINEST * bound, _LEAST * unit):
            step /= 2
            continue
        if margin(there) <= 0:
            if bound == 0 and too_far:
                return 0.0
            root = brentq(lambda b: margin(optimal(b)), bound, bound + step, xtol=1e-12 * unit, rtol=1e-9)
            return float(root)
        risk = sign * there.bias_range[1 - end] / model.std_error / (bound + step)
        if frontier.settled(there._z, risk, bound):
            break
        bound, here = bound + step, there
        step = min(2 * step, max(bound, _FIRST * unit))
    return math.inf
