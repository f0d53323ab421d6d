"""``InequalityFit``: the questions that a researcher asks of a moment inequality model."""

import contextlib
import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from optmi.errors import InputError
from optmi.inequalities import exports, reports, slices
from optmi.inequalities.gcc.form import LinearForm, NotLinear
from optmi.inequalities.gcc.test import GCC
from optmi.inequalities.index import AGREEMENT
from optmi.inequalities.intervals import Intervals, SeparateIntervals, invert, invert_each
from optmi.inequalities.methods import registry
from optmi.inequalities.methods.calibrated import CalibratedProcedure
from optmi.inequalities.methods.procedure import Procedure, Request
from optmi.inequalities.methods.spur1 import SPUR1
from optmi.inequalities.misspecification import Misspecification, at_zero, upper_limits
from optmi.inequalities.proof.prover import Prover
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.searches import Searches
from optmi.inequalities.settled import Settled
from optmi.inputs import checks, vectors
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_PARAMETERS
from optmi.inputs.named import Named
from optmi.inputs.parameters import Box
from optmi.resampling.draws import quantile
from optmi.resampling.parallel import one_thread
from optmi.resampling.units import DrawnUnits
from optmi.results.calls import Recorded
from optmi.results.projection import SIDES, Projection
from optmi.results.region import Region
from optmi.results.summary import assignment, figure
from optmi.results.tests import Reference, TestResult
from optmi.search.ends import Aims
from optmi.solvers import catalogue
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog

Targets = Sequence[str] | Mapping[str, Callable[[Mapping[str, Any]], Any]] | None
Theta = Mapping[str, float] | Sequence[float] | None
Answer = TypeVar("Answer", TestResult, Projection)

MANY = 5  # free parameters, from which an interval for one of them is much shorter under gcc
LINEAR = "gcc", "linear-bound"  # the formulations of a linear model


class InequalityFit(Recorded):
    """A model of moment inequalities with its bootstrap draws, ready for questions.

    ``MomentInequalities.fit`` returns it, and computes nothing yet. Each search runs when a question first needs it,
    and is kept for the next. So the first question takes the longest, and is where an error may come.
    """

    __signature__ = inspect.Signature()  # only optmi builds one, so help() opens with no arguments

    def __init__(
        self,
        searches: Searches,
        box: Box,
        units: DrawnUnits,
        counts: Named[int],
        without: Callable[..., "InequalityFit"],
        check_functions: Callable[[], None],
        linear_form: Callable[[], LinearForm],
    ) -> None:
        self._searches, self._box, self._units, self._data_counts = searches, box, units, counts
        self._without, self._check_functions, self._linear_form = without, check_functions, linear_form
        self._procedures: dict[Request, Procedure] = {}
        self._projections: dict[Any, Intervals | SeparateIntervals] = {}

    def misspecification(self, alpha: float = 0.05) -> Misspecification:
        """How far the data are from satisfying every moment, with confidence bounds and a test in each direction.

        This is the misspecification index of section 5 in Andrews and Kwon (2022).

        Args:
            alpha: The level of the bounds and tests.

        Returns:
            The index, its bounds and tests, and the moments that bind.

        Raises:
            InputError: If the draws are too few for ``alpha``; if a moment is constant; or if the index has no theory
                for the data, as with blocks, normal draws or a preliminary estimate.
        """
        checks.enough_draws(self._units.draws, checks.level(alpha) / 2)
        self._check_functions()
        searches = self._searches
        with one_thread():
            searches.refuse_without_theory("The misspecification index")
            index, lower, sample = searches.index, searches.lower.every, searches.sample
            upper = searches.upper.around((alpha, alpha / 2), at_zero(index.value, sample.root_n))
            at, draws = sample.at(index.point), self._units.draws
            cautious = searches.cautious()
            counts = reports.counts(self._counts | reports.repairs(at), upper.unfinished + lower.unfinished)
            highest = figure(quantile(upper_limits(index.value, upper.lowest, at.root_n), alpha))
            notes = (
                *reports.index_notes(index),
                *reports.unfinished_note(
                    upper.unfinished, draws, "the upper bound", f"it would be {highest}"
                ),
                *reports.unfinished_note(
                    lower.unfinished, draws, "the lower bound", "it could only be higher"
                ),
                *reports.heavy_bound(sample, upper.attained, alpha),
                *reports.notes(sample, counts),
            )
        violations = pd.Series(-at.mean, index=searches.sample.names)
        return Misspecification(
            estimate=index.value,
            theta=self._box.theta(index.point),
            alpha=float(alpha),
            binding=tuple(violations.index[violations >= index.value - AGREEMENT / at.root_n]),
            on_boundary=index.space.frame.on_edge(index.point),
            searches_disagree=not index.confirmed,
            notes=notes,
            counts=counts,
            solves=index.log + upper.log + lower.log,
            _violations=violations,
            _root_n=at.root_n,
            _upper=upper.values,
            _lower=lower.values,
            _cautious=cautious,
            _every_upper=self._every_upper,
        )

    def influence(self, groups: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The misspecification index without each of some sets of moments. It needs no draws.

        It shows which moments the data are at odds with. If you then drop them, by ``model.select``, later tests
        reject too seldom, since the data chose the model.

        Args:
            groups: For each label, the moments to leave out: their names, or a function that says of a name whether it
                is one of them. By default each moment that binds, alone.

        Returns:
            A row for each group, with the ``index`` without it, its ``change``, which is never positive, and whether
            the ``searches disagree``.

        Raises:
            InputError: If a name or a function matches no moment, or a group holds them all.
        """
        self._check_functions()
        with one_thread():
            index, sample = self._searches.index, self._searches.sample
            names = [*sample.function.names, *sample.function.names[sample.inequalities :]]
            violations = pd.Series(-sample.at(index.point).mean, names)
            if groups is None:
                binding = violations.index[violations >= index.value - AGREEMENT / sample.root_n]
                groups = dict(zip(binding, binding))
            if not isinstance(groups, Mapping):
                raise InputError("groups must map each label to some moments, as in {'label': ['a', 'b']}.")
            rows = []
            for each in groups.values():
                dropped = checks.matching("moment", each, sample.function.names)
                without = self._without(drop=dropped)._searches.index
                value = min(
                    without.value, violations.drop(dropped).max()
                )  # the whole model's best fit is a start too
                rows.append((value, value - index.value, not without.confirmed))
        return pd.DataFrame(rows, list(groups), ["index", "change", "searches disagree"])

    def test(
        self,
        theta: Theta = None,
        *,
        method: str = "spur2",
        statistic: str | None = None,
        alpha: float = 0.05,
        selection: str | Callable[[Array], Array] = "t",
        alpha1: float | None = None,
        second: str = "gms",
        terms: int = 2,
        targets: Targets = None,
    ) -> TestResult:
        """Test that ``theta`` satisfies the moments or, under SPUR, that it is among the values that come closest.

        With no free parameter the one theta always comes closest, so "spur2" is then its ``second`` test alone, at
        the whole level: a test of the model.

        Args:
            theta: A mapping by name, or a sequence in order. A mapping may name only some of the parameters. The
                test then asks whether ``project`` would accept their values, with any values of the others, and
                reports the most favourable theta that a search finds.
            method: "spur2" and "spur1" allow for misspecification (Andrews and Kwon, 2022). The others assume a
                correct model: "gms" (Andrews and Soares, 2010), "rms" (Andrews and Jia, 2012), "pa", which takes
                every moment to bind, and for very many moments "sn", "sn2s" and "eb2s" (Chernozhukov, Chetverikov
                and Kato, 2019). "rcc" (Cox and Shi, 2023) needs no draws, and "rsw" (Romano, Shaikh and Wolf, 2014)
                no threshold. "calibrated" and "gcc" are more powerful for some of the parameters: see ``project``. A
                model with ``conditioning`` takes "gms" or "pa" (Andrews and Shi, 2013).
            statistic: How violations add up. "mmm" sums their squares, "max" takes the largest, and "summax" the few
                largest. "qlr" and "aqlr" weigh them by their correlations. By default the method's own.
            alpha: The level.
            selection: For "gms" and "rms", the rule that sets slack moments aside: its name, or a function from
                each moment's slackness to what is added to its draws.
            alpha1: The part of the level that "spur2" and "rsw" spend on their first step. A tenth by default.
            second: The test that "spur2" joins with SPUR1, at the level that is left. In place of "gms" it may be "pa",
                "rms", "sn", "sn2s" or "eb2s", each with its own statistic.
            terms: The number of violations that "summax" adds up.
            targets: For "gcc", a mapping from a label to a linear function of theta. ``theta`` then gives each
                label's value.

        Returns:
            The decision, with the statistic, the critical value and the p-value.

        Raises:
            InputError: If theta is outside its ranges or breaks a constraint; if the draws are too few for
                ``alpha``; or if the method has no theory for these options or data.
            SolverError: If a solver that you named is missing, or cannot take the problem.

        Examples:
            >>> import numpy as np
            >>> import optmi
            >>> low = np.random.default_rng(0).normal(size=500)
            >>> def moments(w, theta):
            ...     return [theta["mu"] - w["low"], w["high"] - theta["mu"]]
            >>> fit = optmi.MomentInequalities(moments, {"low": low, "high": low + 1}, {"mu": (-5, 5)}).fit()
            >>> fit.test({"mu": 0.5}).reject, fit.test({"mu": 1.5}, method="gms").reject
            (False, True)
        """
        options = {"statistic": statistic, "selection": selection, "alpha1": alpha1, "second": second}
        if self._is_gcc(method, **options, terms=terms):
            held = self._held(theta, targets)
            functions = self._box.targets(targets or list(held)) if held else {}
            with one_thread():
                return self._noted(self._gcc.test(functions, held, checks.level(alpha)))
        if targets is not None:
            raise InputError(
                "Only gcc tests a function of theta. See whether its interval from project holds the value."
            )
        if of_the_model := not self._box.free and isinstance(method, str) and method == "spur2":
            method, alpha1, second = checks.choice("second", second, registry.SECOND), None, "gms"
        request = self._request(method, statistic, alpha, selection, alpha1, terms=terms, second=second)
        self._check_functions()
        if 0 < len(held := self._held(theta)) < len(self._box.free):
            return self._test_of_some(request, held)
        point = self._point(theta)
        with one_thread():
            at, procedure = self._searches.sample.at(point), self._procedure(request)
            if of_the_model:  # its options stay those of spur2
                SPUR1.check("spur2", procedure.setting)
            if at.degenerate and not request.method.allows_constant:
                self._searches.refuse_constant(search=False)
            settled = procedure.accepts_at_once(at)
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
        second: str = "gms",
        terms: int = 2,
        rho: float | None = None,
        prove: bool | str = "auto",
        budget: int | None = None,
    ) -> Projection:
        """Confidence intervals: the least and greatest value of each target over the thetas that ``test`` accepts.

        This is the projection (4.27) of Andrews and Kwon (2022). The intervals hold jointly. Each end is attained by
        a theta that the exact test accepts. An end is *proved* if the test is shown to accept nothing more than 1% of
        the interval's width beyond it. Any other end that the searches could not confirm is marked.

        Args:
            method: The test to invert, as in ``test``. Under two of them the intervals are shorter, and each covers
                only its own target: "calibrated" (Kaido, Molinari and Stoye, 2019), and "gcc" (Cox, Shi and Shimizu,
                2025), which needs no search. It is for moments, constraints and targets that are linear in theta.
            statistic: As in ``test``.
            alpha: One minus the confidence level.
            targets: Parameter names, or a mapping from a label to a function of theta. All parameters by default.
            selection: As in ``test``. "calibrated" takes "t", or "shrink" as in its paper.
            alpha1: As in ``test``.
            second: As in ``test``.
            terms: As in ``test``.
            rho: For "calibrated": the moments are taken to be linear within this over root n of each parameter, in
                its own units. By default it is about 3 to 7, in units that move some moment by a standard deviation.
            prove: "auto" proves the ends wherever that is cheap, as for linear moments or for one or two parameters.
                True tries on any model that traces, until the budget is spent. False only searches.
            budget: With ``prove=True``, the most cells of theta to examine. By default 50,000.

        Returns:
            Each target's interval, with the theta behind each end and its outer bound. The set may be empty.

        Raises:
            InputError: If a target is unknown or not finite; if ``prove`` is True and the moments do not trace; or
                for a reason given in ``test``.
            SolverError: If a solver that you named is missing, or cannot take the problem.

        Examples:
            >>> import numpy as np
            >>> import optmi
            >>> low = np.random.default_rng(0).normal(size=500)
            >>> def moments(w, theta):
            ...     return [theta["mu"] - w["low"], w["high"] - theta["mu"]]
            >>> fit = optmi.MomentInequalities(moments, {"low": low, "high": low + 1}, {"mu": (-5, 5)}).fit()
            >>> print(fit.project(method="gms", targets={"twice": lambda theta: 2 * theta["mu"]}).conf_int().round(1))
                   lower  upper
            twice   -0.2    2.1
        """
        options = {"statistic": statistic, "selection": selection, "alpha1": alpha1, "second": second}
        if self._is_gcc(method, **options, terms=terms, rho=rho, prove=prove or "auto", budget=budget):
            with one_thread():
                return self._noted(self._gcc.project(self._box.targets(targets), checks.level(alpha)))
        request = self._request(method, statistic, alpha, selection, alpha1, rho, terms, second)
        result = self._intervals(request, targets, Prover.parse(prove, budget)).result(self._counts)
        return replace(result, notes=result.notes + self._pointer(result)) if method == "spur2" else result

    def region(
        self, parameters: Sequence[str], *, method: str = "spur2", alpha: float = 0.05, **options: Any
    ) -> Region:
        """The confidence set's shadow on two parameters: their values that ``test`` accepts, with any of the others.

        Args:
            parameters: The names of two free parameters.
            method: As in ``project``. Under "calibrated" and "gcc" the region covers just these two, and is smaller.
            alpha: One minus the confidence level.
            **options: ``statistic``, ``selection``, ``alpha1``, ``second``, ``terms`` and ``rho``, as in ``project``.

        Returns:
            The points of a grid in and around the shadow, about 25 to a side. The grid spreads from the ends of the
            intervals, so it can miss an island that holds none of them.

        Raises:
            InputError: If there are not two free parameters by those names, or for a reason given in ``project``.
        """
        names = list(self._box.targets([parameters] if isinstance(parameters, str) else list(parameters)))
        if len(names) != 2 or not set(names) <= set(self._box.free):
            raise InputError(f"A region is of two different free parameters, not of {checks.listing(names)}.")
        for option in options:
            checks.choice("option", option, ("statistic", "selection", "alpha1", "second", "terms", "rho"))
        project = partial(self.project, method=method, alpha=alpha, prove=False, **options)
        each = project(targets=names)
        with one_thread():
            if self._is_gcc(method):
                look = self._gcc.look(names, alpha)
            else:
                request = self._request(method, alpha=alpha, **options)
                look = partial(slices.look, self._holding(request, names), names)
            return slices.shadow(look, self._box, each, project, self._searches.options.workers.progress)

    def identified_set(self, *, targets: Targets = None, slack: float | None = None) -> Projection:
        """Estimate each target's range over the thetas that fit best. These are not confidence intervals.

        The set is (4.20) of Andrews and Kwon (2022). It is never empty, even if the model is misspecified.

        Args:
            targets: As in ``project``.
            slack: How much worse than the best a theta may fit, in standard errors. By default the fit's ``tau``, which
                makes the estimate consistent. 0 gives the plug-in set, where the sample's means meet every moment or,
                if they cannot, come closest.

        Returns:
            Each target's range, with the theta behind each end.

        Raises:
            InputError: If a target is unknown or not finite, or a moment is constant.
        """
        if slack is None:
            return self._intervals(registry.SET_ESTIMATE, targets, Prover(False)).result(self._counts)
        self._check_functions()
        with one_thread():
            if not checks.non_negative("slack", slack):
                with contextlib.suppress(NotLinear):
                    if exact := self._gcc.plug_in(self._box.targets(targets)):
                        return self._noted(exact)
                    if len(self._box.free) > MAX_PARAMETERS:
                        raise InputError(
                            "No theta meets the sample's means. Use project(method='gcc') for an interval."
                        )
            _ = self._searches.space  # the best fit is found once. It is known only to AGREEMENT
            searches, options = copy.copy(self._searches), self._searches.options
            searches.options = replace(
                options, tau=max(slack, AGREEMENT), workers=options.workers.within(slack)
            )
            procedure = registry.SET_ESTIMATE.procedure(registry.SET_ESTIMATE, searches)
            result = invert(procedure, Aims(self._box, targets), Prover(False)).result(self._counts)
        return result if slack else replace(result, method="Plug-in set")

    @property
    def formulations(self) -> tuple[str, ...]:
        """The names that ``formulation`` takes."""
        return tuple(name for name in catalogue.INEQUALITIES if name not in LINEAR or self._is_linear)

    def formulation(self, name: str, **keywords: Any) -> Formulation:
        """The Pyomo model behind a number, as a copy to read, edit, solve or write.

        Args:
            name: "index" or "relaxation" for the estimates; "index-upper", "index-lower" or "spur1" for one draw's
                infimum; "projection" for one end of an interval, or "node" for it with the unselected moments held
                out, as in a proof; "qlr" for that statistic, or "profiled-qlr" for that of "rcc"; or "calibration"
                for one draw of "calibrated". A linear model also has "gcc" for that statistic, and "linear-bound" for
                an end of the plug-in set.
            **keywords: Which one. An infimum takes ``draw`` and ``branch``. An end takes ``target``, ``side``
                and the options of ``test``, or ``method="identified_set"`` for that estimate's. These and "index" take
                ``aids=True``, which gives the search's own step in place of the paper's program. "qlr" takes ``theta``
                and ``statistic``. "profiled-qlr" and "calibration" take ``theta``, by default the best fit, and the
                second also ``target``, ``draw`` and ``rho``. Those of a linear model take ``target`` and ``side``, and
                "gcc" a ``value`` in place of that end.

        Returns:
            The model, with its Params and its start at the point that the search found.

        Raises:
            InputError: If the name or a keyword is unknown, or an end is asked of an empty set.
        """
        catalogue.check(catalogue.INEQUALITIES, name, keywords)
        self._check_functions()
        with one_thread():
            if name in LINEAR:
                targets = self._box.targets(exports.one_target(self._box, keywords.get("target"))[2])
                side, value = (
                    checks.choice("side", keywords.get("side", "upper"), SIDES),
                    keywords.get("value"),
                )
                return self._gcc.formulation(name, targets, value and checks.number("value", value), side)
            if name in exports.ENDS:
                return self._end_formulation(name, **keywords)
            if name == "qlr":
                return exports.qlr(
                    self._searches, self._point(keywords.get("theta")), keywords.get("statistic", "qlr")
                )
            if name in exports.AT_THETA:
                theta = keywords.pop("theta", None)
                point = self._searches.minimum.point if theta is None else self._point(theta)
                return exports.AT_THETA[name](self._searches, point, **keywords)
            if name in ("index", "relaxation"):
                return exports.index(self._searches, name, **keywords)
            return exports.infimum(self._searches, name, **keywords)

    def __repr__(self) -> str:
        units = self._units
        kind = "normal" if units.normal else f"{units.kind} bootstrap"
        draws = f"{units.draws:,} {kind} draws, seed {units.resampler.seed}"
        return f"InequalityFit({draws}, parameters {list(self._box.names)})"

    @property
    def _counts(self) -> Named[int]:
        return self._counts_of(self._searches.sample)

    def _counts_of(self, sample: Sample) -> Named[int]:
        rare = len(sample.rare)
        return Named(self._data_counts | ({"moments with few events": rare} if rare else {}), "count")

    @cached_property
    def _gcc(self) -> GCC:
        return GCC(
            self._linear_form(), self._searches.options.solvers, self._searches.options.workers.progress
        )

    @cached_property
    def _is_linear(self) -> bool:
        with contextlib.suppress(NotLinear):
            return bool(self._gcc)
        return False

    def _is_gcc(self, method: Any, **options: Any) -> bool:
        """Whether the method is that one, which takes none of these options."""
        if checks.choice("method", method, [*registry.METHODS, "gcc"]) != "gcc":
            return False
        usual = inspect.signature(self.project).parameters
        if given := [name for name, value in options.items() if value != usual[name].default]:
            raise InputError(f"gcc has no option {checks.listing(given)}. Leave it out.")
        self._check_functions()
        return True

    def _pointer(self, result: Projection) -> tuple[str, ...]:
        count = len(self._box.free)
        if count < MANY or len(result.conf_int()) > 1 or not self._is_linear:
            return ()
        return (
            f"This interval is a projection from all {count} parameters, which enter linearly. If the model is right, "
            "method='gcc' is made for one of them: its interval is usually much shorter, and needs no search.",
        )

    def _noted(self, result: Answer) -> Answer:
        """A result of gcc, with the data behind it."""
        sample = self._gcc.form.sample
        counts = self._counts_of(sample)
        return replace(result, notes=result.notes + reports.notes(sample, counts), counts=counts)

    def _held(self, theta: Theta, targets: Targets = None) -> Named[float]:
        """The values that a test is asked about: of some ``targets``, or else of some or all of the free parameters."""
        if targets is not None:
            labels = list(self._box.targets(targets))
            if not isinstance(theta, Mapping) or set(theta) != set(labels):
                raise InputError(
                    f"With targets, theta must map {checks.listing(labels)} to the value to be tested."
                )
            return Named((label, checks.number(f"theta[{label!r}]", theta[label])) for label in labels)
        box = self._box
        named = isinstance(theta, Mapping) or (
            isinstance(theta, pd.Series) and theta.index.dtype.kind not in "iu"
        )
        given = vectors.by_element(dict(theta), box.names) if named else {}  # type: ignore[arg-type]
        if not set(given) - set(box.names).difference(box.free):
            return Named(zip(box.free, box.point(theta).tolist()))
        point = box.point(dict(zip(box.free, box.centre)) | given)
        return Named((name, value) for name, value in zip(box.free, point.tolist()) if name in given)

    def _holding(self, request: Request, names: Sequence[str]) -> Procedure:
        procedure = self._procedure(request)
        return procedure.holding(names) if isinstance(procedure, CalibratedProcedure) else procedure

    def _test_of_some(self, request: Request, held: Named[float]) -> TestResult:
        names, value, log = list(held), np.array([*held.values()]), SolveLog()
        ends = self._intervals(request, names, Prover()).result(self._counts)
        with one_thread():
            procedure = self._holding(request, names)
            points = slices.most_favourable(procedure, names, value, ends, log)
            tests = [self._tested(procedure, self._searches.sample.at(point)) for point in points]
        if not tests:
            note = "No theta with these values was found that meets the constraints and the moments with no noise."
            return TestResult(
                held, procedure.label, request.alpha, np.inf, True, Reference(0.0, 0.0), (note,), solves=log
            )
        best = max(tests, key=lambda each: (not each.reject, each.pvalue))
        note = f"The other parameters are free. Shown is the most favourable theta found: {assignment(best.theta)}."
        return replace(best, theta=held, notes=(note, *best.notes), solves=best.solves + log)

    def _every_upper(self) -> Array:
        with one_thread():
            return self._searches.upper.every.values

    def _point(self, theta: Theta) -> Array:
        point, constraints = self._box.point(theta), self._searches.constraints
        if constraints is None or (constraints(point) >= 0).all():
            return point
        # The searches' own tolerance, so that every witness can be tested.
        if self._searches.space.shortfall(point):
            broken = constraints.names[int(np.argmin(np.nan_to_num(constraints(point), nan=-np.inf)))]
            raise InputError(
                f"theta breaks the constraint {broken!r}, so it is outside the model. Choose another."
            )
        return point

    def _tested(self, procedure: Procedure, at: Snapshot) -> TestResult:
        sample, log = self._searches.sample, SolveLog()
        with one_thread():
            verdict, pvalue = procedure.test(at, log)
            constants, broken = reports.constant_moments(sample, at)
        shared = procedure.shared
        counts = reports.counts(self._counts | verdict.counts | constants, shared.unfinished)
        return TestResult(
            self._box.theta(at.point),
            procedure.label,
            procedure.request.alpha,
            verdict.statistic,
            verdict.reject,
            lambda: Reference(verdict.critical_value, pvalue(), verdict.draws),
            (*shared.notes, *broken, *verdict.notes, *reports.notes(sample, counts)),
            counts,
            shared.log + log,
        )

    def _request(self, *options: Any, **more: Any) -> Request:
        return registry.request(*options, **more)

    def _procedure(self, request: Request) -> Procedure:
        if request not in self._procedures:
            self._procedures[request] = request.procedure(request, self._searches)
        return self._procedures[request]

    def _intervals(self, request: Request, targets: Targets, prover: Prover) -> Intervals | SeparateIntervals:
        aims = Aims(self._box, targets)
        key = request, aims.key, prover
        if aims.key is None or key not in self._projections:
            self._check_functions()
            with one_thread():
                prover.refuse_untraced(self._searches.sample)
                procedure = self._procedure(request)
                self._projections[key] = (invert if procedure.joint else invert_each)(procedure, aims, prover)
        return self._projections[key]

    def _end_formulation(
        self, name: str, target: Any = None, side: str = "upper", aids: bool = False, **options: Any
    ) -> Formulation:
        sign = 1 if checks.choice("side", side, ("lower", "upper")) == "upper" else -1
        estimate = options == {"method": registry.SET_ESTIMATE.name}
        request = registry.SET_ESTIMATE if estimate else self._request(**options)
        label, target, targets = exports.one_target(self._box, target)
        for (asked, key, _), each in reversed(self._projections.items()):
            if asked == request and (label, target) in (key or ()):
                known = each
                break
        else:
            shared = isinstance(target, str) and request.procedure.joint
            known = self._intervals(
                request, None if shared else targets, Prover("auto" if request.procedure.is_test else False)
            )
        return exports.end(
            name, known if isinstance(known, Intervals) else known.each[label], label, sign, aids
        )
