"""A standard normal cut to an interval round a point. Everything is in log tails, which hold however far out."""

import math

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

TIE = 1e-9
"""In standard deviations: a cut this near the point is at it."""


def tail(point: float, below: float, above: float) -> float:
    """The chance of exceeding a positive point, given a cut ``below`` under it and another ``above`` over it.

    It falls as ``point`` or ``below`` rises, and rises with ``above``. Each may be infinite.
    """
    if below <= TIE:
        return 1.0
    if above <= 0 or point == math.inf:
        return 0.0
    passing = float(log_ndtr(-point)) if below == math.inf else _log_ratio(point - below, below)
    leaving = -math.inf if above == math.inf else _log_ratio(point, above)
    return math.exp(passing) * math.expm1(leaving) / math.expm1(passing + leaving)


def quantile(alpha: float, lower: float, upper: float) -> float:
    """The point that is exceeded with probability alpha, between two cuts."""
    mixed = np.logaddexp(math.log(alpha) + log_ndtr(-lower), math.log1p(-alpha) + log_ndtr(-upper))
    return min(max(-float(ndtri_exp(mixed)), lower), upper)


def _log_ratio(start: float, step: float) -> float:
    """The log of P(Z > start + step) / P(Z > start)."""
    if start < 0:
        return float(log_ndtr(-start - step) - log_ndtr(-start))
    scaled = erfcx((start + step) / math.sqrt(2)) / erfcx(start / math.sqrt(2))
    return math.log(scaled) - step * (start + step / 2)
