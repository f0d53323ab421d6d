"""The interval of Stoye (2020) for a number between two estimated bounds. It is never empty, and holds if they cross.

It joins ``[L - c sL, U + c sU]`` with the usual interval for the mean of L and U that weighs each by its precision.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import bisect
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from optmi.inputs.checks import Array
from optmi.math import bivariate_normal_cdf

_WIDTHS = np.linspace(
    0, 8, 401
)  # between the true bounds, in standard errors. Beyond, only one bound matters


def critical_value(rho: float, alpha: float) -> float:
    """The least c that gives the coverage, however far apart the bounds are. It lies between the normal quantiles."""
    return _least(lambda c: _excess(c, rho, alpha), -ndtri(alpha), -ndtri(alpha / 2))


def _least(excess: Callable[[float], float], low: float, high: float) -> float:
    """The least number in a range at which a falling function is at most zero."""
    if excess(low) <= 0:
        return float(low)
    return float(high if excess(high) > 0 else bisect(excess, low, high, xtol=1e-9 * low))


def _excess(c: float, rho: float, alpha: float) -> float:
    """The greatest chance of missing a true bound, less alpha.

    With errors Z1 and Z2 and a width D, the interval covers if ``Z1 - D - c <= 0 <= Z2 + c``, or if the standardised
    sum S of the errors is within z of D's share, d. Each error has the correlation a with S.
    """
    a, z, d = math.sqrt((1 + rho) / 2), -ndtri(alpha / 2), _WIDTHS
    misses = bivariate_normal_cdf(-c, d - z, a) + bivariate_normal_cdf(-c - 2 * a * d, -d - z, a)
    return float(misses.max() - alpha * (1 + 1e-9))


@dataclass(frozen=True)
class Pair:
    """A lower and an upper bound: their estimates, standard errors, the degrees of freedom of those, and correlation.

    Each normal quantile gives way to Student's with the same tail.
    """

    estimates: Array
    errors: Array
    freedom: Array
    rho: float

    def reach(self, alpha: float) -> Array:
        """How many standard errors the interval extends beyond each bound."""
        return np.asarray(-stdtrit(self.freedom, ndtr(-critical_value(self.rho, alpha))))

    def interval(self, alpha: float) -> tuple[float, float]:
        lower, upper = self.estimates + self.reach(alpha) * self.errors * [-1, 1]
        if np.isinf(self.estimates).any():
            return float(lower), float(upper)
        middle, error = self._middle()
        half = -stdtrit(self.freedom.min(), alpha / 2) * error
        return float(min(lower, middle - half)), float(max(upper, middle + half))

    def beyond(self, value: float) -> Array:
        """How many standard errors a value is below the lower bound, and above the upper."""
        return _in_errors((self.estimates - value) * [1, -1], self.errors)

    def pvalue(self, value: float) -> float:
        """The least level whose interval leaves out the value."""
        c = -ndtri(stdtr(self.freedom, -self.beyond(value)).min())
        pvalue = float(ndtr(-c))
        if 1e-100 < pvalue < 0.5:
            pvalue = _least(lambda alpha: _excess(c, self.rho, alpha), pvalue, 2 * pvalue)
        if np.isinf(self.estimates).any():
            return pvalue
        middle, error = self._middle()
        return max(
            pvalue, min(2 * float(stdtr(self.freedom.min(), -_in_errors(abs(value - middle), error))), 1)
        )

    def cross(self, alpha: float) -> bool:
        """Whether a one-sided test finds the lower bound above the upper."""
        (lower, upper), (first, second) = self.estimates, self.errors
        error = math.sqrt(max(first**2 + second**2 - 2 * self.rho * first * second, 0))
        return bool(lower - upper > -stdtrit(self.freedom.min(), alpha) * error)

    def _middle(self) -> tuple[float, float]:
        """The weighted mean of the bounds, and its standard error."""
        first, second = self.errors
        share = first / (first + second) if first + second else 0.5
        middle = (1 - share) * self.estimates[0] + share * self.estimates[1]
        return float(middle), float(share * second * math.sqrt(2 + 2 * self.rho))


@np.errstate(all="ignore")
def _in_errors(distance: Array | float, error: Array | float) -> Array:
    """A bound with no noise holds or fails for certain."""
    return np.where(
        np.equal(error, 0), np.where(np.greater(distance, 0), np.inf, -np.inf), np.divide(distance, error)
    )
