"""Refined moment selection, section 2.2 of Andrews and Jia (2008)."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from optmi.inequalities.method import Setting, Verdict
from optmi.inequalities.methods.gms import MARGIN
from optmi.inequalities.methods.pa import PA
from optmi.inequalities.rms.tuning import Tuning
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.statistics import correlations
from optmi.inputs.checks import Array
from optmi.resampling.draws import quantile
from optmi.solvers.log import SolveLog


class RMS(PA):
    """Selection with a finite kappa, and eta added to the critical value to restore the level."""

    label = "RMS"
    fixed_selection = ""
    correlated = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        sample, self._anchors = setting.sample, np.empty(0)
        self._tuning = Tuning(
            sample.inequalities,
            sample.equalities,
            setting.statistic,
            setting.selection,
            setting.kappa,
            setting.alpha,
            sample.units.resampler.seed,
            setting.eta,
        )

    @cached_property
    def unprovable(self) -> str:
        """A matrix that is adjusted or replaced is not the one that fewer moments would have had."""
        if self.statistic.correlated and self.sample.additive:
            k = len(self.sample.names)
            at, draws = (
                self.sample.with_t(np.zeros(k), np.zeros(k, dtype=bool)),
                np.arange(self.sample.units.draws),
            )
            for _, matrices in at.resample_correlations(self.columns, draws):
                if (
                    correlations.singular(matrices).any()
                    or (self.statistic.matrix(matrices) != matrices).any()
                ):
                    return (
                        "some resamples are nearly singular, so selecting more can lower its critical value"
                    )
        return super().unprovable

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        self.refuse_collinear(at)
        eta, (kept, selected) = self._tuning.eta(self._matrix(at)), self._selected(at, log)
        draws, counts = self._simulate(at, kept, selected, log)
        notes: tuple[str, ...] = (
            *self._tuning.notes(self._matrix(at)),
            "There is no p-value, because kappa and eta are chosen for one level. Test at each level of interest.",
        )
        if math.isfinite(self._kappa(at)):
            notes = (self._selection_note(at, kept), *notes)
        critical_value = self._corrected(quantile(draws, self.alpha), eta)
        return Verdict(self.score(at, log), critical_value, math.nan, draws, counts, notes)

    def near(self, points: Sequence[Array]) -> "RMS":
        """Kappa and eta are those of the point with the nearest correlations, since eta may need a simulation."""
        if self.sample.additive:
            return self
        other = copy.copy(self)
        other._anchors = np.array([self._matrix(self.sample.at(point)) for point in points])
        return other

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
        return uncorrected + eta if self.statistic.power == 2 else math.hypot(uncorrected, math.sqrt(eta))

    def _matrix(self, at: Snapshot) -> Array:
        own = at.correlation[: len(self.columns), : len(self.columns)]
        return (
            self._anchors[((self._anchors - own) ** 2).sum(axis=(1, 2)).argmin()]
            if self._anchors.size
            else own
        )
