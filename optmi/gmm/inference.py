"""Intervals and tests for the parameters and functions of them, from normal or bootstrap critical values."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from optmi.errors import InputError, warn
from optmi.gmm.estimate import Estimate
from optmi.gmm.targets import Targets
from optmi.gmm.tests import GMMTest, chi_square
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.results.summary import Result
from optmi.results.tests import Reference
from optmi.solvers.log import SolveLog

KINDS = ("symmetric", "equal-tailed", "lower", "upper")


class Law:
    """The distribution of the targets' t statistics: here the normal. A ``side`` is 1 for t, -1 for -t, 0 for |t|."""

    prefix = ""

    def __init__(self, count: int) -> None:
        self._count = count

    def critical(self, side: int, alpha: float) -> Array:
        """For each target, the value that this side's statistic exceeds with probability alpha."""
        return np.full(self._count, -special.ndtri(alpha if side else alpha / 2))

    def tail(self, side: int, statistics: Array) -> Array:
        return special.ndtr(-statistics) * (1 if side else 2)

    def simulated(self, side: int) -> Array | None:
        return None

    def joint(self, statistic: float, alpha: float) -> Reference:
        return chi_square(statistic, self._count, alpha)


class Inference(Result):
    """What a fit and its bootstrap share. They differ in the variance and in the law of the t statistic."""

    @property
    def _estimate(self) -> Estimate:
        raise NotImplementedError

    @property
    def _cov(self) -> Array:
        """The covariance that studentises, in the coordinates of the estimate's metric."""
        raise NotImplementedError

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on how the result came about, and anything to be careful of."""
        raise NotImplementedError

    @property
    def counts(self) -> Named[int]:
        """What was dropped or repaired, by name."""
        raise NotImplementedError

    @property
    def solves(self) -> SolveLog:
        """Which solver ran how often, and each failure."""
        raise NotImplementedError

    def _law(self, targets: Targets) -> Law:
        return Law(len(targets.labels))

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A result is read-only. Make a new one to change {name!r}.")
        super().__setattr__(name, value)

    @property
    def params(self) -> pd.Series:
        """The estimates by name."""
        return self._series(self._parameters.estimates, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors by name. A fixed parameter's is 0."""
        return self._series(self._errors(self._parameters), "std_error")

    @property
    def tstats(self) -> pd.Series:
        """The t statistics for the null of zero."""
        return self._series(self._ratios(self._parameters, 0.0), "t")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values for the null of zero."""
        return self._series(
            self._pvalues(self._parameters, self._law(self._parameters), "symmetric"), "pvalue"
        )

    def conf_int(self, alpha: float = 0.05, kind: str = "symmetric", *, targets: Any = None) -> pd.DataFrame:
        """Confidence intervals, with the columns ``lower`` and ``upper``.

        Args:
            alpha: One minus the confidence level.
            kind: "symmetric" or "equal-tailed"; or "lower" for a lower bound alone and "upper" for an upper one.
            targets: Parameter names, or a mapping from a label to a function of ``theta``. By default all.
        """
        return self.summary_frame(alpha, kind, targets=targets)[["lower", "upper"]]

    def summary_frame(
        self, alpha: float = 0.05, kind: str = "symmetric", *, targets: Any = None
    ) -> pd.DataFrame:
        """``estimate``, ``std_error``, ``t`` and ``pvalue`` for the null of zero, ``lower`` and ``upper``.

        The arguments are those of ``conf_int``, and the p-value is that of the test of the same ``kind``.
        """
        alpha, kind = _level(alpha), checks.choice("kind", kind, KINDS)
        found = self._targets(targets)
        law, errors = self._law(found), self._errors(found)
        if kind == "symmetric":
            below = above = law.critical(0, alpha)
        else:
            share = alpha / 2 if kind == "equal-tailed" else alpha
            below = np.full(len(errors), np.inf) if kind == "upper" else law.critical(1, share)
            above = np.full(len(errors), np.inf) if kind == "lower" else law.critical(-1, share)
        columns = {
            "estimate": found.estimates,
            "std_error": errors,
            "t": self._ratios(found, 0.0),
            "pvalue": self._pvalues(found, law, kind),
            "lower": found.estimates - np.where(found.constant, 0.0, below) * errors,
            "upper": found.estimates + np.where(found.constant, 0.0, above) * errors,
        }
        return pd.DataFrame(columns, index=list(found.labels))

    def test(
        self, theta: Any, *, targets: Any = None, alpha: float = 0.05, kind: str = "symmetric"
    ) -> GMMTest:
        """Test values of parameters, or of functions of them: one by its t statistic, several jointly by Wald's.

        Args:
            theta: The values under the null, by parameter name or target label, or for all of them in order.
            targets: A mapping from a label to a function of ``theta``.
            alpha: The level.
            kind: As for ``conf_int``. The test rejects when that interval leaves the value out: "lower" for a
                value that is too low, and "upper" for one that is too high.
        """
        alpha, kind = _level(alpha), checks.choice("kind", kind, KINDS)
        null, found = self._null(theta, targets)
        law, values = self._law(found), np.array(list(null.values()))
        relation = {"lower": "<=", "upper": ">="}.get(kind, "=")
        words = " and ".join(f"{label} {relation} {value:.6g}" for label, value in null.items())
        if len(null) > 1:
            if kind != "symmetric":
                raise InputError(
                    f"A test of kind {kind!r} takes one value, not {len(null)}. Test each in turn."
                )
            slopes = found.gradients @ self._estimate.metric.axes
            statistic = float(
                wald((found.estimates - values)[None], (slopes @ self._cov @ slopes.T)[None])[0]
            )
            if np.isnan(statistic):
                raise InputError(
                    f"The restrictions on {checks.listing(null)} are collinear, so their variance is singular. "
                    "Leave out one that the others imply, or test fewer than there are clusters."
                )
            name, reference = "Wald", law.joint(statistic, alpha)
        else:
            ratios = self._ratios(found, values)
            side, tails = {"symmetric": 0, "lower": 1, "upper": -1}.get(kind), 1
            if side is None:  # two one-sided tests, of which the one nearer to rejecting decides
                side, tails = (1 if law.tail(1, ratios)[0] <= law.tail(-1, -ratios)[0] else -1), 2
            signed = side * ratios if side else np.abs(ratios)
            name, statistic, draws = ("|t|", "t", "-t")[side], float(signed[0]), law.simulated(side)
            pvalue = min(tails * float(law.tail(side, signed)[0]), 1.0)
            critical = float(law.critical(side, alpha / tails)[0])
            reference = Reference(critical, pvalue, None if draws is None else draws[:, 0])
        return self._result(null, law.prefix + name, alpha, statistic, reference, words, len(null))

    def _j_result(self, prefix: str, alpha: float, statistic: float, reference: Reference | None) -> GMMTest:
        """The J test. Without a ``reference``, the model is exactly identified."""
        moments = self._estimate.moments
        df, words = len(moments.names) - len(moments.box.free), "the moment conditions hold"
        if reference is None:
            reference, words = (
                Reference(np.nan, np.nan),
                f"{words}, which an exactly identified model cannot test,",
            )
        return self._result(
            moments.box.theta(self._estimate.point), prefix + "J", alpha, statistic, reference, words, df
        )

    def _result(
        self,
        theta: Named[float],
        name: str,
        alpha: float,
        statistic: float,
        reference: Reference,
        null: str,
        df: int,
    ) -> GMMTest:
        reject = bool(statistic > reference.critical_value)
        return GMMTest(
            theta, name, alpha, statistic, reject, reference, self.notes, self.counts, self.solves, null, df
        )

    def _null(self, theta: Any, targets: Any) -> tuple[Named[float], Targets]:
        box = self._estimate.moments.box
        known: dict[str, Any] = dict(zip(box.names, box.names))
        labels = list(box.free if targets is None else box.targets(targets))
        known |= targets if isinstance(targets, Mapping) else {}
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
        null: Named[float] = Named(
            (checks.choice("parameter or target", label, known), checks.number(f"theta[{label!r}]", value))
            for label, value in theta.items()
        )
        found = Targets(self._estimate, {label: known[label] for label in null})
        if found.constant.any():
            raise InputError(
                f"{found.labels[int(found.constant.argmax())]!r} is fixed, so it cannot be tested."
            )
        return null, found

    @cached_property
    def _parameters(self) -> Targets:
        return Targets(self._estimate, None)

    def _targets(self, targets: Any) -> Targets:
        return self._parameters if targets is None else Targets(self._estimate, targets)

    def _errors(self, targets: Targets) -> Array:
        slopes = targets.gradients @ self._estimate.metric.axes
        return np.sqrt(np.maximum(((slopes @ self._cov) * slopes).sum(axis=1), 0.0))

    def _ratios(self, targets: Targets, null: Array | float) -> Array:
        with np.errstate(all="ignore"):
            return np.where(targets.constant, np.nan, (targets.estimates - null) / self._errors(targets))

    def _pvalues(self, targets: Targets, law: Law, kind: str) -> Array:
        ratios = self._ratios(targets, 0.0)
        up, down = law.tail(1, ratios), law.tail(-1, -ratios)
        both = (
            law.tail(0, np.abs(ratios)) if kind == "symmetric" else np.minimum(2 * np.minimum(up, down), 1.0)
        )
        return np.where(targets.constant, np.nan, {"lower": up, "upper": down}.get(kind, both))

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=list(self._parameters.labels), name=name, copy=True)


def wald(differences: Array, covariances: Array) -> Array:
    """The quadratic form of each draw's differences in its inverse covariance, or NaN where that is singular."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.einsum("bjj->bj", covariances))
        correlations = covariances / scale[:, :, None] / scale[:, None, :]
        usable = np.isfinite(correlations).all(axis=(1, 2))
        values, vectors = np.linalg.eigh(np.where(usable[:, None, None], correlations, 0.0))
        found = (((differences / scale)[:, None, :] @ vectors)[:, 0] ** 2 / values).sum(axis=1)
    return np.where(values[:, 0] > 1e-13, found, np.nan)


def _level(alpha: Any) -> float:
    if checks.level(alpha) >= 0.8:  # linearmodels takes the confidence level here, and that interval is tiny
        warn(f"alpha={alpha:g} asks for {1 - alpha:.0%} confidence. For {alpha:.0%}, use {1 - alpha:.6g}.")
    return float(alpha)
