"""A request for a test, and the method that answers it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from optmi.inequalities import reports
from optmi.inequalities.method import Method, Setting, Verdict
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.searches import Searches
from optmi.inequalities.statistics.base import Statistic
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.parameters import Target
from optmi.solvers.log import SolveLog


@dataclass(frozen=True)
class Request:
    name: str
    method: type[Method]
    procedure: type["Procedure"]
    statistic: Statistic
    alpha: float
    selection: Any
    alpha1: float
    rho: float | None
    second: "Request | None"  # SPUR2's second test, unless that is GMS with the same statistic

    @property
    def outline(self) -> dict[str, Any]:
        """What tells it from any other in a checkpoint."""
        statistic = self.statistic.name, vars(self.statistic)
        return vars(self) | {
            "statistic": statistic,
            "selection": getattr(self.selection, "identity", self.selection),
            "second": self.second and self.second.name,
        }


@dataclass(frozen=True, eq=False)
class Shared:
    """What the tests of every theta share. A theta is accepted if any of the ``parts`` accepts it."""

    parts: list[Method]
    notes: tuple[str, ...] = ()
    unfinished: int = 0
    log: SolveLog = field(default_factory=SolveLog)


class Procedure:
    """Building one checks the request. ``prepare`` runs any search that it needs."""

    robust = False  # whether it allows for misspecification
    joint = True  # whether one confidence set serves every target. If not, it writes ``for_target``
    is_test = True  # and not a set estimate
    takes_alpha1 = takes_rho = False
    if_empty = (
        "An empty set is evidence that the model is misspecified. See fit.misspecification() and SPUR2."
    )

    def __init__(self, request: Request, searches: Searches) -> None:
        self.request, self.searches = request, searches
        self.label = request.name.upper() if self.is_test else request.method.label
        self.alpha, options = request.alpha if self.is_test else None, searches.options
        self.setting = Setting(
            searches.sample,
            request.statistic,
            request.alpha,
            options.solvers,
            options.kappa,
            request.selection,
            options.eta,
        )
        request.method.check(request.name, self.setting)
        if request.method.simulated:
            checks.enough_draws(searches.sample.units.draws, request.alpha)

    @property
    def outline(self) -> dict[str, Any]:
        """What tells it from any other in a checkpoint."""
        return self.request.outline

    @cached_property
    def shared(self) -> Shared:
        """The whole test."""
        return self.prepare()

    def _near(self, method: Method, points: Sequence[Array] | None) -> Method:
        return method if points is None else method.near([self.searches.minimum.point, *points])

    def prepare(self, points: Sequence[Array] | None = None) -> Shared:
        """The test. With ``points`` it need be exact only at those thetas, which can take far less work."""
        return Shared([self._near(self._method, points)])

    @cached_property
    def _method(self) -> Method:
        return self.request.method(self.setting)

    def for_target(self, label: str, target: Target) -> "Procedure":
        """The procedure whose set is projected on this target."""
        return self

    def accepts_at_once(self, at: Snapshot) -> bool:
        """Whether it is known to accept, before ``shared`` is read."""
        return False

    def test(self, at: Snapshot, log: SolveLog) -> tuple[Verdict, Callable[[], float]]:
        """The verdict of the first part that accepts, or else of the last; and a function that gives the p-value."""
        verdicts = {method: method.verdict(at, log) for method in self.shared.parts}
        method = next((each for each in verdicts if not verdicts[each].reject), self.shared.parts[-1])
        notes = reports.heavy_tails(method, [at], "here") + method.unfinished_notes([at], "here")
        verdict = replace(verdicts[method], notes=verdicts[method].notes + notes)
        return verdict, lambda: self._pvalue(at, list(verdicts.values()))

    def _pvalue(self, at: Snapshot, verdicts: list[Verdict]) -> float:
        return verdicts[0].pvalue
