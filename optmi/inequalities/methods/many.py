"""The tests for many inequalities of Chernozhukov, Chetverikov and Kato (2019). None forms a k by k matrix.

The statistic is the largest ``-t``, which may be negative. An equality enters as two inequalities. A constant
moment is left out if it holds, and rejects if it fails.
"""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from optmi.errors import InputError
from optmi.inequalities.methods.base import Guide, Method, Setting, Verdict
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs.checks import Array
from optmi.resampling.draws import quantile
from optmi.solvers.log import SolveLog

BETA_SHARE = 1 / 50  # of alpha, spent on selection


class SN(Method):
    """The self-normalised critical value, in one step."""

    label = "SN"
    allows_constant = True
    studentizes = False
    one_critical_value = True
    simulated = False

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, two_sided=True)

    def statistic(self, at: Snapshot, log: SolveLog) -> float:
        return np.inf if at.impossible else float(-at.t.min(where=~at.constant, initial=np.inf))

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        statistic, critical_values = self.statistic(at, log), self._critical_values(at)
        critical_value = self._finite(critical_values(self.alpha), at)
        pvalue = _least_level(
            lambda alpha: statistic == np.inf or statistic > critical_values(alpha), self.alpha
        )
        return Verdict(statistic, critical_value, pvalue, self._draws(at), notes=self._notes(at))

    def compare(self, at: Snapshot, log: SolveLog) -> tuple[float, float]:
        return self.statistic(at, log), self._finite(self._critical_value(at, self.alpha), at)

    def guide(self, at: Snapshot) -> Guide:
        return Guide(np.full(len(at.t), np.inf))

    def _critical_value(self, at: Snapshot, alpha: float) -> float:
        return self_normalised(_varying(at), alpha, self.sample.units.n)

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
                f"{_varying(at):,} inequalities at alpha={self.alpha:g}: it is infinite. Use method='eb2s', "
                "a larger alpha, or fewer moments."
            )
        return critical_value


class SN2S(SN):
    """The self-normalised critical value, after a first step drops the moments that are clearly slack."""

    label = "SN2S"
    one_critical_value = False

    def guide(self, at: Snapshot) -> Guide:
        by_count = functools.partial(self_normalised, alpha=_rest(self.alpha), n=self.sample.units.n)
        return Guide(np.full(len(at.t), self._threshold(at, self.alpha)), by_count=by_count)

    def _threshold(self, at: Snapshot, alpha: float) -> float:
        return 2 * self_normalised(_varying(at), BETA_SHARE * alpha, self.sample.units.n)

    def _critical_value(self, at: Snapshot, alpha: float) -> float:
        return self_normalised(int(self._kept(at, alpha).sum()), _rest(alpha), self.sample.units.n)

    def _kept(self, at: Snapshot, alpha: float) -> NDArray[np.bool_]:
        return (at.t < self._threshold(at, alpha)) & ~at.constant

    def _notes(self, at: Snapshot) -> tuple[str, ...]:
        kept = int(self._kept(at, self.alpha).sum())
        return (
            f"The first step, at level {BETA_SHARE * self.alpha:g}, kept {kept:,} of {_varying(at):,} inequalities.",
        )


class EB2S(SN2S):
    """The two-step bootstrap, with the sample's standard deviations. Normal draws make it the multiplier bootstrap."""

    label = "EB2S"
    simulated = True

    def guide(self, at: Snapshot) -> Guide:
        return Guide(super().guide(at).threshold, at.centred)

    def _threshold(self, at: Snapshot, alpha: float) -> float:
        return 2 * quantile(_largest(at, ~at.constant), BETA_SHARE * alpha)

    def _critical_value(self, at: Snapshot, alpha: float) -> float:
        return quantile(_largest(at, self._kept(at, alpha)), _rest(alpha))

    def _critical_values(self, at: Snapshot) -> Callable[[float], float]:
        first = _largest(at, ~at.constant)
        second = functools.cache(lambda threshold: _largest(at, (at.t < threshold) & ~at.constant))
        return lambda alpha: quantile(second(2 * quantile(first, BETA_SHARE * alpha)), _rest(alpha))

    def _draws(self, at: Snapshot) -> Array:
        return _largest(at, self._kept(at, self.alpha))

    def _notes(self, at: Snapshot) -> tuple[str, ...]:
        needed = math.ceil(1 / (BETA_SHARE * self.alpha) - 1e-9)
        coarse = f"Its threshold comes from the largest draw: that level needs draws={needed} or more."
        units, multiplier = self.sample.units, "With normal draws, this is the multiplier bootstrap."
        return (*super()._notes(at), *[coarse] * (units.draws < needed), *[multiplier] * units.normal)


def self_normalised(k: float, alpha: float, n: float) -> float:
    """c(k, alpha). It is 0 for no moments, and infinite where the sample is too small to reject at this level."""
    if k == 0:
        return 0.0
    z = -NormalDist().inv_cdf(alpha / k)
    return z / math.sqrt(1 - z * z / n) if z * z < n else math.copysign(math.inf, z)


def _rest(alpha: float) -> float:
    """The level that is left for the second step."""
    return alpha - 2 * BETA_SHARE * alpha


def _varying(at: Snapshot) -> int:
    return len(at.t) - int(np.count_nonzero(at.constant))


def _largest(at: Snapshot, kept: NDArray[np.bool_]) -> Array:
    """Each draw's largest centred ``-t`` among some moments, or 0 if there are none."""
    if not kept.any():
        return np.zeros(at.weights.units.draws)
    return -at.centred.min(axis=0, where=kept[:, None], initial=np.inf)


def _least_level(rejects: Callable[[float], bool], alpha: float) -> float:
    """The p-value, by bisection of its logarithm. It lies on the side of ``alpha`` that the decision does."""
    low, high = (1e-290, alpha) if rejects(alpha) else (alpha, 1 - 1e-12)
    if rejects(low):
        return 0.0
    if not rejects(high):
        return 1.0
    for _ in range(52):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if rejects(middle) else (middle, high)
    return high
