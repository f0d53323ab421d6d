"""The SPUR1 test, Algorithm 1 of Andrews and Kwon (2022), and the set estimate (4.20)."""

import numpy as np

from optmi.inequalities.methods.base import IOTA, Guide, Method, Setting, Verdict
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs.checks import Array
from optmi.solvers.log import SolveLog


class SPUR1(Method):
    """``infima`` holds A* of (4.25) for each draw."""

    label = "SPUR1"
    relative = True

    def __init__(self, setting: Setting, relaxation: float, infima: Array) -> None:
        super().__init__(setting, two_sided=True)
        self.offset, self._infima = self.sample.root_n * relaxation, infima

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        guide = self.guide(at)
        assert guide.draws is not None
        kept = np.flatnonzero(at.t + max(-at.t.min(), 0.0) <= guide.threshold)  # (4.19)
        draws = self.evaluate(guide.draws[kept], kept, at, log) + IOTA  # (4.15)
        return Verdict.of(self.statistic(at, log), draws, self.alpha, at)

    def guide(self, at: Snapshot) -> Guide:
        resampled = at.resampled_t
        sd1 = spread(resampled - np.minimum(resampled.min(axis=0), 0.0))
        draws = resampled - at.t[:, None]
        draws += self._infima
        return Guide(self.setting.usual_kappa * sd1, draws)

    def threshold_if_worst(self, at: Snapshot, worst: int) -> Array:
        """The thresholds if one moment were the worst in every resample. They are then at their highest."""
        return self.setting.usual_kappa * spread(at.resampled_t - at.resampled_t[worst])

    def threshold_slopes(self, at: Snapshot) -> Array:
        """(k, k): each threshold's derivative in each t. Raising a moment's t lowers the worst violation in the
        resamples where it is the worst, and so moves every sd1."""
        resampled, draws = at.resampled_t, np.arange(at.resampled_t.shape[1])
        worst = resampled.argmin(axis=0)
        lowest = np.minimum(resampled[worst, draws], 0.0)
        centred, change = resampled - lowest, np.zeros(resampled.shape)
        change[worst, draws] = (lowest < 0) / at.resamples[1][worst, draws]
        scale = -self.setting.usual_kappa / len(draws) / spread(centred)
        return scale[:, None] * (centred @ change.T)


class LevelSet(Method):
    """Not a test: the thetas at which no moment is violated by more than ``level + allowance / root n``."""

    label = "set estimate"
    one_critical_value = True

    def __init__(self, setting: Setting, level: float, allowance: float) -> None:
        super().__init__(setting, two_sided=True)
        self.name, self.offset, self._allowance = "max", self.sample.root_n * level, allowance

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        return Verdict(self.statistic(at, log), self._allowance, np.nan)

    def guide(self, at: Snapshot) -> Guide:
        return Guide(np.full(len(at.t), np.inf))


def spread(draws: Array) -> Array:
    """(4.16): each row's standard deviation over the draws, and at least iota. It centres ``draws`` in place."""
    draws -= draws.mean(axis=1, keepdims=True)
    return np.maximum(np.sqrt(np.einsum("jb,jb->j", draws, draws) / draws.shape[1]), IOTA)
