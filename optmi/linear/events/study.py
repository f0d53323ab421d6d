"""The questions that can be asked of an event study."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.linear import answers
from optmi.linear.events.curve import EventStudyCurve
from optmi.linear.events.fixed_length import FixedLength
from optmi.linear.events.restrictions import Restriction
from optmi.linear.polyhedron import Normals, Polyhedron
from optmi.results.projection import Projection
from optmi.results.summary import Result, Summary, figure
from optmi.results.tests import TestResult
from optmi.solvers import catalogue
from optmi.solvers.catalogue import Entry
from optmi.solvers.choice import SolverChoice
from optmi.solvers.formulation import Formulation
from optmi.solvers.log import SolveLog

_FIXED = "fixed-length"
_CURVE_POINTS = 9  # by default, from zero to twice the study's bound
# The breakdown scan: its steps up to the bound that should about suffice, and in multiples of that, where it gives up.
_STEPS, _FARTHEST = 12, 1e4


class EventStudy(Result):
    """An event study whose trends need not be parallel, from ``optmi.models.event_study``.

    The method is Rambachan and Roth's (2023). ``project`` gives the interval at the study's bound, ``curve`` at many
    bounds, and ``breakdown`` the bound at which a conclusion is lost.

    Each takes ``method``. Under relative magnitudes the default is "hybrid", and the others are those of
    ``LinearInequalities``: "conditional", "least-favorable", "cc" and "rcc". Smoothness takes them too, and its default
    is "fixed-length", the shortest interval round a linear estimator.
    """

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
        return replace(found, notes=(*warnings, self._restriction.meaning(self._bound), *found.notes))

    def project(self, *, method: str | None = None, alpha: float = 0.05) -> Projection:
        """The confidence interval for the target, with no grid and no range.

        Args:
            method: The test. By default "hybrid", or "fixed-length" under smoothness.
            alpha: One less the coverage, below 0.5.

        Returns:
            One row. Its notes split the width between the bound and the noise, give the usual interval, and warn if
            the earlier periods reject a smoothness bound.

        Raises:
            InputError: If an argument is invalid, or "fixed-length" meets a singular variance.
            SolverError: If a named solver cannot take a program, or every solver fails.
        """
        found = self._project(self._bound, self._method(method), answers.level(alpha))
        (lower, upper), plain = _ends(found), self._restriction.without_noise(self._bound)
        share = min((plain[1] - plain[0]) / (upper - lower), 1.0) if upper > lower else 1.0
        width = (
            f"Of the width of {figure(upper - lower)}, {share:.0%} is from the bound and {1 - share:.0%} from noise: "
            f"if the estimates were exact, the interval would be {answers.bracket(plain)}. Under parallel trends the "
            f"usual interval is {answers.bracket(self._periods.usual(alpha))}."
        )
        warnings = self._warnings(self._bound, alpha, found.solves)
        return replace(found, notes=(*warnings, self._restriction.meaning(self._bound), width, *found.notes))

    def curve(
        self, bounds: Iterable[float] | None = None, *, method: str | None = None, alpha: float = 0.05
    ) -> EventStudyCurve:
        """The interval at each of several bounds. The intervals need not be nested.

        Args:
            bounds: The values that replace the study's bound. By default 9, from zero to twice its own.
            method: As in ``project``.
            alpha: One less the coverage, below 0.5.

        Returns:
            A table with a row for each bound, which ``plot`` draws beside the usual interval.

        Raises:
            InputError: If there are no bounds or one is negative, or as for ``project``.
            SolverError: If a named solver cannot take a program, or every solver fails.
        """
        method, alpha = self._method(method), answers.level(alpha)
        if bounds is None and self._bound > 0:
            bounds = np.linspace(0, 2 * self._bound, _CURVE_POINTS)
        values = [checks.non_negative("Each bound", each) for each in bounds] if np.iterable(bounds) else []
        if not values:
            raise InputError("bounds must be a list of one or more bounds, such as np.linspace(0, 2, 9).")
        log, rows, gapped = SolveLog(), [], []
        for bound in values:
            found = self._project(bound, method, alpha)
            (lower, upper), plain = _ends(found), self._restriction.without_noise(bound)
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
        if gapped:
            notes.append(f"The set has gaps, which the interval spans, at the bounds {', '.join(gapped)}.")
        usual = self._periods.usual(alpha)
        return EventStudyCurve(
            found.label, self._name, self._restriction.name, usual, tuple(notes), log, table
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
        return Summary(f"Event study of {self._name}", [self._restriction.meaning(self._bound), table, usual])

    def _method(self, method: Any) -> str:
        methods = self._restriction.methods
        if isinstance(method, str) and method == _FIXED and method not in methods:
            raise InputError(
                "Under relative magnitudes no fixed-length interval is finite. Use method='hybrid', or "
                "restriction='smoothness'."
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
        largest = np.abs(self._restriction.earlier @ self._periods.estimates).max()
        said = (
            f"Warning: the earlier periods reject this bound (p = {found.pvalue:.2g}), so the result assumes what the "
            f"data deny. Their own slope changes by up to {figure(largest)}."
        )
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


def _ends(found: Projection) -> tuple[float, float]:
    """The set is never empty: it holds every value that the estimates themselves allow."""
    pieces = found.region.pieces
    return pieces[0][0], pieces[-1][1]
