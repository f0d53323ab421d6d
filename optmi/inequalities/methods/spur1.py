"""The SPUR1 test, Algorithm 1 of Andrews and Kwon (2022)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from optmi.errors import InputError
from optmi.inequalities import reports
from optmi.inequalities.a_star.infimum import Infima
from optmi.inequalities.method import Guide, Method, Setting, Verdict
from optmi.inequalities.methods.procedure import Procedure, Request, Shared
from optmi.inequalities.sample.cell import Cell, Range
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.searches import Searches
from optmi.inequalities.spreads import IOTA, Process, spread
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import quantile
from optmi.results.summary import figure
from optmi.solvers.log import SolveLog


class SPUR1(Method):
    """A test of the moments once relaxed by just enough for some theta to meet them all.

    ``infima`` holds A* of (4.25) for each draw, which allows for the error in that ``relaxation``.
    """

    label = "SPUR1"
    relative = True
    unprovable = ""
    given = "the index and each draw's A*, which come from searches"

    def __init__(self, setting: Setting, relaxation: float, infima: Infima) -> None:
        super().__init__(setting, two_sided=True)
        self.offset, self.infima = self.sample.root_n * relaxation, infima

    @classmethod
    def check(cls, name: str, setting: Setting) -> None:
        super().check(name, setting)
        sample = setting.sample
        if setting.statistic.needs_full_rank and sample.equalities:
            raise InputError(
                f"{name} takes the equality {checks.listing(sample.function.names[sample.inequalities :])} as two "
                "inequalities, which are collinear, so 'qlr' cannot invert their correlations. Use statistic='aqlr'."
            )

    def verdict(self, at: Snapshot, log: SolveLog) -> Verdict:
        draws = self.draws(self.selected(at), self.infima.values, at, log)
        return Verdict.of(self.score(at, log), draws, self.alpha, at)

    def selected(self, at: Snapshot) -> Rows:
        """The moments that (4.19) keeps, whatever A* is."""
        thresholds = self._thresholds(Process(*at.resampled_line), at.t[:, None])[:, 0]
        return np.flatnonzero(at.t + max(-at.t.min(), 0.0) <= thresholds)

    def draws(self, kept: Rows, infima: Array, at: Snapshot, log: SolveLog) -> Array:
        """The bootstrap statistics, (4.15)."""
        return self.evaluate(self._shifted(at, kept, infima), kept, at, log) + IOTA

    def ceiling(self, cell: Cell, log: SolveLog) -> float:
        (shift, ratio), t, kappa = cell.resamples, cell.t, self.setting.usual_kappa
        column, one = Range(t.low[:, None], t.high[:, None]), np.ones(1)
        noise = Range(self.sample.root_n * shift.low, self.sample.root_n * shift.high).over(ratio)
        stretch = Range(one, one).over(ratio)
        nu = column.times(Range(stretch.low - 1, stretch.high - 1)).plus(noise)  # (4.17)
        lowest = Range(*(np.minimum(each.min(axis=0), 0.0) for each in column.over(ratio).plus(noise)))
        slackness = t.low + max(-t.high.min(), 0.0)
        dropped = slackness > kappa * _most_spread(Range(nu.low - lowest.high, nu.high - lowest.low))
        # On a large cell it is tighter to note that sd1 grows more slowly than t does.
        growth, rest = kappa * _most_spread(stretch), _most_spread(noise) + _most_spread(lowest)
        dropped |= (t.low > 0) & (growth < 1) & (slackness - growth * t.low > kappa * rest)
        kept = np.flatnonzero(~dropped)
        draws = nu.low[kept] + self.infima.values
        if not np.isfinite(draws).all():
            return np.inf
        return quantile(self.evaluate(draws, kept, cell.best, log), self.alpha) + IOTA

    def guide(self, at: Snapshot) -> Guide:
        moving = partial(self._thresholds, Process(*at.resampled_line))
        draws = self._shifted(at, self.columns, self.infima.values[at.draws])
        return Guide(moving(at.t[:, None])[:, 0], draws, moving=moving)

    def unfinished_notes(self, points: Sequence[Snapshot], where: str) -> tuple[str, ...]:
        infima = self.infima
        if not (points and infima.unfinished):
            return ()

        def critical_value(at: Snapshot, values: Array) -> float:
            return quantile(self.draws(self.selected(at), values, at, SolveLog()), self.alpha)

        pairs = [[critical_value(at, each) for each in (infima.values, infima.lowest)] for at in points]
        now, worst = max(pairs, key=lambda pair: pair[1] - pair[0])
        consequence = f"its critical value {where} would go from {figure(now)} to {figure(worst)} at most"
        return reports.unfinished_note(infima.unfinished, len(infima.values), "SPUR1", consequence)

    def _thresholds(self, process: Process, t: Array) -> Array:
        """kappa times sd1."""
        return self.setting.usual_kappa * process.sd_above_least(t, 0.0)

    def _shifted(self, at: Snapshot, rows: Rows, infima: Array) -> Array:
        """nu* + A*, for some moments."""
        draws = at.resampled_t[rows]
        draws -= at.t[rows, None]
        draws += infima
        return draws


def _most_spread(draws: Range) -> Array:
    """What each row's standard deviation is at most, for draws anywhere in their ranges."""
    half = np.atleast_2d(draws.high - draws.low) / 2
    return spread(draws.low + half) + np.sqrt(np.einsum("jb,jb->j", half, half) / half.shape[1])


class Spur1Procedure(Procedure):
    robust = True

    def __init__(self, request: Request, searches: Searches) -> None:
        super().__init__(request, searches)
        searches.refuse_without_theory(self.label)

    def prepare(self, points: Sequence[Array] | None = None) -> Shared:
        index, test = self.searches.index, self.spur1(points)
        return Shared([test], reports.index_notes(index), test.infima.unfinished, index.log + test.infima.log)

    def spur1(self, points: Sequence[Array] | None) -> SPUR1:
        """With ``points``, a draw has only its first start unless it may set a critical value at one of them.
        So the critical value elsewhere may be a little lower."""
        searches = self.searches
        test = partial(SPUR1, self.setting, searches.relaxation)
        if points is None:
            return test(searches.robust.every)
        some = test(searches.robust.where(lambda found: ~found.started))
        snapshots = map(searches.sample.at, points)
        selections = [(some.selected(at), at) for at in snapshots if some.has_verdict(at)]

        def straddles(found: Infima) -> NDArray[np.bool_]:
            reach = ~found.started
            for kept, at in selections:
                now, most = (some.draws(kept, each, at, SolveLog()) for each in (found.values, found.floors))
                critical_value = quantile(now, self.setting.alpha)
                reach |= (now <= critical_value) & (critical_value < most)
            return reach

        return test(searches.robust.where(straddles))
