"""Generalised moment selection, as in section 4.2 of Andrews and Kwon (2022)."""

from dataclasses import replace

import numpy as np

from optmi.inequalities.method import Guide, Method, Setting, Verdict
from optmi.inequalities.rms import selection
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.statistics.largest import Largest
from optmi.inequalities.statistics.screening import Window, with_one_matrix
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import quantile
from optmi.solvers.log import SolveLog

MARGIN = 1 + 1e-5  # keeps a bound on the critical value clear of a solver's tolerance
FAR_PHI = 100.0  # stands for an infinite phi in a search
TIE = 1e-9  # a critical value this close to the statistic is left to the full test


class GMS(Method):
    """Each resample has its own standard deviations, and the sample's correlations. Equalities are always kept."""

    label = "GMS"
    fixed_selection = ""

    @classmethod
    def check(cls, name: str, setting: Setting) -> None:
        if not cls.fixed_selection:
            selection.check(setting.selection, setting.sample.inequalities)
        super().check(name, setting)

    @property
    def unprovable(self) -> str:
        if callable(self.setting.selection):
            return "nothing shows that your selection rule never falls as a moment's slackness rises"
        return "'mmsc' can select fewer moments as they worsen" if self.setting.selection == "mmsc" else ""

    @property
    def stepwise(self) -> bool:
        return self.setting.selection == "t"

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        kept, draws = self._selected(at, log)
        verdict = Verdict.of(self.score(at, log), self.evaluate(draws, kept, at, log), self.alpha, at)
        if self.setting.selection == "t":
            return verdict
        return replace(verdict, notes=(self._selection_note(at, kept),))

    def guide(self, at: Snapshot) -> Guide:
        if self.setting.selection in ("t", "threshold", "mmsc"):
            droppable = np.arange(len(at.t)) < self.sample.inequalities
            return Guide(np.where(droppable, self._kappa(at), np.inf), at.studentized)
        phi = np.zeros(len(at.t))
        phi[: self.sample.inequalities] = self._elementwise(at)
        return Guide(np.full(len(at.t), np.inf), at.studentized + np.minimum(phi, FAR_PHI)[:, None])

    def _decide(self, at: Snapshot, log: SolveLog) -> bool:
        statistic, (kept, draws) = self.score(at, log), self._selected(at, log)
        if not self.statistic.correlated or not kept.size:
            return self._within(statistic, quantile(self.evaluate(draws, kept, at, log), self.alpha), at)
        # Under any correlations, QLR is at least the largest squared violation.
        floor = quantile(Largest().value(draws, self.equalities), self.alpha) ** 2
        if statistic * MARGIN * (1 + self.statistic.ridge) < floor:
            return True
        window = statistic / MARGIN - self._eta_bound(at), statistic * MARGIN
        uncorrected = quantile(self._screened(at, kept, draws, window, log), self.alpha)
        accepted = self._within(statistic, uncorrected * (1 - TIE), at)
        if accepted or not self._within(statistic, uncorrected * (1 + TIE), at):
            return accepted
        return not self.verdict(at, log).reject  # a tie, which rounding decides

    def _screened(self, at: Snapshot, kept: Rows, draws: Array, window: Window, log: SolveLog) -> Array:
        """The draws' QLR, solved only for those that bounds leave in the window."""
        matrix = self._shared_matrix(at, kept)
        values, doubtful = with_one_matrix(draws, matrix, self.equalities, window, self.alpha)
        values[doubtful] = self.qlr(draws[:, doubtful], matrix[None], kept, log, doubtful)
        return values

    def _shared_matrix(self, at: Snapshot, kept: Rows) -> Array:
        return self.correlation(at)[np.ix_(kept, kept)]

    def _within(self, statistic: float, uncorrected: float, at: Snapshot) -> bool:
        """Whether the test accepts, given the quantile of the draws."""
        return statistic <= uncorrected

    def _eta_bound(self, at: Snapshot) -> float:
        """At least what the critical value adds to that quantile."""
        return 0.0

    def _kappa(self, at: Snapshot) -> float:
        return self.setting.usual_kappa

    def _selected(self, at: Snapshot, log: SolveLog) -> tuple[Rows, Array]:
        """The columns that the critical value keeps, and their draws with phi added."""
        phi, p = np.zeros(len(self.columns)), self.sample.inequalities
        if self.setting.selection == "mmsc":
            phi = selection.mmsc(
                at.t[self.columns],
                self._kappa(at),
                self.equalities,
                lambda t: self.evaluate(t, self.columns, at, log) ** (2 / self.statistic.power),
            )
        elif p:
            phi[:p] = self._elementwise(at)
        kept = np.flatnonzero(np.isfinite(phi))
        draws = at.studentized[kept]
        return kept, draws + phi[kept, None] if phi[kept].any() else draws

    def _elementwise(self, at: Snapshot) -> Array:
        return selection.elementwise(
            self.setting.selection, at.t[: self.sample.inequalities], self._kappa(at)
        )

    def _selection_note(self, at: Snapshot, kept: Rows) -> str:
        return (
            f"With {selection.describe(self.setting.selection)} and kappa = {self._kappa(at):.4g}, the critical "
            f"value keeps {len(kept) - self.equalities:,} of {self.sample.inequalities:,} inequalities."
        )
