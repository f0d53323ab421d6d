"""The two-step test of Romano, Shaikh and Wolf (2014)."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from optmi.inequalities.method import Guide, Setting, Slopes, Verdict, around_quantile
from optmi.inequalities.methods.pa import PA
from optmi.inequalities.methods.procedure import Procedure
from optmi.inequalities.sample.cell import Cell
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import quantile
from optmi.search.stencil import Stencil
from optmi.solvers.log import SolveLog

NUDGE = 1e-3  # of a t value, for a derivative


class RSW(PA):
    """The first step bounds every inequality from below at the level ``beta``. The second adds the slack that those
    bounds vouch for to each resample, and tests at the level that is left, which is ``alpha`` here."""

    label = "RSW"
    usual_statistic = "max"
    fixed_selection = "has its own first step"
    needs_independence = continuous = True
    stepwise = False

    def __init__(self, setting: Setting, beta: float) -> None:
        super().__init__(setting)
        self.beta, self.alpha = beta, setting.alpha - beta

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        found, bound = super().verdict(at, log), self._bound(at.studentized)
        slack = int((at.t[: self.sample.inequalities] > bound).sum())
        note = (
            f"The first step, at the level {self.beta:g}, finds slack in {slack:,} of {self.sample.inequalities:,} "
            f"inequalities: those with a t value above {bound:.4g}. The p-value includes that level."
        )
        if self.sample.units.draws * self.beta < 1 - 1e-9:
            note += f" That t value is the largest draw: its level needs draws={math.ceil(1 / self.beta)} or more."
        return replace(found, pvalue=min(found.pvalue + self.beta, 1.0), notes=(note,))

    def guide(self, at: Snapshot) -> Guide:
        return Guide(np.full(len(at.t), np.inf))

    def slopes(self, at: Snapshot, stencil: Stencil) -> Slopes:
        """Those of the mean of the draws around the quantile, as if the moments were uncorrelated."""
        bound, in_t = self._bound(at.studentized), np.zeros(len(at.t))
        draws = self._shifted(at.t, at, bound, at.resamples[1])
        tail = around_quantile(self.statistic.value(draws, self.equalities), self.alpha)

        def level(values: Array) -> float:
            return float(self.statistic.value(values, self.equalities).mean())

        def moved(point: Array) -> list[float]:
            there = self.sample.look(point) or at
            return [
                level(self._shifted(at.t, there, self._bound(there.studentized), there.resamples[1])[:, tail])
            ]

        draws = draws[:, tail]
        for j in np.flatnonzero((at.t[self.columns] > bound) & (draws < 0).any(axis=1)):
            in_t[j] = (level(draws + NUDGE * (self.columns == j)[:, None]) - level(draws)) / NUDGE
        in_t[self.sample.inequalities :] = 0.0
        if self.sample.additive:
            return Slopes(in_t, np.zeros(len(at.point)))
        return Slopes(in_t, stencil.slope(list(map(moved, stencil.points)))[0])

    def ceiling(self, cell: Cell, log: SolveLog) -> float:
        """The slack is least where t is least, and the first step's bound and the resample's deviation greatest."""
        (shift, ratio), at = cell.resamples, cell.worst
        highest = self.sample.units.resampler.size**0.5 * shift.over(ratio).high
        draws = self._shifted(at.t, at, self._bound(highest), ratio.high)
        return quantile(self._simulate(at, self.columns, draws, log)[0], self.alpha)

    def _selected(self, at: Snapshot, log: SolveLog) -> tuple[Rows, Array]:
        return self.columns, self._shifted(at.t, at, self._bound(at.studentized), at.resamples[1])

    def _bound(self, studentized: Array) -> float:
        """By how many standard errors any inequality's mean may exceed its expectation."""
        p = self.sample.inequalities
        return quantile(studentized[:p].max(axis=0), self.beta) if p else math.inf

    def _shifted(self, t: Array, at: Snapshot, bound: float, ratio: Array) -> Array:
        p, draws = self.sample.inequalities, at.studentized[self.columns]
        draws[:p] += np.maximum(t[:p] - bound, 0.0)[:, None] / ratio[:p]
        return draws


class RswProcedure(Procedure):
    takes_alpha1 = True

    @cached_property
    def _method(self) -> RSW:
        return RSW(self.setting, self.request.alpha1)
