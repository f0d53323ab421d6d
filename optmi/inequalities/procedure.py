"""A request for a test, and the one or two methods that answer it. SPUR2 is (4.10) of Andrews and Kwon (2022)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inequalities import cautions, reports
from optmi.inequalities.index.misspecification import upper_limits
from optmi.inequalities.methods import registry
from optmi.inequalities.methods.base import Method, Setting, Verdict
from optmi.inequalities.methods.spur import SPUR1
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.searches import Searches
from optmi.inputs import checks
from optmi.inputs.checks import Array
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


@dataclass(frozen=True, eq=False)
class Shared:
    """What the tests of every theta share."""

    parts: list[Method]
    notes: tuple[str, ...] = ()
    unsolved: int = 0
    log: SolveLog = field(default_factory=SolveLog)


class Procedure:
    """Building one checks the request. SPUR's searches run when ``shared`` is first read."""

    def __init__(self, request: Request, searches: Searches) -> None:
        self._request, self._searches = request, searches
        method, sample = request.method, searches.sample
        self._setting = Setting(
            sample,
            request.statistic,
            request.alpha,
            searches.solvers,
            searches.given_kappa,
            request.selection,
        )
        registry.check(method, self._setting)
        self.alpha, self.robust = request.alpha, method in registry.ROBUST
        if self.robust or getattr(registry.CLASSES[method], "simulated", True):
            checks.enough_draws(sample.units.draws, request.alpha)
        self.label = method.upper() if self.robust else self.parts[0].label
        if self.robust:
            searches.refuse_without_theory(self.label)
        if method == "spur2":
            self._setting = replace(self._setting, alpha=request.alpha - request.alpha1)

    @cached_property
    def gms_half(self) -> Method | None:
        """What this accepts, SPUR2 accepts whatever the index is. It needs no search."""
        return registry.CLASSES["gms"](self._setting) if self._request.method == "spur2" else None

    @property
    def parts(self) -> list[Method]:
        """A theta is accepted if any of these accepts it."""
        return self.shared.parts

    @cached_property
    def shared(self) -> Shared:
        searches, method = self._searches, self._request.method
        if not self.robust:
            return Shared([registry.CLASSES[method](self._setting)])
        notes, unsolved, log = reports.index_notes(searches.index), 0, searches.index.log
        gms = [self.gms_half] if self.gms_half else []
        if gms:
            search, infima = searches.upper
            notes, unsolved, log = notes + self._bound_notes(), search.unsolved, log + search.log
            if self._bound(infima) <= 0:
                return Shared(gms, notes, unsolved, log)
        search, infima = searches.robust
        spur1 = SPUR1(self._setting, searches.relaxation, infima)
        return Shared([spur1, *gms], notes, unsolved + search.unsolved, log + search.log)

    def test(self, at: Snapshot, log: SolveLog) -> tuple[Verdict, Callable[[], float]]:
        """The verdict of the first part that accepts, or else of the last; and a function that gives the p-value."""
        verdicts = [method.verdict(at, log) for method in self.parts]
        chosen = next((number for number, each in enumerate(verdicts) if not each.reject), len(verdicts) - 1)
        verdict, method = verdicts[chosen], self.parts[chosen]
        notes = cautions.heavy_tails(method, [at], "here") + self.unsolved_notes([at], "here")
        verdict = replace(verdict, notes=verdict.notes + notes)
        if not self.gms_half:
            return verdict, lambda: verdict.pvalue
        return verdict, lambda: self._spur2_pvalue(at, verdicts)

    def unsolved_notes(self, points: Sequence[Snapshot], where: str) -> tuple[str, ...]:
        """How far the draws on which solvers failed could raise SPUR1's critical value at these thetas."""
        spur1 = self.parts[0]
        if not points or not isinstance(spur1, SPUR1) or not self._searches.robust[0].unsolved:
            return ()
        search = self._searches.robust[0]
        highest = SPUR1(self._setting, self._searches.relaxation, search.lowest)
        pairs = [[method.compare(at, SolveLog())[1] for method in (spur1, highest)] for at in points]
        now, worst = max(pairs, key=lambda pair: pair[1] - pair[0])
        consequence = f"its critical value {where} would go from {figure(now)} to {figure(worst)} at most"
        return reports.unsolved_note(search.unsolved, len(search.lowest), "SPUR1", consequence)

    def _limits(self, infima: Array) -> Array:
        return upper_limits(self._searches.index.value, infima, self._searches.sample.root_n)

    def _bound(self, infima: Array) -> float:
        return quantile(self._limits(infima), self._request.alpha1)

    def _bound_notes(self) -> tuple[str, ...]:
        bound = self._bound(self._searches.upper[1])
        search, alpha1, draws = (
            self._searches.upper[0],
            self._request.alpha1,
            self._searches.sample.units.draws,
        )
        uses = "joins SPUR1 and GMS" if bound > 0 else "is GMS"
        notes: tuple[str, ...] = (
            f"The {percent(alpha1)} upper bound of the misspecification index is {figure(bound)}, which "
            f"{'does not rule' if bound > 0 else 'rules'} out misspecification. "
            f"So SPUR2 {uses} at {percent(self._setting.alpha)}.",
        )
        if draws * alpha1 < 1 - 1e-9:
            notes += (f"That bound is the largest draw. Use at least {1 / alpha1:.0f} draws.",)
        consequence = f"it would be {figure(self._bound(search.lowest))}"
        return notes + reports.unsolved_note(search.unsolved, draws, "that bound", consequence)

    def _spur2_pvalue(self, at: Snapshot, verdicts: list[Verdict]) -> float:
        """With alpha1 a fixed share of alpha: GMS must reject, and either SPUR1 rejects or is no longer in play."""
        share, limits = self._request.alpha1 / self._request.alpha, self._limits(self._searches.upper[1])
        gms, out_of_play = verdicts[-1].pvalue / (1 - share), float(np.mean(limits > 0)) / share
        if out_of_play <= gms:
            return min(gms, 1.0)
        searches = self._searches
        spur1 = (
            verdicts[0]
            if len(verdicts) > 1
            else SPUR1(self._setting, searches.relaxation, searches.robust[1]).verdict(at, SolveLog())
        )
        return min(max(gms, min(out_of_play, spur1.pvalue / (1 - share))), 1.0)
