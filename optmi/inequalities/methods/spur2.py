"""The SPUR2 test, (4.10) of Andrews and Kwon (2022)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from optmi.inequalities import reports
from optmi.inequalities.index.misspecification import at_zero, upper_limits
from optmi.inequalities.method import Verdict
from optmi.inequalities.methods.gms import GMS
from optmi.inequalities.methods.procedure import Request, Shared
from optmi.inequalities.methods.spur1 import Spur1Procedure
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.searches import Searches
from optmi.inequalities.spur.infimum import Infima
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

    def __init__(self, request: Request, searches: Searches, points: Sequence[Array] | None = None) -> None:
        super().__init__(request, searches, points)
        self.setting = replace(self.setting, alpha=request.alpha - request.alpha1)
        second = request.second
        self._second = second.procedure(second, searches).shared.parts[0] if second else GMS(self.setting)

    @cached_property
    def shared(self) -> Shared:
        index, upper = self.searches.index, self._upper
        notes, log = reports.index_notes(index) + self._bound_notes(), index.log + upper.log
        if self._bound(upper.values) <= 0:
            return Shared([self._second], notes, upper.unsolved, log)
        robust = self._infima
        return Shared([self._spur1, self._second], notes, upper.unsolved + robust.unsolved, log + robust.log)

    def accepts_at_once(self, at: Snapshot) -> bool:
        """What the second test accepts, SPUR2 accepts whatever the index is."""
        return self._second.accepts(at, SolveLog())

    def _pvalue(self, at: Snapshot, verdicts: list[Verdict]) -> float:
        """With alpha1 a fixed share of alpha: GMS must reject, and either SPUR1 rejects or is no longer in play."""
        share = self.request.alpha1 / self.alpha
        gms = verdicts[-1].pvalue / (1 - share)
        upper = self.searches.upper.around((), at_zero(self.searches.index.value, at.root_n))
        if np.isnan(gms):  # as under rms
            return gms
        out_of_play = float(np.mean(self._limits(upper.values) > 0)) / share
        if out_of_play <= gms:
            return min(gms, 1.0)
        spur1 = self._spur1.verdict(at, SolveLog()).pvalue / (1 - share)
        return min(max(gms, min(out_of_play, spur1)), 1.0)

    @cached_property
    def _upper(self) -> Infima:
        return self.searches.upper.around([self.request.alpha1])

    def _limits(self, infima: Array) -> Array:
        return upper_limits(self.searches.index.value, infima, self.searches.sample.root_n)

    def _bound(self, infima: Array) -> float:
        return quantile(self._limits(infima), self.request.alpha1)

    def _bound_notes(self) -> tuple[str, ...]:
        upper, alpha1 = self._upper, self.request.alpha1
        bound, draws = self._bound(upper.values), len(upper.values)
        finding, uses = ("does not rule", "joins SPUR1 and") if bound > 0 else ("rules", "is")
        notes: tuple[str, ...] = (
            f"The {percent(alpha1)} upper bound of the misspecification index is {figure(bound)}, which {finding} "
            f"out misspecification. So SPUR2 {uses} {self._second.label} at {percent(self.setting.alpha)}.",
        )
        if draws * alpha1 < 1 - 1e-9:
            notes += (f"That bound is the largest draw. Use at least {1 / alpha1:.0f} draws.",)
        consequence = f"it would be {figure(self._bound(upper.lowest))}"
        return notes + reports.unsolved_note(upper.unsolved, draws, "that bound", consequence)
