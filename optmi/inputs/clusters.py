"""A variance that is estimated from few clusters: how many they are, and the laws that allow for its noise.

``freedom`` is the variance's degrees of freedom. Where it is infinite, the laws are the normal and the chi-squared.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import bisect

from optmi.errors import InputError
from optmi.inputs import checks

_LEVELS = 1e-300, 1 - 1e-9  # between which a p-value is sought


def count(clusters: Any, least: int) -> float:
    """Check the option ``clusters``. None is a variance that is known, and an effective number need not be whole."""
    if clusters is None:
        return math.inf
    if np.ndim(clusters):
        raise InputError("clusters is how many clusters there are, such as data['state'].nunique().")
    if checks.number("clusters", clusters, infinite=True) < least:
        raise InputError(
            f"clusters={clusters!r} is too few to estimate a variance. At least {least} are needed."
        )
    return float(clusters)


def stretch(freedom: float, tail: float) -> float:
    """Student's upper quantile over the normal's."""
    if freedom == math.inf:
        return 1.0
    tail = min(max(tail, 1e-100), 0.49)  # beyond these the ratio overflows, or is 0 / 0
    return float(special.stdtrit(freedom, tail) / special.ndtri(tail))


def hotelling_quantile(rank: float, freedom: float, tail: float) -> float:
    """The upper quantile of the squared distance of so many normals, in the metric of their estimated variance."""
    if freedom == math.inf:
        return float(special.chdtri(rank, tail))
    left = freedom - rank + 1
    return float(freedom * (1 / special.betaincinv(left / 2, rank / 2, tail) - 1))


def hotelling_tail(rank: float, freedom: float, distance: float) -> float:
    """The chance that it exceeds a value."""
    if freedom == math.inf:
        return float(special.chdtrc(rank, distance))
    return float(special.betainc((freedom - rank + 1) / 2, rank / 2, freedom / (freedom + distance)))


def least_level(excess: Callable[[float], float]) -> float:
    """The p-value of a test that rejects where ``excess(alpha)`` is negative, and so at every higher level."""
    if excess(_LEVELS[0]) < 0:
        return 0.0
    if excess(_LEVELS[1]) >= 0:
        return 1.0
    return math.exp(bisect(lambda log: excess(math.exp(log)), *np.log(_LEVELS), xtol=1e-10))
