"""Intervals that hold the usual one, and the like round each theta that the data cannot tell from the estimate."""

from collections.abc import Callable

import numpy as np

from optmi.gmm.intervals.laws import Law, Student
from optmi.inputs.checks import Array
from optmi.results.tests import Reference

Rivals = Callable[[int, float, float], Array]
"""From a target's place, a level and its critical value to how far below and above the estimate those reach."""


class Hull(Law):
    """A p-value is the least level whose interval leaves the value out."""

    def __init__(self, usual: Student, errors: Array, rivals: Rivals) -> None:
        super().__init__(len(errors))
        self._usual, self._errors, self._rivals, self.freedom = usual, errors, rivals, usual.freedom

    def reach(self, kind: str, alpha: float) -> Array:
        return np.transpose([self._reach(at, kind, alpha) for at in range(self._count)])

    def pvalues(self, kind: str, ratios: Array) -> Array:
        from scipy import optimize

        def depth(level: float, at: int) -> float:
            """How far inside its interval the value is, at this logarithm of a level."""
            return float(np.arctan(min(self._reach(at, kind, np.exp(level)) - [ratios[at], -ratios[at]])))

        found = self._usual.pvalues(kind, ratios)
        for at in np.flatnonzero(np.isfinite(found)).tolist():
            low, high = np.log(np.clip([found[at], 1.0], 1e-100, 1 - 1e-9))
            if depth(low, at) > 0:
                found[at] = (
                    1.0 if depth(high, at) > 0 else np.exp(optimize.brentq(depth, low, high, (at,), 1e-6))
                )
        return found

    def joint(self, statistic: float, alpha: float, ratios: Array) -> Reference:
        """Wald's test rejects only if some target's own does too, at Bonferroni's level."""
        usual = self._usual.joint(statistic, alpha, ratios)
        alone = float(np.minimum(self._count * self.pvalues("symmetric", ratios).min(), 1.0))
        critical = usual.critical_value if alone < alpha else np.inf
        return Reference(critical, float(np.maximum(usual.pvalue, alone)))

    def _reach(self, at: int, kind: str, alpha: float) -> Array:
        usual = Student(self.freedom[[at]]).reach(kind, alpha)[:, 0]
        if not self._errors[at] > 0:
            return usual
        others = self._rivals(at, alpha, usual.min()) / self._errors[at]
        return np.maximum(usual, others.max(axis=1, initial=-np.inf))
