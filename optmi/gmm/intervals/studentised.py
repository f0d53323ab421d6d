"""Intervals and tests for the parameters and functions of them, from their t statistics."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optmi.errors import InputError, warn
from optmi.gmm.estimation.estimate import Estimate, LazyEstimate
from optmi.gmm.intervals import summaries
from optmi.gmm.intervals.hypothesis import GMMTest
from optmi.gmm.intervals.inference import Adjusted, Textbook
from optmi.gmm.intervals.laws import SIDES, Law, signed, wald
from optmi.gmm.intervals.targets import Targets
from optmi.inputs import checks, vectors
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.results.summary import Column, Result, Summary
from optmi.results.tests import Reference
from optmi.solvers import catalogue
from optmi.solvers.log import SolveLog

MISTAKEN_ALPHA = 0.8  # an alpha this large is likely a confidence level, which is what linearmodels takes


class Studentised(Result):
    """What a fit and its bootstrap share. A bootstrap replaces the critical values."""

    def __init__(self, lazy: LazyEstimate) -> None:
        self._lazy = lazy

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A result is read-only. Make a new one to change {name!r}.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_parameters_law"}

    @property
    def params(self) -> pd.Series:
        """The estimates by name, with the fixed parameters at their values."""
        return self._series(self._parameters.estimates, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors by name, from the variance that ``cov_type`` names. A fixed parameter's is 0.

        Under "adjusted", one that rests on a single cluster or row is NaN.
        """
        return self._series(self._errors(self._parameters), "std_error")

    @property
    def tstats(self) -> pd.Series:
        """Each estimate over its standard error: Lee's (4.15) for the null of zero. A fixed parameter's is NaN."""
        return self._series(self._ratios(self._parameters), "t")

    @property
    def pvalues(self) -> pd.Series:
        """The p-values of the symmetric two-sided tests that each parameter is zero. A fixed parameter's is NaN."""
        targets = self._parameters
        return self._series(self._pvalues(targets, self._law(targets), "symmetric"), "pvalue")

    @property
    def cov_type(self) -> str:
        """The variance behind the standard errors, such as "adjusted" or "mr". See ``GMM.fit``."""
        return self._lazy.options.cov_type

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on how the result came about, and anything to be careful of."""
        return (*self._estimate.notes, *self._inference.notes(self._parameters))

    @property
    def counts(self) -> Named[int]:
        """The rows that were left out, by the reason."""
        return self._lazy.model.left_out

    @property
    def solves(self) -> SolveLog:
        """Which solver ran how often, and each failure."""
        return SolveLog() + self._estimate.stepper.log

    @property
    def formulations(self) -> tuple[str, ...]:
        """The names that ``formulation`` takes."""
        return tuple(catalogue.GMM)

    def conf_int(self, alpha: float = 0.05, kind: str = "symmetric", *, targets: Any = None) -> pd.DataFrame:
        """Confidence intervals: each estimate, less and plus a critical value times its standard error.

        A fit takes the critical values from the t distribution, or the normal under a textbook ``cov_type``. A
        bootstrap takes them from its draws, as in (5.9) of Lee (2013). A function of the parameters gets its standard
        error by the delta method. With weak instruments, a default fit's intervals also hold the Anderson-Rubin set.

        Args:
            alpha: One minus the confidence level.
            kind: "symmetric" or "equal-tailed"; or "lower" for a lower bound alone and "upper" for an upper one.
            targets: Parameter names, or a mapping from a label to a function of ``theta``. By default all.

        Returns:
            A row for each target, with the columns ``lower`` and ``upper``. An end that is left open is infinite.

        Raises:
            InputError: If a target is unknown, has no finite value, or does not change with a free parameter; or if
                a bootstrap has too few draws for ``alpha``.
        """
        return self._table(alpha, kind, targets, tests=False)[["lower", "upper"]]

    def summary_frame(
        self, alpha: float = 0.05, kind: str = "symmetric", *, targets: Any = None
    ) -> pd.DataFrame:
        """The table of estimates, as numbers.

        Args:
            alpha: One minus the confidence level.
            kind: The kind of the interval and of the p-value's test, as for ``conf_int``.
            targets: Parameter names, or a mapping from a label to a function of ``theta``. By default all.

        Returns:
            A row for each target: ``estimate``, ``std_error``, ``t`` and ``pvalue`` for the null of zero, and the
            interval's ``lower`` and ``upper``.

        Raises:
            InputError: As ``conf_int`` does.
        """
        return self._table(alpha, kind, targets)

    def test(
        self, theta: Any, *, targets: Any = None, alpha: float = 0.05, kind: str = "symmetric"
    ) -> GMMTest:
        """Test values of parameters, or of functions of them: one by its t statistic, several jointly by Wald's.

        The t statistic is (4.15) of Lee (2013). A fit compares it with the t distribution and Wald's with the F, or
        with their limits under a textbook ``cov_type``. A bootstrap compares each with its draws: (5.8).

        Args:
            theta: The values under the null, by parameter name or target label, or for all of them in order.
            targets: A mapping from a label to a function of ``theta``.
            alpha: The level.
            kind: As for ``conf_int``. The test rejects when that interval leaves the value out: "lower" for a
                value that is too low, and "upper" for one that is too high.

        Returns:
            The statistic, the critical value, the p-value and the decision.

        Raises:
            InputError: If a name is unknown or its parameter is fixed or has no standard error; or if several values
                are collinear, are too many for their variance, or come with a ``kind`` other than "symmetric".

        Examples:
            >>> import numpy as np
            >>> import optmi
            >>> x, u = np.random.default_rng(0).standard_normal((2, 200))
            >>> fit = optmi.GMM.from_formula("y ~ 1 + x", {"y": 1 + 2 * x + u, "x": x}).fit()
            >>> result = fit.test({"x": 2})
            >>> result.method, round(result.pvalue, 2), result.reject
            ('|t|', 0.37, False)
            >>> ratio = {"ratio": lambda theta: theta["x"] / theta["Intercept"]}
            >>> fit.test({"ratio": 1}, targets=ratio, kind="lower").reject
            True
            >>> fit.test({"Intercept": 1, "x": 2}).method
            'Wald'
        """
        alpha, kind = _level(alpha), checks.choice("kind", kind, SIDES)
        null, found = self._null(theta, targets)
        if np.isnan(errors := self._errors(found)).any():
            label = found.labels[np.isnan(errors).argmax()]
            raise InputError(
                f"{label!r} rests on one cluster or row, so it has no standard error and cannot be tested. Test the "
                "others, or use data in which more of them inform it."
            )
        law, values = self._law(found), np.array(list(null.values()))
        if len(null) == 1:
            name, statistic, reference = _t_test(law, self._ratios(found, values), kind, alpha)
        elif kind == "symmetric":
            statistic = self._wald(found, values)
            name, reference = "Wald", law.joint(statistic, alpha, self._ratios(found, values))
        else:
            raise InputError(f"A test of kind {kind!r} takes one value, not {len(null)}. Test each in turn.")
        relation = {"lower": "<=", "upper": ">="}.get(kind, "=")
        words = " and ".join(f"{label} {relation} {value:.6g}" for label, value in null.items())
        return self._result(null, law.prefix + name, alpha, statistic, reference, words, len(null))

    def j_test(self, alpha: float = 0.05) -> GMMTest:
        """Hansen's (1982) test that some ``theta`` makes all the moment conditions hold.

        The statistic is n times the least value of the efficient criterion, (4.3) of Lee (2013), so a one-step fit
        takes the second step for it. The restrictions are the moments less the free parameters. It is compared with
        Hotelling's law, a multiple of an F, or with the chi-square under a textbook ``cov_type``.

        Args:
            alpha: The level.

        Returns:
            The test. In an exactly identified model its statistic is 0, and its p-value NaN.

        Raises:
            InputError: If the moments' variance is singular, which 2SLS itself allows, or has too few degrees of
                freedom.
        """
        alpha, source = checks.level(alpha), self._lazy.model.source
        df = len(source.names) - len(source.box.free)
        if df and self._lazy.options.steps == 1:
            return self._efficient.j_test(alpha)
        theta, words = source.box.theta(self._estimate.point), "the moment conditions hold"
        if not df:
            words += ", which an exactly identified model cannot test,"
            return self._result(theta, "J", alpha, 0.0, Reference(np.nan, np.nan), words, df)
        reference, law = self._inference.j_reference(df, alpha)
        return self._result(theta, "J", alpha, self._estimate.objective, reference, words, df, law)

    @property
    def _estimate(self) -> Estimate:
        return self._lazy.estimate

    @property
    def _fit(self) -> "Studentised":
        return self

    @cached_property
    def _efficient(self) -> "Studentised":
        """The same in two steps, which a one-step fit needs for its J test."""
        return Studentised(self._lazy.efficient)

    @cached_property
    def _parameters(self) -> Targets:
        return Targets(self._estimate, None)

    @cached_property
    def _inference(self) -> Textbook:
        return (Adjusted if self.cov_type == "adjusted" else Textbook)(self._estimate, self.cov_type)

    @cached_property
    def _parameters_law(self) -> Law:
        return self._new_law(self._parameters)

    def _law(self, targets: Targets) -> Law:
        return self._parameters_law if targets is self._parameters else self._new_law(targets)

    def _new_law(self, targets: Targets) -> Law:
        return self._inference.law(targets, self._errors(targets))

    def _errors(self, targets: Targets) -> Array:
        return self._inference.errors(targets.slopes)

    def _table(self, alpha: float, kind: str, targets: Any, tests: bool = True) -> pd.DataFrame:
        alpha, kind = _level(alpha), checks.choice("kind", kind, SIDES)
        found = self._parameters if targets is None else Targets(self._estimate, targets)
        law, errors = self._law(found), self._errors(found)
        below, above = np.where(found.constant, 0.0, law.reach(kind, alpha)) * errors
        columns = {"estimate": found.estimates, "std_error": errors}
        if tests:
            columns |= {"t": self._ratios(found), "pvalue": self._pvalues(found, law, kind)}
        columns |= {"lower": found.estimates - below, "upper": found.estimates + above}
        return pd.DataFrame(columns, index=list(found.labels))

    def _ratios(self, targets: Targets, null: Array | float = 0.0) -> Array:
        with np.errstate(all="ignore"):
            return np.where(targets.constant, np.nan, (targets.estimates - null) / self._errors(targets))

    def _pvalues(self, targets: Targets, law: Law, kind: str) -> Array:
        ratios = self._ratios(targets)
        return np.where(np.isnan(ratios), np.nan, law.pvalues(kind, ratios))

    def _wald(self, targets: Targets, null: Array) -> float:
        cov = self._inference.covariance(targets.slopes)
        statistic = float(wald((targets.estimates - null)[None], cov[None])[0])
        if np.isnan(statistic):
            raise InputError(
                f"The restrictions on {checks.listing(targets.labels)} are collinear, so their variance is singular. "
                "Leave out one that the others imply, or test fewer than there are clusters."
            )
        return statistic

    def _null(self, theta: Any, targets: Any) -> tuple[Named[float], Targets]:
        """The values under the null by label, and their targets."""
        box = self._estimate.moments.box
        labels = list(box.free if targets is None else box.targets(targets))
        if isinstance(theta, pd.Series) and theta.index.dtype.kind not in "iu":
            theta = dict(theta.items())
        elif not isinstance(theta, Mapping):
            values = np.atleast_1d(np.asarray(theta, dtype=object))
            if values.shape != (len(labels),):
                raise InputError(
                    f"theta must give values by name, as in {{{labels[0]!r}: 0}}, or one for each of "
                    f"{checks.listing(labels)} in order."
                )
            theta = dict(zip(labels, values))
        known = {name: name for name in box.names} | (dict(targets) if isinstance(targets, Mapping) else {})
        null: Named[float] = Named(
            (checks.choice("parameter or target", label, known), checks.number(f"theta[{label!r}]", value))
            for label, value in vectors.by_element(theta, known).items()
        )
        found = Targets(self._estimate, {label: known[label] for label in null})
        if found.constant.any():
            raise InputError(f"{found.labels[found.constant.argmax()]!r} is fixed, so it cannot be tested.")
        return null, found

    def _one_target(self, target: Any) -> Targets:
        given = {"target": target} if callable(target) else target
        if not isinstance(given, str) and not (isinstance(given, Mapping | list | tuple) and len(given) == 1):
            raise InputError(
                f"target must be one parameter's name, or one function of theta, not {target!r}."
            )
        found = Targets(self._estimate, given)
        if found.constant[0]:
            raise InputError(f"{found.labels[0]!r} is fixed. Name a free parameter.")
        return found

    def _result(
        self,
        theta: Any,
        name: str,
        alpha: float,
        statistic: float,
        reference: Reference,
        null: str,
        df: int,
        law: str = "",
    ) -> GMMTest:
        reject = bool(statistic > reference.critical_value)
        record = self.notes, self.counts, self.solves
        return GMMTest(theta, name, alpha, statistic, reject, reference, *record, null, df, law)

    def _summary(self, table: pd.DataFrame, alpha: float, subtitle: str = "", how: str = "") -> Summary:
        setting = summaries.setting(self._lazy.model, self._estimate, self.cov_type) + how
        j_sentence = summaries.j_sentence(self._fit.j_test, self.cov_type)
        parts = [
            setting,
            summaries.for_print(table, alpha),
            j_sentence,
            summaries.first_stage(self._estimate),
        ]
        parts += [*self.notes, self.solves.sentence()]
        return Summary(summaries.title(self._estimate) + subtitle, parts)

    def _column(self, alpha: float) -> Column:
        return summaries.column(self, alpha)

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=list(self._parameters.labels), name=name, copy=True)


def _t_test(law: Law, ratios: Array, kind: str, alpha: float) -> tuple[str, float, Reference]:
    """The name, the statistic and its reference. Of two one-sided tests, the one nearer to rejecting decides."""
    side = min(SIDES[kind], key=lambda side: law.tail(side, ratios)[0])
    critical, draws = law.reach(kind, alpha)[int((side or ratios[0]) < 0), 0], law.simulated(side)
    pvalue = law.pvalues(kind, ratios)[0]
    reference = Reference(float(critical), float(pvalue), None if draws is None else draws[:, 0])
    return {0: "|t|", 1: "t", -1: "-t"}[side], float(signed(side, ratios)[0]), reference


def _level(alpha: Any) -> float:
    if checks.level(alpha) >= MISTAKEN_ALPHA:
        warn(f"alpha={alpha:g} asks for {1 - alpha:.0%} confidence. For {alpha:.0%}, use {1 - alpha:.6g}.")
    return float(alpha)
