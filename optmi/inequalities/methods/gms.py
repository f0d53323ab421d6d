"""Generalised moment selection, as in section 4.2 of Andrews and Kwon (2022)."""

from dataclasses import replace

import numpy as np

from optmi.inequalities import selection, statistics
from optmi.inequalities.correlations import LEAST_DETERMINANT
from optmi.inequalities.methods.base import Guide, Method, Verdict
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import quantile
from optmi.solvers.log import SolveLog

MARGIN = 1 + 1e-5  # keeps a bound on the critical value clear of a solver's tolerance


class GMS(Method):
    """Each resample has its own standard deviations, and the sample's correlations. Equalities are always kept."""

    label = "GMS"

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        kept, draws = self._selected(at, log)
        verdict = Verdict.of(self.statistic(at, log), self.evaluate(draws, kept, at, log), self.alpha, at)
        return (
            verdict
            if self.setting.selection == "t"
            else replace(verdict, notes=(self._selection_note(at, kept),))
        )

    def guide(self, at: Snapshot) -> Guide:
        if self.setting.selection in ("t", "threshold", "mmsc"):
            return Guide(self._kappa(at) + self._never_dropped, at.studentized)
        phi = np.zeros(len(at.t))
        phi[: self.sample.inequalities] = self._elementwise(at)
        return Guide(np.full(len(at.t), np.inf), at.studentized + np.minimum(phi, 100.0)[:, None])

    def _decide(self, at: Snapshot, log: SolveLog) -> bool:
        statistic, (kept, draws) = self.statistic(at, log), self._selected(at, log)
        if self.name not in statistics.ELEMENTWISE:
            if statistic * MARGIN < self._floor(draws):
                return True
            if statistic > MARGIN * self._ceiling(at, kept, draws):
                return False
        return statistic <= quantile(self.evaluate(draws, kept, at, log), self.alpha)

    def _kappa(self, at: Snapshot) -> float:
        return self.setting.usual_kappa

    def _selected(self, at: Snapshot, log: SolveLog) -> tuple[Rows, Array]:
        """The columns that the critical value keeps, and their draws with phi added."""
        phi, p = np.zeros(len(self.columns)), self.sample.inequalities
        if self.setting.selection == "mmsc":
            power = 2 if self.name == "max" else 1
            phi = selection.mmsc(
                at.t[self.columns],
                self._kappa(at),
                self.equalities,
                lambda t: self.evaluate(t, self.columns, at, log) ** power,
            )
        elif p:
            phi[:p] = self._elementwise(at)
        kept = np.flatnonzero(np.isfinite(phi))
        draws = at.studentized[kept]
        return kept, draws + phi[kept, None] if phi[kept].any() else draws

    def _elementwise(self, at: Snapshot) -> Array:
        t = np.clip(at.t[: self.sample.inequalities], -1e100, 1e100)  # a search may ask at a constant moment
        return selection.elementwise(self.setting.selection, t, self._kappa(at))

    def _floor(self, draws: Array) -> float:
        """Below the quantile of QLR under any correlations: it is at least the largest squared violation."""
        return quantile(statistics.largest(draws, self.equalities), self.alpha) ** 2 / (1 + LEAST_DETERMINANT)

    def _ceiling(self, at: Snapshot, kept: Rows, draws: Array) -> float:
        """Above the quantile of QLR under the sample's matrix: the slack that MMM takes is feasible."""
        if not kept.size:
            return 0.0
        residuals = np.minimum(draws, 0.0)
        residuals[len(kept) - self.equalities :] = draws[len(kept) - self.equalities :]
        inverse = np.linalg.inv(self.correlation(at)[np.ix_(kept, kept)])
        forms = [np.einsum("jb,jb->b", inverse @ each, each) for each in (residuals, draws)]
        return quantile(np.minimum(*forms), self.alpha)

    def _selection_note(self, at: Snapshot, kept: Rows) -> str:
        return (
            f"With {selection.describe(self.setting.selection)} and kappa = {self._kappa(at):.4g}, the critical "
            f"value keeps {len(kept) - self.equalities:,} of {self.sample.inequalities:,} inequalities."
        )
