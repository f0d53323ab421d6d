"""The least bound at which the optimal interval holds a null value: Remark 2.2."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from optmi.sensitivity.interval import RobustInterval

_FINEST = 0.01  # the least step, as a share of the bound
_FARTHEST = 1e13  # in bounds that would bias efficient GMM by one standard error


def breakdown(optimal: Callable[[float], RobustInterval], null: float, unit: float) -> float:
    """Walk up from a bound of zero, in steps that move the interval by less than its distance from the null.

    The intervals are not nested, since the estimator changes with the bound. So the null can be covered and
    then excluded again, and bisection could miss the first time.

    Args:
        optimal: The interval at a bound.
        null: The value to be excluded.
        unit: A bound that biases efficient GMM by about one standard error.
    """
    bound, here = 0.0, optimal(0.0)
    if here.interval[0] <= null <= here.interval[1]:
        return 0.0
    end, sign = (0, 1) if null < here.interval[0] else (1, -1)

    def margin(result: RobustInterval) -> float:
        return sign * (result.interval[end] - null)

    floor = step = 1e-6 * unit
    if margin(optimal(floor)) <= 0 and margin(optimal(1e-3 * floor)) <= 0:
        return 0.0  # an unbounded set is as large at any bound above zero
    step, pull = 0.05 * unit, float(np.linalg.norm(here._experiment.overidentifying))
    while bound < _FARTHEST * unit:
        there = optimal(bound + step)
        moved = here._experiment.std_error * pull * float(np.linalg.norm(there._z - here._z))
        moved += abs(_reach(there, end) - _reach(here, end))
        if moved > max(margin(here), margin(there)) and step > max(_FINEST * bound, floor):
            step /= 2
        elif margin(there) <= 0:
            return float(
                brentq(lambda b: margin(optimal(b)), bound, bound + step, xtol=1e-12 * unit, rtol=1e-9)
            )
        elif (
            bound > unit
            and there.bias <= 1e-9 * there._experiment.std_error * bound / unit
            and _settled(there)
        ):
            break
        else:
            bound, here = bound + step, there
            step = min(2 * step, max(bound, 0.05 * unit))
    return math.inf


def _reach(result: RobustInterval, end: int) -> float:
    """The distance from the linear estimate to an end."""
    return result.interval[end] - (result.estimate - result.offset)


def _settled(result: RobustInterval) -> bool:
    """Whether the estimator is unbiased, so that no larger bound changes it."""
    return result.bias <= 1e-3 * result.std_error
