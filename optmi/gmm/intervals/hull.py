"""Intervals that hold the usual one, and the like round each theta that the data cannot tell from the estimate."""

from collections.abc import Callable

import numpy as np

from optmi.gmm.intervals.laws import Law, Student
from optmi.gmm.intervals.targets import Targets
from optmi.inputs.checks import Array
from optmi.results.tests import Reference

Rivals = Callable[[int, float], tuple[Array, Array]]
"""From a target's place and a level to those thetas, and the target's standard error at each."""

HALVINGS = 32  # of the logarithm of a p-value, which leaves it six digits


class Hull(Law):
    """A p-value is the least level whose interval leaves the value out."""

    def __init__(self, usual: Student, targets: Targets, errors: Array, rivals: Rivals) -> None:
        super().__init__(len(errors))
        self._usual, self._targets, self._errors, self._rivals = usual, targets, errors, rivals
        self.freedom = usual.freedom

    def reach(self, kind: str, alpha: float) -> Array:
        return np.transpose([self._reach(at, kind, alpha) for at in range(self._count)])

    def pvalues(self, kind: str, ratios: Array) -> Array:
        found = self._usual.pvalues(kind, ratios)
        for at in np.flatnonzero(np.isfinite(found)).tolist():
            low, high = np.log(max(found[at], 1e-300)), 0.0
            for _ in range(HALVINGS):
                middle = (low + high) / 2
                below, above = self._reach(at, kind, np.exp(middle))
                low, high = (middle, high) if -above <= ratios[at] <= below else (low, middle)
            found[at] = np.nan if np.isnan(below + above) else np.exp(high)
        return found

    def joint(self, statistic: float, alpha: float, ratios: Array) -> Reference:
        """Wald's test rejects only if some target's own does too, at Bonferroni's level."""
        usual = self._usual.joint(statistic, alpha, ratios)
        alone = float(np.minimum(self._count * self.pvalues("symmetric", ratios).min(), 1.0))
        critical = usual.critical_value if alone < alpha else alone * np.inf
        return Reference(critical, float(np.maximum(usual.pvalue, alone)))

    @np.errstate(all="ignore")
    def _reach(self, at: int, kind: str, alpha: float) -> Array:
        usual = Student(self.freedom[[at]]).reach(kind, alpha)[:, 0]
        points, errors = self._rivals(at, alpha)
        if not len(points) or self._targets.constant[at]:
            return usual
        away = self._targets.values(at, points) - self._targets.estimates[at]
        # Where a target has no value at such a theta, nothing bounds it.
        away = np.nan_to_num([-away, away], nan=np.inf, posinf=np.inf)
        margin = np.where(np.isinf(errors), np.inf, usual.min() * errors)
        return np.maximum(usual, (away + margin).max(axis=1) / self._errors[at])
