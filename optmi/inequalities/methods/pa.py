"""The plug-in asymptotic critical value, section 4.5 of Andrews and Jia (2008)."""

import math
from dataclasses import replace

import numpy as np

from optmi.inequalities.method import Verdict, repairs
from optmi.inequalities.methods.gms import GMS
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.statistics import correlations
from optmi.inequalities.statistics.screening import Window, with_own_matrices
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.solvers.log import SolveLog


class PA(GMS):
    """Every inequality is taken to bind. Each resample has its own standard deviations and correlations, (2.8)."""

    label = "PA"
    usual_statistic = "qlr"
    fixed_selection = "selects no moments"

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        self.refuse_collinear(at)
        draws, counts = self._simulate(at, *self._selected(at, log), log)
        return replace(Verdict.of(self.score(at, log), draws, self.alpha, at), counts=counts)

    def _kappa(self, at: Snapshot) -> float:
        return math.inf

    def _screened(self, at: Snapshot, kept: Rows, draws: Array, window: Window, log: SolveLog) -> Array:
        if at.shares_correlation:
            return super()._screened(at, kept, draws, window, log)
        values, doubtful = with_own_matrices(
            draws, at, kept, self.equalities, self.statistic.ridge, window, self.alpha
        )
        values[doubtful] = self._resampled_qlr(at, kept, draws, doubtful, log)[0]
        return values

    def _shared_matrix(self, at: Snapshot, kept: Rows) -> Array:
        """As in (2.10), ``aqlr`` adjusts the selected moments' matrix, not the whole one."""
        return self.statistic.matrix(at.correlation[np.ix_(kept, kept)])

    def _simulate(
        self, at: Snapshot, kept: Rows, draws: Array, log: SolveLog
    ) -> tuple[Array, dict[str, int]]:
        """(2.10): the statistic of each draw, and what was repaired on the way."""
        if not self.statistic.correlated or not kept.size:
            return self.evaluate(draws, kept, at, log), repairs(at)
        values, replaced = self._resampled_qlr(at, kept, draws, np.arange(draws.shape[1]), log)
        return values, repairs(at) | ({"resamples with a singular matrix": replaced} if replaced else {})

    def _resampled_qlr(
        self, at: Snapshot, kept: Rows, draws: Array, wanted: Rows, log: SolveLog
    ) -> tuple[Array, int]:
        """The statistic of some draws, and how many of them took the sample's matrix for their own singular one."""
        values, replaced = [np.empty(0)], 0
        for some, matrices in at.resample_correlations(kept, wanted) if wanted.size else ():
            if self.statistic.needs_full_rank and (singular := correlations.singular(matrices)).any():
                matrices[singular] = at.correlation[np.ix_(kept, kept)]
                replaced += int(singular.sum())
            values.append(self.qlr(draws[:, some], self.statistic.matrix(matrices), kept, log, some))
        return np.concatenate(values), replaced
