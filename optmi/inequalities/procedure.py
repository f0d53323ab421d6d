"""A request for a test, and the one or two methods that answer it. SPUR2 is (4.10) of Andrews and Kwon (2022)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inequalities import reports
from optmi.inequalities.methods import registry
from optmi.inequalities.methods.base import Method, Setting, Verdict
from optmi.inequalities.methods.spur import SPUR1
from optmi.inequalities.misspecification import upper_limits
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.searches import Searches
from optmi.inputs import checks
from optmi.resampling.draws import quantile
from optmi.results.summary import figure, percent
from optmi.solvers.log import SolveLog


@dataclass(frozen=True)
class Request:
    method: str
    statistic: str
    alpha: float
    selection: Any
    alpha1: float

    @classmethod
    def parse(
        cls,
        method: Any = "spur2",
        statistic: Any = None,
        alpha: Any = 0.05,
        selection: Any = "t",
        alpha1: Any = None,
    ) -> "Request":
        checks.choice("method", method, registry.NAMES)
        alpha = checks.level(alpha)
        if alpha1 is not None and method != "spur2":
            raise InputError(
                f"alpha1 is the part of the level that spur2 spends on the index. {method} has none."
            )
        alpha1 = alpha / 10 if alpha1 is None else checks.level(alpha1, "alpha1")
        if alpha1 >= alpha:
            raise InputError(f"alpha1={alpha1:g} must be below alpha={alpha:g}. A tenth of alpha is usual.")
        if not isinstance(selection, str):
            checks.function("selection", selection, "the slackness xi, or the name of a rule,")
        return cls(method, registry.statistic_for(method, statistic), alpha, selection, alpha1)


class Procedure:
    """A theta is accepted if any of ``parts`` accepts it. ``log`` holds the solves that every theta shares."""

    def __init__(self, request: Request, searches: Searches) -> None:
        self._request, self._searches = request, searches
        method, sample = request.method, searches.sample
        setting = Setting(
            sample,
            request.statistic,
            request.alpha,
            searches.solvers,
            searches.given_kappa,
            request.selection,
        )
        registry.check(method, setting)
        self.log, self.label, self.alpha = SolveLog(), method.upper(), request.alpha
        self.robust = method in registry.ROBUST
        self.notes: tuple[str, ...] = ()
        self.parts: list[Method]
        if method in registry.ROBUST or getattr(registry.CLASSES[method], "simulated", True):
            checks.enough_draws(sample.units.draws, request.alpha)
        if method not in registry.ROBUST:
            self.parts = [registry.CLASSES[method](setting)]
            self.label = self.parts[0].label
            return
        searches.refuse_without_theory(self.label)
        self.log.absorb(searches.index.log)
        self.notes = reports.index_notes(searches.index)
        if method == "spur1":
            self.parts = [self._spur1(setting)]
            return
        self._setting = replace(setting, alpha=request.alpha - request.alpha1)
        self.parts = [registry.CLASSES["gms"](self._setting)]
        self._limits = upper_limits(searches.index.value, searches.upper[1], sample.root_n)
        self.log.absorb(searches.upper[0].log)
        bound = quantile(self._limits, request.alpha1)
        if bound > 0:
            self.parts.insert(0, self._spur1(self._setting))
        uses = "joins SPUR1 and GMS" if bound > 0 else "is GMS"
        self.notes += (
            f"The {percent(request.alpha1)} upper bound of the misspecification index is {figure(bound)}, which "
            f"{'does not rule' if bound > 0 else 'rules'} out misspecification. "
            f"So SPUR2 {uses} at {percent(self._setting.alpha)}.",
        )
        if sample.units.draws * request.alpha1 < 1 - 1e-9:
            self.notes += (f"That bound is the largest draw. Use at least {1 / request.alpha1:.0f} draws.",)

    def test(self, at: Snapshot, log: SolveLog) -> tuple[Verdict, Callable[[], float]]:
        """The verdict of the first part that accepts, or else of the last; and a function that gives the p-value."""
        verdicts = [part.verdict(at, log) for part in self.parts]
        verdict = next((each for each in verdicts if not each.reject), verdicts[-1])
        if self._request.method != "spur2":
            return verdict, lambda: verdict.pvalue
        return verdict, lambda: self._spur2_pvalue(at, verdicts)

    def _spur1(self, setting: Setting) -> Method:
        search, infima = self._searches.robust
        self.log.absorb(search.log)
        return SPUR1(setting, self._searches.relaxation, infima)

    def _spur2_pvalue(self, at: Snapshot, verdicts: list[Verdict]) -> float:
        """With alpha1 a fixed share of alpha: GMS must reject, and either SPUR1 rejects or is no longer in play."""
        share = self._request.alpha1 / self._request.alpha
        gms, out_of_play = verdicts[-1].pvalue / (1 - share), float(np.mean(self._limits > 0)) / share
        if out_of_play <= gms:
            return min(gms, 1.0)
        searches = self._searches
        spur1 = (
            verdicts[0]
            if len(verdicts) > 1
            else SPUR1(self._setting, searches.relaxation, searches.robust[1]).verdict(at, SolveLog())
        )
        return min(max(gms, min(out_of_play, spur1.pvalue / (1 - share))), 1.0)
