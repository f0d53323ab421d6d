"""The limiting distributions of the t and Wald statistics, and the kinds of interval.

A *side* picks the statistic that rejects when it is large: 1 for t, -1 for minus t, and 0 for its absolute value.
"""

import numpy as np
from scipy import special

from optmi.inputs.checks import Array
from optmi.results.tests import Reference

# A kind with two sides is two tests, each at half the level.
SIDES = {"symmetric": (0,), "equal-tailed": (1, -1), "lower": (1,), "upper": (-1,)}
SINGULAR = 1e-13  # an eigenvalue of a correlation matrix that is rounding error


class Law:
    """The distribution of the t statistics of ``count`` targets: here the normal."""

    prefix = ""  # of a test's name

    def __init__(self, count: int) -> None:
        self._count = count

    def critical(self, side: int, alpha: float) -> Array:
        """For each target, the value that this side's statistic exceeds with probability alpha."""
        return np.full(self._count, -special.ndtri(alpha if side else alpha / 2))

    def tail(self, side: int, ratios: Array) -> Array:
        """For each target, the probability that this side's statistic is at least what its t statistic makes it."""
        return special.ndtr(-signed(side, ratios)) * (1 if side else 2)

    def pvalues(self, kind: str, ratios: Array) -> Array:
        tails = [self.tail(side, ratios) for side in SIDES[kind]]
        return np.minimum(len(tails) * np.min(tails, axis=0), 1.0)

    def simulated(self, side: int) -> Array | None:
        """This side's (draws, targets) statistics, if the law comes from draws."""
        return None

    def joint(self, statistic: float, alpha: float) -> Reference:
        """What the Wald statistic of all the targets is compared with."""
        return chi_square(statistic, self._count, alpha)


def signed(side: int, ratios: Array) -> Array:
    """A side's statistics, from t statistics."""
    return side * ratios if side else np.abs(ratios)


def chi_square(statistic: float, df: int, alpha: float) -> Reference:
    """The limiting distribution of a Wald or J statistic."""
    return Reference(float(special.chdtri(df, alpha)), float(special.chdtrc(df, statistic)))


@np.errstate(all="ignore")
def wald(differences: Array, covariances: Array) -> Array:
    """The quadratic form of each draw's differences in its inverse covariance, or NaN where that is singular."""
    scale = np.sqrt(np.einsum("bjj->bj", covariances))
    correlations = covariances / scale[:, :, None] / scale[:, None, :]
    usable = np.isfinite(correlations).all(axis=(1, 2))
    values, vectors = np.linalg.eigh(np.where(usable[:, None, None], correlations, 0.0))
    found = (((differences / scale)[:, None, :] @ vectors)[:, 0] ** 2 / values).sum(axis=1)
    return np.where(values[:, 0] > SINGULAR, found, np.nan)
