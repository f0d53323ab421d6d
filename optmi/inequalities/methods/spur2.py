"""The SPUR2 test, (4.10) of Andrews and Kwon (2022)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optmi.inequalities import reports
from optmi.inequalities.method import Method, Verdict
from optmi.inequalities.methods.gms import GMS
from optmi.inequalities.methods.procedure import Request, Shared
from optmi.inequalities.methods.spur1 import Spur1Procedure
from optmi.inequalities.misspecification import at_zero, upper_limits
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.searches import Searches
from optmi.inputs.checks import Array
from optmi.resampling.draws import quantile
from optmi.results.summary import figure, percent
from optmi.solvers.log import SolveLog


class Spur2Procedure(Spur1Procedure):
    """GMS if an upper bound on the index rules out misspecification, and otherwise GMS joined with SPUR1.

    The bound takes ``alpha1`` of the level, and the tests take the rest. After (4.11), any test that is valid under
    correct specification may stand for GMS.
    """

    takes_alpha1 = True

    def __init__(self, request: Request, searches: Searches) -> None:
        super().__init__(request, searches)
        self.setting = replace(self.setting, alpha=request.alpha - request.alpha1)
        second = request.second
        self._second: Method = (
            second.procedure(second, searches).shared.parts[0] if second else GMS(self.setting)
        )

    def prepare(self, points: Sequence[Array] | None = None) -> Shared:
        """The paper's steps, in order."""
        # 1. The misspecification index, (5.2).
        index = self.searches.index
        # 2. The index's upper bound at the level alpha1, (5.3), from each draw's A* of (5.14).
        bound = self._upper_bound()
        notes, log = reports.index_notes(index) + bound.notes, index.log + bound.log
        # 3. If the bound rules out misspecification, the test is GMS at the level that is left.
        second = self._near(self._second, points)
        if bound.value <= 0:
            return Shared([second], notes, bound.unfinished, log)
        # 4. Otherwise each draw's A* of (4.25) gives SPUR1, and theta is rejected only if both tests reject it.
        spur1 = self.spur1(points)
        return Shared(
            [spur1, second], notes, bound.unfinished + spur1.infima.unfinished, log + spur1.infima.log
        )

    def accepts_at_once(self, at: Snapshot) -> bool:
        """What the second test accepts, SPUR2 accepts whatever the index is."""
        return self._second.accepts(at, SolveLog())

    def _pvalue(self, at: Snapshot, verdicts: list[Verdict]) -> float:
        """With alpha1 a fixed share of alpha: GMS must reject, and either SPUR1 rejects or is no longer in play."""
        share = self.request.alpha1 / self.request.alpha
        gms = verdicts[-1].pvalue / (1 - share)
        if np.isnan(gms):  # as under rms
            return gms
        if (out_of_play := self._share_above_zero / share) <= gms:
            return min(gms, 1.0)
        spur1 = self.spur1(None).verdict(at, SolveLog()).pvalue / (1 - share)
        return min(max(gms, min(out_of_play, spur1)), 1.0)

    @cached_property
    def _share_above_zero(self) -> float:
        upper = self.searches.upper.around(
            (), at_zero(self.searches.index.value, self.searches.sample.root_n)
        )
        return float(np.mean(self._limits(upper.values) > 0))

    def _limits(self, infima: Array) -> Array:
        return upper_limits(self.searches.index.value, infima, self.searches.sample.root_n)

    def _upper_bound(self) -> "_Bound":
        """Only its sign is needed, and a search can only raise it. So a few thetas may be enough."""
        searches, alpha1, draws = self.searches, self.request.alpha1, self.searches.sample.units.draws
        definition = searches.upper_definition
        value = quantile(
            self._limits(np.min(list(map(definition.attained, definition.anchors)), axis=0)), alpha1
        )
        found = _Bound(value, (), 0, SolveLog())
        if value <= 0:
            upper = searches.upper.around([alpha1])
            consequence = f"it would be {figure(quantile(self._limits(upper.lowest), alpha1))}"
            notes = reports.unfinished_note(upper.unfinished, draws, "that bound", consequence)
            found = _Bound(quantile(self._limits(upper.values), alpha1), notes, upper.unfinished, upper.log)
        finding, uses = ("does not rule", "joins SPUR1 and") if found.value > 0 else ("rules", "is")
        notes = (
            f"The {percent(alpha1)} upper bound of the misspecification index is {'at least ' * (value > 0)}"
            f"{figure(found.value)}, which {finding} out misspecification. So SPUR2 {uses} {self._second.label} at "
            f"{percent(self.setting.alpha)}.",
        )
        if draws * alpha1 < 1 - 1e-9:
            notes += (f"That bound is the largest draw. Use at least {1 / alpha1:.0f} draws.",)
        return found._replace(notes=notes + found.notes)


class _Bound(NamedTuple):
    value: float
    notes: tuple[str, ...]
    unfinished: int
    log: SolveLog
