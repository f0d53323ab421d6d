"""``InequalityFit``: the questions that a researcher asks of a moment inequality model."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inequalities import cautions, exports, reports
from optmi.inequalities.index.misspecification import Misspecification, upper_limits
from optmi.inequalities.intervals import Projected
from optmi.inequalities.methods import registry
from optmi.inequalities.procedure import Procedure, Request
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.searches import Searches
from optmi.inequalities.settled import Settled
from optmi.inequalities.space.scalars import Scalars
from optmi.inequalities.space.space import Space
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box
from optmi.resampling.draws import quantile
from optmi.resampling.parallel import Workers, one_thread
from optmi.resampling.units import DrawnUnits
from optmi.results.projection import Projection
from optmi.results.summary import figure
from optmi.results.tests import Reference, TestResult
from optmi.solvers import catalogue
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog

Targets = Sequence[str] | Mapping[str, Callable[[Mapping[str, Any]], Any]] | None
Theta = Mapping[str, float] | Sequence[float] | None


class InequalityFit:
    """A model with its draws, from ``MomentInequalities.fit``. Each search runs once, when it is first needed."""

    def __init__(
        self,
        sample: Callable[..., Sample],
        box: Box,
        units: DrawnUnits,
        constraints: Scalars | None,
        solver: Any,
        workers: Workers,
        kappa: float | None,
        tau: float | None,
        counts: Named[int],
    ) -> None:
        solvers = SolverChoice(solver, catalogue.INEQUALITIES)
        self._searches = Searches(sample, constraints, solvers, workers, kappa, tau)
        self._box, self._units, self._counts = box, units, counts
        self._procedures: dict[Request, Procedure] = {}
        self._projections: dict[Any, Projected] = {}

    def misspecification(self, alpha: float = 0.05) -> Misspecification:
        """The misspecification index with its confidence bounds and tests."""
        checks.enough_draws(self._units.draws, checks.level(alpha) / 2)
        searches = self._searches
        with one_thread():
            searches.refuse_without_theory("The misspecification index")
            index, (upper_search, upper), (lower_search, lower) = (
                searches.index,
                searches.upper,
                searches.lower,
            )
            at = searches.sample.at(index.point)
            counts = reports.counts(
                self._counts | reports.repairs(at), upper_search.unsolved + lower_search.unsolved
            )
            highest = quantile(upper_limits(index.value, upper_search.lowest, at.root_n), alpha)
            notes = (
                *reports.index_notes(index),
                *reports.unsolved_note(
                    upper_search.unsolved, len(upper), "the upper bound", f"it would be {figure(highest)}"
                ),
                *reports.unsolved_note(
                    lower_search.unsolved, len(lower), "the lower bound", "it could only be higher"
                ),
                *cautions.heavy_bound(searches.sample, upper_search.attained, alpha),
                *cautions.rare_moments(searches.sample, at),
                *reports.notes(searches.sample, counts),
            )
        violations = pd.Series(-at.mean, index=searches.sample.names)
        return Misspecification(
            estimate=index.value,
            theta=self._box.theta(index.point),
            alpha=float(alpha),
            binding=tuple(violations.index[violations >= index.value - 1e-3 / at.root_n]),
            on_boundary=index.space.frame.on_edge(index.point),
            searches_disagree=not index.confirmed,
            notes=notes,
            counts=counts,
            solves=index.log + upper_search.log + lower_search.log,
            _violations=violations,
            _root_n=at.root_n,
            _upper=upper,
            _lower=lower,
        )

    def test(
        self,
        theta: Theta = None,
        *,
        method: str = "spur2",
        statistic: str | None = None,
        alpha: float = 0.05,
        selection: str | Callable[[Array], Array] = "t",
        alpha1: float | None = None,
    ) -> TestResult:
        """Test that ``theta`` is in the identified set, or for SPUR in the misspecification-robust one.

        Args:
            theta: A mapping by name, or a sequence in order. Fixed parameters may be left out.
            method: "spur2", "spur1", "gms", "rms", "pa", "sn", "sn2s" or "eb2s".
            statistic: "mmm", "qlr", "aqlr", "max" or "summax". By default the method's own.
            alpha: The level.
            selection: The rule of moment selection, for "gms" and "rms".
            alpha1: The part of the level that "spur2" spends on the index. A tenth by default.
        """
        request, point = Request.parse(method, statistic, alpha, selection, alpha1), self._point(theta)
        with one_thread():
            at, procedure = self._searches.sample.at(point), self._procedure(request)
            if at.degenerate and request.method not in registry.MANY:
                self._searches.refuse_constant()
            settled = procedure.gms_half is not None and procedure.gms_half.accepts(at, SolveLog())
        if not settled:
            return self._tested(procedure, at)
        sample = self._searches.sample
        return Settled(
            self._box.theta(point),
            request.alpha,
            lambda: self._tested(procedure, sample.at(point)),
            not sample.exact,
        )

    def project(
        self,
        *,
        method: str = "spur2",
        statistic: str | None = None,
        alpha: float = 0.05,
        targets: Targets = None,
        selection: str | Callable[[Array], Array] = "t",
        alpha1: float | None = None,
    ) -> Projection:
        """Confidence intervals: the least and greatest value of each target over the thetas that ``test`` accepts.

        Args:
            method: As in ``test``, like ``statistic``, ``alpha``, ``selection`` and ``alpha1``.
            targets: Parameter names, or a mapping from a label to a function of theta. All parameters by default.
        """
        request = Request.parse(method, statistic, alpha, selection, alpha1)
        return self._projected(request, targets).result(self._counts)

    def identified_set(self, *, targets: Targets = None) -> Projection:
        """The projections of the set estimate (4.20), which is never empty. They are not confidence intervals."""
        return self._projected(None, targets).result(self._counts)

    @property
    def formulations(self) -> tuple[str, ...]:
        """The names that ``formulation`` takes."""
        return tuple(catalogue.INEQUALITIES)

    def formulation(self, name: str, **keywords: Any) -> Formulation:
        """The Pyomo model behind a number, as a copy to read, edit, solve or write.

        Args:
            name: "index" or "relaxation"; "index-upper", "index-lower" or "spur1", with ``draw`` and ``branch``;
                "projection", with ``target``, ``side`` and the options of ``project``; or "qlr", with ``theta``.
        """
        catalogue.check(catalogue.INEQUALITIES, name, keywords)
        with one_thread():
            if name == "projection":
                return self._projection_formulation(**keywords)
            if name == "qlr":
                return exports.qlr(
                    self._searches, self._point(keywords.get("theta")), keywords.get("statistic", "qlr")
                )
            if name in ("index", "relaxation"):
                return exports.index(self._searches, name)
            return exports.infimum(self._searches, name, **keywords)

    def __repr__(self) -> str:
        units = self._units
        kind = "normal" if units.normal else f"{units.kind} bootstrap"
        draws = f"{units.draws:,} {kind} draws, seed {units.resampler.seed}"
        return f"InequalityFit({draws}, parameters {list(self._box.names)})"

    def _point(self, theta: Theta) -> Array:
        point, constraints = self._box.point(theta), self._searches.constraints
        if constraints is not None and not (constraints(point) >= 0).all():
            # The tolerance is the searches' own, so that every witness can be tested.
            space: Space = self._searches.space
            if space.shortfall(point):
                broken = constraints.names[int(np.argmin(np.nan_to_num(constraints(point), nan=-np.inf)))]
                raise InputError(
                    f"theta breaks the constraint {broken!r}, so it is outside the model. Choose another."
                )
        return point

    def _tested(self, procedure: Procedure, at: Snapshot) -> TestResult:
        sample, log = self._searches.sample, SolveLog()
        with one_thread():
            verdict, pvalue = procedure.test(at, log)
            (constants, broken), rare = (
                cautions.constant_moments(sample, at),
                cautions.rare_moments(sample, at),
            )
        shared = procedure.shared
        counts = reports.counts(self._counts | verdict.counts | constants, shared.unsolved)
        return TestResult(
            self._box.theta(at.point),
            procedure.label,
            procedure.alpha,
            verdict.statistic,
            verdict.reject,
            lambda: Reference(verdict.critical_value, pvalue(), verdict.draws),
            (*shared.notes, *broken, *verdict.notes, *rare, *reports.notes(sample, counts)),
            counts,
            shared.log + log,
        )

    def _procedure(self, request: Request) -> Procedure:
        if request not in self._procedures:
            self._procedures[request] = Procedure(request, self._searches)
        return self._procedures[request]

    def _projected(self, request: Request | None, targets: Targets) -> Projected:
        functions = self._box.targets(targets)
        # A function may read a variable that has changed since, so only parameters' intervals are kept.
        named = not isinstance(targets, Mapping) or all(isinstance(each, str) for each in targets.values())
        sources = tuple(targets.items()) if isinstance(targets, Mapping) else tuple(zip(functions, functions))
        key = request, sources
        with contextlib.suppress(KeyError, TypeError):
            return self._projections[key]
        with one_thread():
            procedure = None if request is None else self._procedure(request)
            projected = Projected(self._searches, procedure, functions, dict(sources))
        if named:
            self._projections[key] = projected
        return projected

    def _projection_formulation(self, target: Any = None, side: str = "upper", **options: Any) -> Formulation:
        checks.choice("side", side, ("lower", "upper"))
        request = Request.parse(**options)
        if target is None and self._box.free:
            target = self._box.free[0]
        targets = {"target": target} if callable(target) else target
        label, *others = self._box.targets(targets)
        if others:
            raise InputError("target must be one parameter's name, or one function of theta.")
        known = (
            each
            for (asked, sources), each in self._projections.items()
            if asked == request and (label, target) in sources
        )
        projected = next(known, None) or self._projected(
            request, None if isinstance(target, str) else targets
        )
        return projected.formulation(label, side)
