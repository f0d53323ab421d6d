"""The questions that can be asked of an event study."""

import inspect
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.linear import answers
from optmi.linear.events import terms
from optmi.linear.events.curve import EventStudyCurve
from optmi.linear.events.fixed_length import FixedLength
from optmi.linear.events.periods import Periods
from optmi.linear.events.restrictions import RESTRICTIONS, Restriction
from optmi.linear.geometry.lines import Span
from optmi.linear.polyhedron import Normals, Polyhedron
from optmi.results import plots
from optmi.results.calls import recorded
from optmi.results.projection import Projection
from optmi.results.summary import Picture, Result, Summary, figure, percent
from optmi.results.tests import TestResult
from optmi.solvers import catalogue
from optmi.solvers.catalogue import Entry
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIXED = "fixed-length"
_CURVE_STEPS = 8  # by default
# The breakdown scan: its steps up to the bound that should about suffice, and in multiples of that, where it gives up.
_STEPS, _FARTHEST = 12, 1e4
_AT_ODDS = (
    "If the estimates were exact, no trend would meet the restriction. The interval may be short or empty for that "
    "reason alone."
)


class EventStudy(Result):
    """An event study whose trends need not be parallel, from ``from_fit`` or ``optmi.models.event_study``.

    The method is Rambachan and Roth's (2023). ``project`` gives the interval at the study's bound, ``curve`` at many
    bounds, and ``breakdown`` the bound at which a conclusion is lost.

    Each takes ``method``. Under relative magnitudes the default is "hybrid", and the others are those of
    ``LinearInequalities``: "conditional", "least-favorable", "cc" and "rcc". Smoothness takes them too, and its default
    is "fixed-length", the shortest interval round a linear estimator. With a sign or a monotone trend it is "hybrid".
    """

    _read: tuple[str, ...] = ()  # notes on how a regression was read

    def __init__(
        self, _restriction: Restriction, _bound: float, _name: str, _normals: Normals, _solver: Any
    ) -> None:
        self._restriction, self._bound, self._name, self._normals = _restriction, _bound, _name, _normals
        self._periods = _restriction.periods
        self._family = {
            name: Entry((*entry.keywords, "case"), entry.specials) for name, entry in catalogue.LINEAR.items()
        }
        if _FIXED in _restriction.methods:
            self._family["bias-variance"] = Entry((), catalogue.SENSITIVITY["bias-variance"].specials)
        self._choice = SolverChoice(_solver, self._family)

    @classmethod
    def from_fit(
        cls,
        fit: Any,
        periods: Any = None,
        reference: float | None = None,
        window: tuple[float, float] | None = None,
        *,
        first_treated: float | None = None,
        **options: Any,
    ) -> "EventStudy":
        """An event study from a regression with a dummy for each period but one.

        It finds those coefficients among the controls, and reads their variance and the effective number of clusters.
        They are then measured from the last period before treatment, whichever earlier one the regression omitted.

        Args:
            fit: A fit of pyfixest, statsmodels, linearmodels or ``optmi.GMM``. For a staggered panel, that of
                ``pyfixest.event_study(estimator="saturated")`` gives Sun and Abraham's (2021) estimates.
            periods: Needed unless the names show the periods, as "time::-2:treated", "C(time)[T.-2]:treated" and
                "lead2" do. A mapping from each event-time coefficient's name to its period, or to its period and its
                weight where cohorts share one. Or a pattern of names, such as "time::{}:treated".
            reference: The period that the regression omitted. By default the one that the periods skip.
            window: The first and the last period to keep. Leave out ends that are bins of several periods.
            first_treated: The first period of treatment. It is 0 if the omitted period is negative. Otherwise, as with
                calendar years, give it, or give a ``reference`` that is the last period before treatment.
            **options: Those of ``optmi.models.event_study``, such as ``restriction``, ``bound`` and ``target``. With
                ``clusters``, the fit's own are not counted.

        Returns:
            The study, labelled by period.

        Raises:
            InputError: If the fit is of an unknown kind or has no event-time terms; if its names can be read in two
                ways; if its coefficients are not differences from one period, as those of did2s are not; or as for
                ``event_study``.

        Examples:
            >>> import numpy as np
            >>> import optmi
            >>> unit, time = np.repeat(np.arange(200), 5), np.tile(np.arange(-3, 2), 200)
            >>> event = np.where(unit < 100, time, -1)  # the controls are always in the reference period
            >>> y = (event >= 0) + 0.2 * np.random.default_rng(0).normal(size=1000)
            >>> data = {"y": y, "unit": unit, "time": time, "event": event}
            >>> formula = "y ~ C(event, contr.treatment(-1))"
            >>> fit = optmi.GMM.from_formula(formula, data, absorb=["unit", "time"], cluster="unit").fit()
            >>> optmi.EventStudy.from_fit(fit, target="mean").project().conf_int().round(1)
                    lower  upper
            effect    0.8    1.1
        """
        for name in options:
            checks.choice(
                "option",
                name,
                [each for each in inspect.unwrap(event_study).__kwdefaults__ if each != "periods"],
            )
        read, notes = terms.arguments(
            fit, periods, reference, window, first_treated, "clusters" not in options
        )
        study = event_study(**read | options)
        study._read = tuple(notes)
        return study

    def test(self, value: Any, *, method: str | None = None, alpha: float = 0.05) -> TestResult:
        """Test that the target has a value, and that the trend meets the restriction.

        Args:
            value: The target's value.
            method: The test. By default "hybrid", or "fixed-length" under smoothness.
            alpha: The level, below 0.5.

        Returns:
            The test. Under relative magnitudes it is that of the case with the largest p-value.

        Raises:
            InputError: If an argument is invalid, or "fixed-length" meets a singular variance.
            SolverError: If a named solver cannot take a program, or every solver fails.
        """
        value, method, alpha = answers.value_of(value, self._name), self._method(method), answers.level(alpha)
        if method == _FIXED:
            found = self._fixed.test(value, self._bound, alpha)
        else:
            found = answers.test(self._own, self._name, value, method, alpha)
        warnings = self._warnings(self._bound, alpha, found.solves)
        return replace(found, notes=(*warnings, self._meaning, *found.notes))

    def project(self, *, method: str | None = None, alpha: float = 0.05) -> Projection:
        """The confidence interval for the target, with no grid and no range.

        Args:
            method: The test. By default "hybrid", or "fixed-length" under smoothness.
            alpha: One less the coverage, below 0.5.

        Returns:
            One row. Its notes split the width between the bound and the noise, give the usual interval, and warn if
            the earlier periods reject the restriction.

        Raises:
            InputError: If an argument is invalid, or "fixed-length" meets a singular variance.
            SolverError: If a named solver cannot take a program, or every solver fails.
        """
        found = self._project(self._bound, self._method(method), answers.level(alpha))
        (lower, upper), plain = _ends(found), self._without_noise(self._bound)
        share = min((plain[1] - plain[0]) / (upper - lower), 1.0) if upper > lower else 1.0
        width = (
            f"Of the width of {figure(upper - lower)}, {share:.0%} is from the bound and {1 - share:.0%} from noise: "
            f"if the estimates were exact, the interval would be {answers.bracket(plain)}."
        )
        width = _AT_ODDS if math.isnan(plain[0]) else width
        width += (
            f" Under parallel trends the usual interval is {answers.bracket(self._periods.usual(alpha))}."
        )
        warnings = self._warnings(self._bound, alpha, found.solves)
        return replace(found, notes=(*warnings, self._meaning, width, *found.notes))

    def curve(
        self,
        bounds: Iterable[float] | None = None,
        *,
        method: str | None = None,
        alpha: float = 0.05,
        null: float = 0,
    ) -> EventStudyCurve:
        """The interval at each of several bounds. The intervals need not be nested.

        Args:
            bounds: The values that replace the study's bound. By default 9, from zero to twice its own. Under
                smoothness they run to about the largest change of slope that the earlier periods could hide.
            method: As in ``project``.
            alpha: One less the coverage, below 0.5.
            null: The value whose ``breakdown`` bound the plot marks.

        Returns:
            A table with a row for each bound, which ``plot`` draws beside the usual interval.

        Raises:
            InputError: If there are no bounds or one is negative, or as for ``project``.
            SolverError: If a named solver cannot take a program, or every solver fails.
        """
        method, alpha, null = self._method(method), answers.level(alpha), checks.number("null", null)
        if bounds is None:
            bounds = self._restriction.step(self._bound, _CURVE_STEPS) * np.arange(_CURVE_STEPS + 1)
            bounds = [float(f"{each:.12g}") for each in bounds]
        values = [checks.non_negative("Each bound", each) for each in bounds] if np.iterable(bounds) else []
        if not values:
            raise InputError("bounds must be a list of one or more bounds, such as np.linspace(0, 2, 9).")
        log, rows, gapped = SolveLog(), [], []
        for bound in values:
            found = self._project(bound, method, alpha)
            (lower, upper), plain = _ends(found), self._without_noise(bound)
            rejected = bool(self._warnings(bound, alpha, log))
            rows.append((lower, upper, plain[1] - plain[0], upper - lower - plain[1] + plain[0], rejected))
            log.absorb(found.solves)
            if len(found.region.pieces) > 1:
                gapped.append(f"{bound:.6g}")
        columns = ["lower", "upper", "from_bound", "from_noise", "bound_rejected"]
        table, notes = pd.DataFrame(rows, pd.Index(values, name="bound"), columns), []
        if table["bound_rejected"].any():
            notes.append(
                "Warning: where the earlier periods reject the bound, it assumes what the data deny."
            )
        if table["from_bound"].isna().any():
            notes.append(f"Where the width from the bound is missing: {_AT_ODDS[0].lower()}{_AT_ODDS[1:]}")
        if gapped:
            notes.append(f"The set has gaps, which the interval spans, at the bounds {', '.join(gapped)}.")
        usual, name = self._periods.usual(alpha), self._restriction.name
        breakdown = partial(self.breakdown, null, method=method, alpha=alpha)
        notes.append(f"Under parallel trends the usual interval is {answers.bracket(usual)}.")
        notes.append(self._restriction.meaning("the bound"))
        return EventStudyCurve(
            found.label, self._name, name, usual, tuple(notes), log, table, null, breakdown
        )

    def breakdown(self, null: float = 0, *, method: str | None = None, alpha: float = 0.05) -> float:
        """How large the bound must be to overturn a conclusion. The study's own bound does not matter.

        The intervals need not be nested, so this steps up from zero until one holds ``null``, and then solves for
        the bound within that step.

        Args:
            null: The value that the conclusion excludes.
            method: As in ``project``.
            alpha: One less the coverage, below 0.5.

        Returns:
            The least bound at which the interval holds ``null``: 0 if it does at once, inf if it never does.

        Raises:
            InputError: If ``null`` is not a finite number, or as for ``project``.
            SolverError: If a named solver cannot take a program, or every solver fails.
        """
        null, method, alpha = checks.number("null", null), self._method(method), answers.level(alpha)
        if method == _FIXED:
            return self._fixed.breakdown(null, alpha)

        def distance(bound: float) -> float:
            lower, upper = _ends(self._project(bound, method, alpha))
            if math.isnan(lower):  # an empty set does not hold it, by any distance
                return abs(self._periods.estimate - null) + self._periods.std_error or 1.0
            return max(lower - null, null - upper)

        first, growth = distance(0.0), self._restriction.growth
        if first <= 0:
            return 0.0
        bound, enough = 0.0, first / growth if growth else 0.0
        while bound < _FARTHEST * enough:
            step = max(enough, bound) / _STEPS
            if distance(bound + step) <= 0:
                return float(brentq(distance, bound, bound + step, xtol=1e-7 * enough))
            bound += step
        return math.inf

    @property
    def formulations(self) -> tuple[str, ...]:
        """The names that ``formulation`` takes."""
        return tuple(self._family)

    def formulation(self, name: str, **keywords: Any) -> Formulation:
        """Your own copy of the Pyomo model behind a number.

        Args:
            name: "profiled-max" or "profiled-qlr", as for ``LinearInequalities``. Under smoothness also
                "bias-variance", which gives the estimator of the fixed-length 95% interval.
            **keywords: The first two take ``value``, the target's tested value, and ``case``, both 0 by default.
                Relative magnitudes has two cases for each earlier change, oldest first: that it is the largest and a
                rise, and that it is the largest and a fall.

        Returns:
            The program, to read, edit, solve or write.

        Raises:
            InputError: If the name or a keyword is unknown, or there is no such case.
        """
        catalogue.check(self._family, name, keywords)
        if name == "bias-variance":
            return self._fixed.formulation(self._bound)
        case = checks.integer("case", keywords.get("case", 0), 0, len(self._own) - 1)
        value = answers.value_of(keywords.get("value", 0.0), self._name)
        return answers.formulation(self._own[case], name, self._name, value)

    def summary(self) -> Summary:
        """The restriction, and each period's estimate, standard error and weight in the target."""
        periods = self._periods
        table = pd.DataFrame(
            {
                "estimate": periods.estimates,
                "std. error": np.linalg.norm(periods.root, axis=1),
                "weight": [""] * periods.before + periods.weights.tolist(),
            },
            pd.Index([str(name) for name in periods.names], name="period"),
        )
        usual = (
            f"Under parallel trends the estimate is {figure(periods.estimate)}, with a standard error of "
            f"{figure(periods.std_error)}."
        )
        return Summary(f"Event study of {self._name}", [self._meaning, table, usual, " ".join(self._read)])

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Draw each period's estimate with its usual interval, which assumes parallel trends.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.
            alpha: One less each interval's coverage, below 0.5.

        Returns:
            The axes.
        """
        return plots.coefficients(**self._picture(answers.level(alpha))[1], ax=ax)

    def _picture(self, alpha: float = 0.05) -> Picture:
        periods = self._periods
        reach = periods.critical(alpha) * np.linalg.norm(periods.root, axis=1)
        rows = periods.estimates[:, None] + np.outer(reach, [0, -1, 1])
        table = pd.DataFrame(
            np.insert(rows, periods.before, 0, axis=0), periods.ticks, ["estimate", "lower", "upper"]
        )
        return "coefficients", {
            "table": table,
            "reference": periods.before,
            "level": percent(alpha),
            "target": self._name,
        }

    @property
    def _meaning(self) -> str:
        return self._restriction.meaning(f"{self._bound:.6g}")

    def _without_noise(self, bound: float) -> Span:
        """The identified set if the estimates were the truth. NaN if it is empty."""
        restriction = self._restriction
        if not restriction.shape:
            return restriction.without_noise(bound)
        exact = replace(restriction, periods=replace(self._periods, root=0 * self._periods.root))
        cases = [Polyhedron(system, self._choice, self._normals) for system in exact.cases(bound).values()]
        spans = [span for each in cases if (span := each.where_hard_rows_hold(SolveLog()))]
        return (float(np.min(spans)), float(np.max(spans))) if spans else (math.nan, math.nan)

    def _method(self, method: Any) -> str:
        methods = self._restriction.methods
        if isinstance(method, str) and method == _FIXED and method not in methods:
            raise InputError(
                "No fixed-length interval is finite under relative magnitudes, and none can use a sign or a monotone "
                "trend. Use method='hybrid', or restriction='smoothness' alone."
            )
        return methods[0] if method is None else checks.choice("method", method, methods)

    def _project(self, bound: float, method: str, alpha: float) -> Projection:
        if method == _FIXED:
            return self._fixed.project(bound, alpha)
        polyhedra = self._own if bound == self._bound else self._polyhedra(bound)
        return answers.project(polyhedra, self._name, method, alpha)

    def _warnings(self, bound: float, alpha: float, log: SolveLog) -> list[str]:
        """Test the bound on the earlier periods alone, by RCC, which needs no draws, if the clusters allow it."""
        system = self._restriction.check(bound)
        if system is None:
            return []
        method = "rcc" if system.root.shape[1] < system.freedom else "least-favorable"
        found = answers.test(
            [Polyhedron(system, self._choice, self._normals)], self._name, 0.0, method, alpha
        )
        log.absorb(found.solves)
        largest = np.abs(self._restriction.earlier @ self._periods.estimates).max(initial=0.0)
        what = "restriction" if self._restriction.monotone else "bound"
        said = (
            f"Warning: the earlier periods reject this {what} (p = {found.pvalue:.2g}), so the result assumes what the "
            "data deny."
        )
        said += "" if self._restriction.monotone else f" Their own slope changes by up to {figure(largest)}."
        return [said] if found.reject else []

    def _polyhedra(self, bound: float) -> list[Polyhedron]:
        cases = self._restriction.cases(bound)
        return [Polyhedron(system, self._choice, self._normals, label) for label, system in cases.items()]

    @cached_property
    def _own(self) -> list[Polyhedron]:
        return self._polyhedra(self._bound)

    @cached_property
    def _fixed(self) -> FixedLength:
        return FixedLength(self._periods, self._name, self._choice["bias-variance"])


@recorded
def event_study(
    estimates: Any,
    variance: Any,
    pre_periods: int,
    *,
    periods: Any = None,
    clusters: float | None = None,
    restriction: str = "relative-magnitudes",
    bound: float = 1,
    sign: str | None = None,
    monotone: str | None = None,
    target: Any = None,
    name: str = "effect",
    draws: int | None = None,
    seed: int = 0,
    solver: Any = "auto",
) -> EventStudy:
    """Inference on a treatment effect when trends may not be parallel: Rambachan and Roth (2023).

    Each estimate is a difference in trends, plus the effect if its period follows treatment. The restriction says how
    far the trend after treatment can depart from what the earlier periods show.

    Args:
        estimates: The event-study coefficients of evenly spaced periods, in order of time. The reference period, the
            last before treatment, is 0 and is left out, and each must be a difference from it, as those of did2s are
            not. Labels must show those periods, unless ``periods`` does. An array, or a Series with the default
            index, is taken as given.
        variance: Their variance matrix. A DataFrame is aligned with a Series of estimates by label.
        pre_periods: How many of the estimates come before the reference period.
        periods: Each label's period, as a number, a date or a pandas period: a mapping, or a list with one for each
            estimate. The estimates are sorted by it, and labels that it does not name are left out.
        clusters: How many clusters the variance was estimated from, so that the tests allow for its noise. If few of
            them are treated, or few are controls, count only those. By default the variance is taken as known.
        restriction: "relative-magnitudes": from the reference period on, no change in the trend exceeds ``bound``
            times the largest before it. "smoothness": the trend's slope changes by at most ``bound`` each period.
        bound: A ratio for relative magnitudes. For smoothness it is in the units of the estimates, and 0 is a linear
            trend.
        sign: "positive" if the difference in trends is at least zero after the reference period, so that the estimates
            overstate the effects. "negative" for the reverse.
        monotone: "increasing" if the difference in trends never falls, or "decreasing" if it never rises.
        target: "mean" for the mean effect after the reference. Or a mapping from a period to its weight, in which the
            others have none; or a list with a weight for each. By default the first has it all.
        name: The target's name in results.
        draws: How many the least favourable critical value has. By default 100,000, or 5,000 where each takes a solve.
        seed: Fixes those draws.
        solver: A solver, or a mapping from formulation to solver.

    Returns:
        The study, with ``test``, ``project``, ``curve`` and ``breakdown``. It needs no ``fit``.

    Raises:
        InputError: If shapes or labels disagree, a number is missing, the variance is not symmetric or has a clearly
            negative eigenvalue, the labels do not show evenly spaced periods round one reference, the periods or
            the clusters are too few, or the bound is negative.
        SolverError: If a solver is unknown or not installed.

    Examples:
        Two periods come before the reference and two after. The trend has moved by up to 0.1 a period.

        >>> import numpy as np
        >>> import optmi
        >>> study = optmi.models.event_study([0.05, 0.1, 0.5, 0.6], 0.03**2 * np.eye(4), pre_periods=2, bound=1)
        >>> study.project().conf_int().round(2)
                lower  upper
        effect   0.33   0.67
        >>> round(study.breakdown(), 1)
        3.3
    """
    kind = RESTRICTIONS[checks.choice("restriction", restriction, RESTRICTIONS)]
    bound = checks.non_negative("bound", bound)
    checked = Periods.read(estimates, variance, pre_periods, target, periods, clusters)
    return EventStudy(kind(checked, sign, monotone), bound, str(name), Normals(draws, seed), solver)


def _ends(found: Projection) -> Span:
    """Both are NaN if the set is empty, which only a sign or a monotone trend can make it."""
    pieces = found.region.pieces or [(math.nan, math.nan)]
    return pieces[0][0], pieces[-1][1]
