"""The SPUR1 test, Algorithm 1 of Andrews and Kwon (2022)."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optmi.errors import InputError
from optmi.inequalities import reports
from optmi.inequalities.method import IOTA, Guide, Method, Setting, Verdict
from optmi.inequalities.methods.procedure import Procedure, Request, Shared
from optmi.inequalities.sample.cell import Cell, Range
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.searches import Searches
from optmi.inequalities.spreads import Gaps, spread
from optmi.inequalities.spur.infimum import Infima
from optmi.inequalities.statistics.base import negative_part
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.resampling.draws import quantile
from optmi.results.summary import figure
from optmi.solvers.log import SolveLog

# Times alpha: a draw that is not this high at any of a set's extremes seldom sets a critical value in it.
WIDER_TAIL = 2


class SPUR1(Method):
    """A test of the moments once relaxed by just enough for some theta to meet them all.

    ``infima`` holds A* of (4.25) for each draw, which allows for the error in that ``relaxation``.
    """

    label = "SPUR1"
    relative = True
    unprovable = ""
    given = "the index and each draw's A*, which come from searches"

    def __init__(self, setting: Setting, relaxation: float, infima: Array) -> None:
        super().__init__(setting, two_sided=True)
        self.offset, self._infima = self.sample.root_n * relaxation, infima
        self._last_gaps: tuple[Snapshot, Gaps] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last_gaps": None}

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
        return Verdict.of(self.score(at, log), self.draws(at, log), self.alpha, at)

    def draws(self, at: Snapshot, log: SolveLog) -> Array:
        return self.draws_of(self.selected(at), at, log)

    def selected(self, at: Snapshot) -> Rows:
        """The moments that (4.19) keeps, whatever A* is."""
        return np.flatnonzero(at.t + max(-at.t.min(), 0.0) <= self._threshold(at))

    def draws_of(self, kept: Rows, at: Snapshot, log: SolveLog) -> Array:
        """The bootstrap statistics, (4.15)."""
        return self.evaluate(self._shifted(at, kept), kept, at, log) + IOTA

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
        draws = nu.low[kept] + self._infima
        if not np.isfinite(draws).all():
            return np.inf
        return quantile(self.evaluate(draws, kept, cell.best, log), self.alpha) + IOTA

    def guide(self, at: Snapshot) -> Guide:
        return Guide(self._threshold(at), self._shifted(at, self.columns))

    def threshold_if_worst(self, at: Snapshot, worst: int) -> Array:
        """The thresholds are then at their highest."""
        return self.setting.usual_kappa * Gaps(at.resampled_t, at.resampled_t[worst]).sd

    def threshold_slopes(self, at: Snapshot) -> Array:
        """Raising a t lowers the worst violation in the resamples where it is the worst, and so moves every sd1."""
        worst = at.resampled_t.argmin(axis=0), np.arange(self.sample.units.draws)
        rates = (at.resampled_t[worst] < 0) / at.resamples[1][worst]
        return self.setting.usual_kappa * self._gaps(at).slopes(worst[0], rates)

    def _threshold(self, at: Snapshot) -> Array:
        return self.setting.usual_kappa * self._gaps(at).sd

    def _gaps(self, at: Snapshot) -> Gaps:
        """Their spread is sd1. A search asks for it several times at each theta."""
        last = self._last_gaps
        if last is None or last[0] is not at:
            self._last_gaps = last = at, Gaps(at.resampled_t, negative_part(at.resampled_t.min(axis=0)))
        return last[1]

    def _shifted(self, at: Snapshot, rows: Rows) -> Array:
        """nu* + A*, for some moments."""
        draws = at.resampled_t[rows]
        draws -= at.t[rows, None]
        draws += self._infima
        return draws


def _most_spread(draws: Range) -> Array:
    """What each row's standard deviation is at most, for draws anywhere in their ranges."""
    half = np.atleast_2d(draws.high - draws.low) / 2
    return spread(draws.low + half) + np.sqrt(np.einsum("jb,jb->j", half, half) / half.shape[1])


class Spur1Procedure(Procedure):
    """With ``points``, it is ``sparing``: a draw whose A* cannot matter keeps the value that the pool attains."""

    robust = True

    def __init__(self, request: Request, searches: Searches, points: Sequence[Array] | None = None) -> None:
        super().__init__(request, searches)
        searches.refuse_without_theory(self.label)
        self._points = points

    @property
    def outline(self) -> dict[str, Any]:
        return super().outline | ({} if self._points is None else {"sparing": self._points})

    @cached_property
    def shared(self) -> Shared:
        index, robust = self.searches.index, self._infima
        return Shared([self._spur1], reports.index_notes(index), robust.unsolved, index.log + robust.log)

    def sparing(self, points: Sequence[Array] = ()) -> Procedure:
        return type(self)(self.request, self.searches, points)

    def unsolved_notes(self, points: Sequence[Snapshot], where: str) -> tuple[str, ...]:
        if not (points and self.shared.parts[0].relative and self._infima.unsolved):
            return ()
        robust = self._infima
        methods = self._spur1, self._with(robust.lowest)
        pairs = [[method.compare(at, SolveLog())[1] for method in methods] for at in points]
        now, worst = max(pairs, key=lambda pair: pair[1] - pair[0])
        consequence = f"its critical value {where} would go from {figure(now)} to {figure(worst)} at most"
        return reports.unsolved_note(robust.unsolved, len(robust.lowest), "SPUR1", consequence)

    @cached_property
    def _spur1(self) -> SPUR1:
        return self._with(self._infima.values)

    @cached_property
    def _infima(self) -> Infima:
        searches = self.searches
        if self._points is None:
            return searches.robust.every
        test = self._with(np.zeros(searches.sample.units.draws))
        points = map(searches.sample.at, (*searches.set_extremes, *self._points))
        around = [(test.selected(at), at) for at in points if test.has_verdict(at)]
        return searches.robust.where(partial(self._may_reach_the_tail, around))

    def _may_reach_the_tail(
        self, around: Sequence[tuple[Rows, Snapshot]], found: Infima
    ) -> NDArray[np.bool_]:
        """The draws that, with A* at its floor, would be among the highest at one of these selections."""
        least, most = self._with(found.values), self._with(np.minimum(found.floors, found.values))
        reach = np.zeros(len(found.values), dtype=bool)
        for kept, at in around:
            tail = quantile(least.draws_of(kept, at, SolveLog()), min(WIDER_TAIL * self.setting.alpha, 1.0))
            reach |= most.draws_of(kept, at, SolveLog()) >= tail
        return reach

    def _with(self, infima: Array) -> SPUR1:
        return SPUR1(self.setting, self.searches.relaxation, infima)
