"""Generalised moment selection, as in section 4.2 of Andrews and Kwon (2022)."""

import numpy as np

from optmi.inequalities.methods.base import Guide, Method, Verdict
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.solvers.log import SolveLog


class GMS(Method):
    """Each resample has its own standard deviations, and the sample's correlations. Equalities are always kept."""

    label = "GMS"

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        kept = np.flatnonzero((at.t <= self.guide(at).threshold)[self.columns])
        draws = self.evaluate(at.studentized[kept], kept, at, log)
        return Verdict.of(self.statistic(at, log), draws, self.alpha, at)

    def guide(self, at: Snapshot) -> Guide:
        return Guide(self.setting.usual_kappa + self._never_dropped, at.studentized)
