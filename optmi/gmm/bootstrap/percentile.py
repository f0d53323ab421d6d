"""The bootstrap distribution of the t statistic (5.8), and of the Wald statistic."""

import numpy as np

from optmi.gmm.bootstrap.draws import Draws
from optmi.gmm.estimation.estimate import Estimate
from optmi.gmm.intervals.laws import Law, signed, wald
from optmi.gmm.intervals.targets import Targets
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.resampling.draws import quantile
from optmi.results.tests import Reference

VANISHED = 1e-6  # a resample's standard error, relative to the sample's, that counts as zero
ASTRAY = 1e-5  # a gradient with this share in an unidentified direction makes its target unidentified


class BootstrapLaw(Law):
    """A draw in which a statistic is undefined counts as the most extreme one, in either tail.

    Leaving it out, or calling it zero, would shorten the interval. For the same reason, once a bound cuts the
    draws off, no critical value is allowed below the normal one.

    Attributes:
        undefined: (draws, targets), true where a draw does not identify the target or give it a standard error.
    """

    prefix = "Bootstrap "

    @np.errstate(all="ignore")
    def __init__(self, estimate: Estimate, draws: Draws, targets: Targets, errors: Array) -> None:
        super().__init__(len(targets.labels))
        values, gradients = targets.at(draws.points)
        self.labels, self._cov = targets.labels, draws.cov
        self._bounded = bool(draws.on_bound.any() or estimate.on_bound)
        self._slopes = slopes = gradients @ estimate.metric.axes
        self._differences = values - targets.estimates
        spread = np.sqrt(((slopes @ draws.cov) * slopes).sum(axis=2))
        astray = np.linalg.norm(slopes @ draws.lost, axis=2) > ASTRAY * np.linalg.norm(slopes, axis=2)
        ratios = self._differences / spread
        undefined = astray | ~(spread > VANISHED * errors) | ~np.isfinite(ratios) | draws.failed[:, None]
        self.undefined = undefined & (errors > 0)
        self.ratios = np.where(undefined, np.nan, ratios)
        self._extremes = np.array([_largest(column) for column in np.abs(self.ratios).T])

    def critical(self, side: int, alpha: float) -> Array:
        checks.enough_draws(len(self.ratios), alpha)
        found = np.array([quantile(column, alpha) for column in self.simulated(side).T])
        return np.maximum(found, super().critical(side, alpha)) if self._bounded else found

    def tail(self, side: int, ratios: Array) -> Array:
        found = (self.simulated(side) >= signed(side, ratios)).mean(axis=0)
        return np.maximum(found, super().tail(side, ratios)) if self._bounded else found

    def simulated(self, side: int) -> Array:
        return np.where(np.isnan(self.ratios), self._extremes, signed(side, self.ratios))

    @np.errstate(all="ignore")
    def joint(self, statistic: float, alpha: float, ratios: Array) -> Reference:
        values = wald(self._differences, self._slopes @ self._cov @ self._slopes.mT)
        found = simulated(statistic, np.where(self.undefined.any(axis=1), np.nan, values), alpha)
        floor = super().joint(statistic, alpha, ratios) if self._bounded else found
        critical = max(found.critical_value, floor.critical_value)
        return Reference(critical, max(found.pvalue, floor.pvalue), found.draws)


def simulated(statistic: float, values: Array, alpha: float) -> Reference:
    """The critical value and the p-value from simulated statistics, of which an undefined one is the largest."""
    checks.enough_draws(len(values), alpha)
    values = np.where(np.isnan(values), _largest(values), values)
    return Reference(quantile(values, alpha), float((values >= statistic).mean()), values)


def _largest(values: Array) -> float:
    """The largest value that is defined. If most are not, the rest say too little, and it is infinite."""
    return float(np.nanmax(values)) if np.isnan(values).mean() < 0.5 else np.inf
