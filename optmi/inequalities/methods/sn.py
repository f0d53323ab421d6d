"""The self-normalised test for many inequalities of Chernozhukov, Chetverikov and Kato (2019).

Here and in the two-step tests, no k by k matrix is formed. The statistic is the largest ``-t``, which may be
negative. An equality enters as two inequalities. A constant moment is left out if it holds, and rejects if it fails.
"""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from optmi.errors import InputError
from optmi.inequalities.method import Method, Setting, Verdict
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs.checks import Array
from optmi.solvers.log import SolveLog

LEVELS = 1e-290, 1 - 1e-12  # the range in which a p-value is sought
HALVINGS = 52  # of that range's logarithm, which leaves rounding error


class SN(Method):
    """The self-normalised critical value, in one step."""

    label = "SN"
    usual_statistic = "max"
    fixed_selection = "selects no moments"
    only_statistic = "the largest t value"
    allows_constant = needs_independence = True
    studentizes = False
    simulated = False
    unprovable, stepwise = "", True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, two_sided=True)

    def score(self, at: Snapshot, log: SolveLog) -> float:
        return np.inf if at.impossible else float(-at.t.min(where=~at.constant, initial=np.inf))

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        statistic, critical_values = self.score(at, log), self._critical_values(at)
        critical_value = self._finite(critical_values(self.alpha), at)
        pvalue = _least_level(
            lambda alpha: statistic == np.inf or statistic > critical_values(alpha), self.alpha
        )
        return Verdict(statistic, critical_value, pvalue, self._draws(at), notes=self._notes(at))

    def compare(self, at: Snapshot, log: SolveLog) -> tuple[float, float]:
        return self.score(at, log), self._finite(self._critical_value(at, self.alpha), at)

    def _critical_value(self, at: Snapshot, alpha: float) -> float:
        return self_normalised(varying(at), alpha, self.sample.units.n)

    def _critical_values(self, at: Snapshot) -> Callable[[float], float]:
        """The critical value as a function of the level, for the p-value."""
        return functools.partial(self._critical_value, at)

    def _draws(self, at: Snapshot) -> Array | None:
        return None

    def _notes(self, at: Snapshot) -> tuple[str, ...]:
        return ()

    def _finite(self, critical_value: float, at: Snapshot) -> float:
        if math.isinf(critical_value):
            units = self.sample.units
            raise InputError(
                f"{units.count:,} {units.kind}s are too few for the self-normalised critical value of "
                f"{varying(at):,} inequalities at alpha={self.alpha:g}: it is infinite. Use method='eb2s', "
                "a larger alpha, or fewer moments."
            )
        return critical_value


def self_normalised(k: float, alpha: float, n: float) -> float:
    """c(k, alpha). It is 0 for no moments, and infinite where the sample is too small to reject at this level."""
    if k == 0:
        return 0.0
    z = -NormalDist().inv_cdf(alpha / k)
    return z / math.sqrt(1 - z * z / n) if z * z < n else math.copysign(math.inf, z)


def varying(at: Snapshot) -> int:
    return len(at.t) - int(np.count_nonzero(at.constant))


def _least_level(rejects: Callable[[float], bool], alpha: float) -> float:
    """The p-value, by bisection of its logarithm. It lies on the side of ``alpha`` that the decision does."""
    low, high = (LEVELS[0], alpha) if rejects(alpha) else (alpha, LEVELS[1])
    if rejects(low):
        return 0.0
    if not rejects(high):
        return 1.0
    for _ in range(HALVINGS):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if rejects(middle) else (middle, high)
    return high
