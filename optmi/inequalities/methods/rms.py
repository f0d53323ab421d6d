"""Refined moment selection, section 2.2 of Andrews and Jia (2008), and the plug-in critical value, section 4.5."""

import math

import numpy as np

from optmi.inequalities import statistics
from optmi.inequalities.methods.base import Setting, Verdict, repairs
from optmi.inequalities.methods.gms import GMS, MARGIN
from optmi.inequalities.methods.screening import Window, with_own_matrices
from optmi.inequalities.rms.tuning import Tuning
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.statistics import correlations
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import quantile
from optmi.solvers.log import SolveLog


class PA(GMS):
    """Every inequality is taken to bind. Each resample has its own standard deviations and correlations, (2.8)."""

    label = "PA"

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        self.refuse_collinear(at)
        draws, counts = self._simulate(at, *self._selected(at, log), log)
        statistic = self.statistic(at, log)
        return Verdict(
            statistic, quantile(draws, self.alpha), float(np.mean(draws >= statistic)), draws, counts
        )

    def _kappa(self, at: Snapshot) -> float:
        return math.inf

    def _screened(self, at: Snapshot, kept: Rows, draws: Array, window: Window, log: SolveLog) -> Array:
        if at.shares_correlation:
            return super()._screened(at, kept, draws, window, log)
        values, doubtful = with_own_matrices(draws, at, kept, self.equalities, self.name, window, self.alpha)
        values[doubtful] = self._resampled_qlr(at, kept, draws, doubtful, log)[0]
        return values

    def _shared_matrix(self, at: Snapshot, kept: Rows) -> Array:
        """As in (2.10), ``aqlr`` adjusts the selected moments' matrix, not the whole one."""
        matrix = at.correlation[np.ix_(kept, kept)]
        return correlations.adjusted(matrix) if self.name == "aqlr" else matrix

    def _simulate(
        self, at: Snapshot, kept: Rows, draws: Array, log: SolveLog
    ) -> tuple[Array, dict[str, int]]:
        """(2.10): the statistic of each draw, and what was repaired on the way."""
        if self.name in statistics.ELEMENTWISE or not kept.size:
            return self.evaluate(draws, kept, at, log), repairs(at)
        values, replaced = self._resampled_qlr(at, kept, draws, np.arange(draws.shape[1]), log)
        return values, repairs(at) | ({"resamples with a singular matrix": replaced} if replaced else {})

    def _resampled_qlr(
        self, at: Snapshot, kept: Rows, draws: Array, wanted: Rows, log: SolveLog
    ) -> tuple[Array, int]:
        """The statistic of some draws, and how many of them took the sample's matrix for their own singular one."""
        values, replaced = [np.empty(0)], 0
        for some, matrices in at.resample_correlations(kept, wanted) if wanted.size else ():
            if self.name == "aqlr":
                matrices = correlations.adjusted(matrices)
            elif (singular := correlations.singular(matrices)).any():
                matrices[singular] = at.correlation[np.ix_(kept, kept)]
                replaced += int(singular.sum())
            values.append(self.qlr(draws[:, some], matrices, kept, log, some))
        return np.concatenate(values), replaced


class RMS(PA):
    """Selection with a finite kappa, and eta added to the critical value to restore the level."""

    label = "RMS"
    screens = True  # eta may need a simulation

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        sample = setting.sample
        self._tuning = Tuning(
            sample.inequalities,
            sample.equalities,
            setting.statistic,
            setting.selection,
            setting.kappa,
            setting.alpha,
            sample.units.resampler.seed,
        )

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        self.refuse_collinear(at)
        eta, (kept, selected) = self._tuning.eta(self._matrix(at)), self._selected(at, log)
        draws, counts = self._simulate(at, kept, selected, log)
        notes = (
            *[self._selection_note(at, kept)] * math.isfinite(self._kappa(at)),
            *self._tuning.notes(self._matrix(at)),
            "There is no p-value, because kappa and eta are chosen for one level. Test at each level of interest.",
        )
        critical_value = self._corrected(quantile(draws, self.alpha), eta)
        return Verdict(self.statistic(at, log), critical_value, math.nan, draws, counts, notes)

    def accepts(self, at: Snapshot, log: SolveLog) -> bool:
        if not at.impossible:
            self._tuning.refuse_beyond_table(self._matrix(at))
        return super().accepts(at, log)

    def _kappa(self, at: Snapshot) -> float:
        return self._tuning.kappa(self._matrix(at))

    def _within(self, statistic: float, uncorrected: float, at: Snapshot) -> bool:
        """Eta may need a simulation, so it is found only when it could change the decision."""
        if statistic <= uncorrected:
            return True
        if statistic > MARGIN * self._corrected(uncorrected, self._eta_bound(at)):
            return False
        return statistic <= self._corrected(uncorrected, self._tuning.eta(self._matrix(at)))

    def _eta_bound(self, at: Snapshot) -> float:
        return self._tuning.eta_bound(self._matrix(at))

    def _corrected(self, uncorrected: float, eta: float) -> float:
        """(2.7). Eta is on the squared scale of (3.3), and ``max`` is not."""
        return math.hypot(uncorrected, math.sqrt(eta)) if self.name == "max" else uncorrected + eta

    def _matrix(self, at: Snapshot) -> Array:
        return at.correlation[: len(self.columns), : len(self.columns)]
