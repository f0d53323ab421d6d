"""The J test of the null that the misspecification lies in a set: appendix B."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import brentq

from optmi.results import plots
from optmi.results.summary import Result, Summary, figure, percent
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NORMAL = 1e8  # past this noncentrality, the statistic's root is normal to eight digits
_CERTAIN = 12  # standard deviations above the statistic's root, where its tail is 1 as a float


@dataclass(frozen=True, repr=False, eq=False)
class BoundTest(Result):
    """The J test of the null that ``c`` lies in a set, from ``Sensitivity.j_test``.

    See appendix B of Armstrong and Kolesár (2019).

    Attributes:
        statistic: The J statistic.
        df: The number of overidentifying restrictions.
        bound: The set's bound.
        alpha: The test's level.
        notes: Anything to be careful of, such as a noncentrality that is only an upper bound.
        solves: Which solver ran how often, and each failure.
    """

    statistic: float
    df: int
    bound: float
    alpha: float
    _unit: float  # the noncentrality for a bound of 1
    _ratio: float  # this and the next two are ``Noise.j_law``
    _scale: float
    _freedom: float
    notes: tuple[str, ...]
    solves: SolveLog

    @property
    def noncentrality(self) -> float:
        """The statistic's largest noncentrality over the set."""
        return self._at(self.bound)

    @property
    def pvalue(self) -> float:
        """The least level at which the test rejects."""
        return self._tail(self.noncentrality)

    @property
    def critical_value(self) -> float:
        """The value that the statistic must exceed."""
        if self._freedom < math.inf:
            unbounded = self.noncentrality == math.inf
            return math.inf if unbounded else float(self._hotelling(self.noncentrality).isf(self.alpha))
        if self.noncentrality > _NORMAL:
            return float((math.sqrt(self.noncentrality + self.df - 1) - special.ndtri(self.alpha)) ** 2)
        from scipy.stats import chi2, ncx2

        law = ncx2(self.df, self.noncentrality) if self.noncentrality else chi2(self.df)
        return float(law.isf(self.alpha))

    @property
    def reject(self) -> bool:
        """Whether the data show more misspecification than the set allows."""
        return self.pvalue < self.alpha

    @property
    def min_bound(self) -> float:
        """The least bound that is not rejected: the lower end of a one-sided confidence interval for the bound.

        It is infinite if no bound on these directions can explain the statistic.
        """
        if self._tail(0.0) >= self.alpha:
            return 0.0
        if self._unit == 0:
            return math.inf
        most = 10 * math.sqrt(self.statistic) + 10 * math.sqrt(self._ratio)
        root = brentq(lambda r: self._tail(r**2) - self.alpha, 0.0, most, xtol=1e-12)
        return float(root / math.sqrt(self._unit))

    def summary(self) -> Summary:
        """The decision in words, with the numbers behind it."""
        numbers = {"statistic": self.statistic, "df": self.df, "noncentrality": self.noncentrality}
        numbers |= {"critical value": self.critical_value, "p-value": self.pvalue}
        verdict, least = "rejected" if self.reject else "not rejected", self.min_bound
        decision = f"The null hypothesis that the misspecification is within a bound of {self.bound:g} is "
        decision += f"{verdict} at the {100 * self.alpha:.6g}% level."
        at_least = f"With {percent(self.alpha)} confidence, the bound is at least {figure(least)}."
        if least == math.inf:
            at_least = "No bound on these directions explains the statistic."
        parts = [decision, pd.DataFrame(numbers, index=["J"]), at_least, *self.notes, self.solves.sentence()]
        return Summary("J test under misspecification", parts)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the p-value as the bound grows.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        ax = plots.axes(ax)
        marks = {"Bound": self.bound, "Least bound not rejected": self.min_bound}
        marks = {name: value for name, value in marks.items() if value < math.inf}
        bounds = np.linspace(0, 1.5 * max(marks.values(), default=0.0) or 1.0, 200)
        ax.plot(bounds, [self._tail(self._at(bound)) for bound in bounds], label="p-value")
        ax.axhline(self.alpha, color="grey", linewidth=0.8)
        for style, (name, value) in zip(("-", "--"), marks.items()):
            ax.axvline(value, color="black", linestyle=style, linewidth=1.2, label=name)
        ax.set(xlabel="Bound", ylabel="p-value")
        plots.legend(ax)
        return ax

    def _at(self, bound: float) -> float:
        return bound * bound * self._unit if bound and self._unit else 0.0

    def _hotelling(self, noncentrality: float) -> Any:
        """A noncentral chi-square over an independent central one, scaled."""
        from scipy.stats import f, ncf

        G, left, noncentrality = self._ratio * self._scale, self._freedom, noncentrality / self._ratio
        if noncentrality > _NORMAL:  # a central chi-square with the numerator's mean and variance
            return f(noncentrality / 2, left, scale=G * (noncentrality + self.df) / left)
        scale = G * self.df / left
        return (
            ncf(self.df, left, noncentrality, scale=scale) if noncentrality else f(self.df, left, scale=scale)
        )

    def _tail(self, noncentrality: float) -> float:
        """The chance of a larger statistic."""
        if self._freedom < math.inf:
            return (
                1.0 if noncentrality == math.inf else float(self._hotelling(noncentrality).sf(self.statistic))
            )
        if noncentrality == 0:
            return float(special.chdtrc(self.df, self.statistic))
        if noncentrality > _NORMAL or math.sqrt(noncentrality) > math.sqrt(self.statistic) + _CERTAIN:
            return float(special.ndtr(math.sqrt(noncentrality + self.df - 1) - math.sqrt(self.statistic)))
        from scipy.stats import ncx2

        return float(ncx2.sf(self.statistic, self.df, noncentrality))
