"""The distributions of the t and Wald statistics, and the kinds of interval.

A *side* picks the statistic that rejects when it is large: 1 for t, -1 for minus t, and 0 for its absolute value.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from optmi.errors import InputError
from optmi.gmm.adjusted.scores import Hotelling
from optmi.inputs.checks import Array
from optmi.results.tests import Reference

# A kind with two sides is two tests, each at half the level.
SIDES = {"symmetric": (0,), "equal-tailed": (1, -1), "lower": (1,), "upper": (-1,)}
SINGULAR = 1e-13  # an eigenvalue of a correlation matrix that is rounding error


class Law:
    """The distribution of the t statistics of ``count`` targets: here the normal."""

    prefix = ""  # of a test's name

    def __init__(self, count: int) -> None:
        self._count, self.freedom = count, np.full(count, np.inf)

    def critical(self, side: int, alpha: float) -> Array:
        """For each target, the value that this side's statistic exceeds with probability alpha."""
        return np.full(self._count, -special.ndtri(alpha if side else alpha / 2))

    def tail(self, side: int, ratios: Array) -> Array:
        """For each target, the probability that this side's statistic is at least what its t statistic makes it."""
        return special.ndtr(-signed(side, ratios)) * (1 if side else 2)

    def reach(self, kind: str, alpha: float) -> Array:
        """How many standard errors each interval reaches below its estimate, and above: (2, targets)."""
        critical = {side: self.critical(side, alpha / len(SIDES[kind])) for side in SIDES[kind]}
        either = critical.get(
            0, np.full(self._count, np.inf)
        )  # without a symmetric value, an end may be open
        return np.array([critical.get(1, either), critical.get(-1, either)])

    def pvalues(self, kind: str, ratios: Array) -> Array:
        tails = [self.tail(side, ratios) for side in SIDES[kind]]
        return np.minimum(len(tails) * np.min(tails, axis=0), 1.0)

    def simulated(self, side: int) -> Array | None:
        """This side's (draws, targets) statistics, if the law comes from draws."""
        return None

    def joint(self, statistic: float, alpha: float, ratios: Array) -> Reference:
        """What the Wald statistic of all the targets is compared with. ``ratios`` are their own t statistics."""
        return chi_square(statistic, self._count, alpha)


class Student(Law):
    """Student's t, and Hotelling's law for all the targets at once, whose degrees of freedom ``jointly`` gives."""

    def __init__(self, freedom: Array, jointly: Callable[[], float] = lambda: np.inf) -> None:
        self._count, self.freedom, self._jointly = len(freedom), freedom, jointly

    def critical(self, side: int, alpha: float) -> Array:
        return -special.stdtrit(self.freedom, alpha if side else alpha / 2)

    def tail(self, side: int, ratios: Array) -> Array:
        return special.stdtr(self.freedom, -signed(side, ratios)) * (1 if side else 2)

    def joint(self, statistic: float, alpha: float, ratios: Array) -> Reference:
        law = Hotelling(self._count, self._jointly())
        if law.spare <= 0:
            raise InputError(
                f"{self._count} restrictions are too many to test at once: their variance has only {law.freedom:.3g} "
                "degrees of freedom, as it rests on few clusters or rows. Test fewer, or their mean."
            )
        return Reference(law.critical(alpha), law.tail(statistic))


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
