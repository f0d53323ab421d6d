"""The result of ``fit.misspecification``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optmi.inequalities.spreads import IOTA
from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.resampling.draws import quantile
from optmi.results import plots
from optmi.results.summary import Result, Summary, assignment, figure, percent
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def upper_limits(estimate: float, infima: Array, root_n: float) -> Array:
    """Each draw's upper bound for the index. Their 1 - alpha quantile is (5.3)."""
    return estimate + (IOTA - infima) / root_n


def at_zero(estimate: float, root_n: float) -> float:
    """The A* at which a draw's upper bound is zero."""
    return root_n * estimate + IOTA


@dataclass(frozen=True, repr=False, eq=False)
class Misspecification(Result):
    """How far the moment inequalities are from holding, in standard deviations.

    ``fit.misspecification`` returns it. The index is the largest violation of a moment, at the theta that makes
    that smallest: (5.2) of Andrews and Kwon (2022). It is positive if no theta satisfies every moment. Its
    bootstrap bounds, (5.3), give a test in each direction, so the data can also show that some theta does.

    Attributes:
        estimate: The index: the least, over theta, of the largest violation. Negative when some theta leaves
            every moment slack.
        theta: A value that attains it.
        alpha: The level of the bounds and tests.
        binding: The moments whose violation at ``theta`` is the largest.
        on_boundary: The parameters for which ``theta`` lies on an end of the range.
        searches_disagree: Whether only one of several starts reached the estimate.
        notes: Sentences on how the result came about, and anything to be careful of.
        counts: What was dropped or repaired, such as rows with missing values, by name.
        solves: Which solver ran how often, and each failure.
    """

    estimate: float
    theta: Named[float]
    alpha: float
    binding: tuple[str, ...]
    on_boundary: tuple[str, ...]
    searches_disagree: bool
    notes: tuple[str, ...]
    counts: Named[int]
    solves: SolveLog
    _violations: pd.Series
    _root_n: float
    _upper: Array  # exact where the bounds and the test turn on a draw
    _lower: Array
    _cautious: Array
    _every_upper: Array | Callable[[], Array]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_every_upper": self._all_upper}

    @property
    def relaxation(self) -> float:
        """The least amount by which all the moments must be relaxed for some theta to satisfy them."""
        return max(self.estimate, 0.0)

    @property
    def upper_bound(self) -> float:
        """The value that the index is at most, with confidence ``1 - alpha``: (5.3)."""
        return quantile(self._upper_limits, self.alpha)

    @property
    def lower_bound(self) -> float:
        """The value that the index is at least, with confidence ``1 - alpha``: (5.3)."""
        return -quantile(-self._lower_limits, self.alpha)

    @property
    def interval(self) -> tuple[float, float]:
        """The two-sided confidence interval, from the two bounds at ``alpha / 2``: (5.3)."""
        return -quantile(-self._lower_limits, self.alpha / 2), quantile(self._upper_limits, self.alpha / 2)

    @property
    def reject_misspecified(self) -> bool:
        """Whether the data reject the null that no theta satisfies the moments: the test (5.5)."""
        return self.upper_bound < 0

    @property
    def reject_correct(self) -> bool:
        """The reverse test: whether the data reject the null that some theta satisfies the moments."""
        return self.lower_bound > 0

    @property
    def pvalue_misspecified(self) -> float:
        """The least level at which ``reject_misspecified`` is true."""
        return float(np.mean(self._upper_limits >= 0))

    @property
    def pvalue_correct(self) -> float:
        """The least level at which ``reject_correct`` is true."""
        return float(np.mean(self._lower_limits <= 0))

    @property
    def moments(self) -> pd.DataFrame:
        """Each moment's violation at ``theta``, in standard deviations, and whether it binds."""
        return pd.DataFrame(
            {"violation": self._violations, "binding": self._violations.index.isin(self.binding)}
        )

    @property
    def draws(self) -> pd.DataFrame:
        """Each bootstrap draw's version of root n times the estimate's error, which the paper calls A*.

        The column ``upper`` is (5.14), behind the upper bound. ``lower`` is (5.15), behind the lower.
        Reading this solves the draws that the bounds did not need, which can take a while.
        """
        return pd.DataFrame({"lower": self._lower, "upper": self._all_upper}, copy=True)

    def conf_int(self) -> pd.DataFrame:
        """The two-sided interval, in the columns ``lower`` and ``upper``."""
        return pd.DataFrame([self.interval], index=["index"], columns=["lower", "upper"])

    def summary(self) -> Summary:
        """The index, its bounds, both tests, and what they mean."""
        level = percent(self.alpha)
        bounds = {
            "estimate": self.estimate,
            f"{level} lower bound": self.lower_bound,
            f"{level} upper bound": self.upper_bound,
            f"{level} interval": "[{}, {}]".format(*map(figure, self.interval)),
        }
        tests = pd.DataFrame(
            {
                "p-value": [self.pvalue_correct, self.pvalue_misspecified],
                "rejected": [
                    "yes" if each else "no" for each in (self.reject_correct, self.reject_misspecified)
                ],
            },
            index=pd.Index(["some parameters satisfy every moment", "none do (misspecified)"], name="null"),
        )
        where = f"The index is {self.estimate:.7f}" + (
            f", at {assignment(self.theta)}. " if self.theta else ". "
        )
        edge = f"On the boundary of its range: {', '.join(self.on_boundary)}. " if self.on_boundary else ""
        return Summary(
            "Misspecification index",
            [
                "The index is the largest violation of a moment, in standard deviations, at the parameters that "
                "make it smallest. Above zero, no parameters satisfy every moment.",
                pd.DataFrame(bounds, index=["index"]),
                tests,
                self._reading(),
                f"{where}{edge}These moments bind there:",
                self.moments.loc[list(self.binding), ["violation"]],
                *self.notes,
                self.solves.sentence(),
            ],
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the histograms whose quantiles are the bounds, on the scale of the index.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        level = percent(self.alpha)
        draws = {
            "Draws for the lower bound": self._lower_limits,
            "Draws for the upper bound": upper_limits(self.estimate, self._all_upper, self._root_n),
        }
        marks = {
            "Estimate": self.estimate,
            f"{level} lower bound": self.lower_bound,
            f"{level} upper bound": self.upper_bound,
        }
        return plots.distribution(draws, marks, "Misspecification index (standard deviations)", ax)

    @property
    def _all_upper(self) -> Array:
        return self._every_upper() if callable(self._every_upper) else self._every_upper

    @property
    def _upper_limits(self) -> Array:
        return upper_limits(self.estimate, self._upper, self._root_n)

    @property
    def _lower_limits(self) -> Array:
        """At every level, from the highest of the paper's critical value and the two cautious ones."""
        return self.estimate - (np.sort([self._lower, *self._cautious]).max(axis=0) + IOTA) / self._root_n

    def _reading(self) -> str:
        if self.reject_correct:
            return "The data reject the model. Intervals that assume it is correct are too short: use SPUR2."
        if self.reject_misspecified:
            return "The data show that some parameters satisfy every moment."
        return (
            "The data neither reject the model nor rule out misspecification, under which intervals that assume "
            "the model is correct can be too short. SPUR2 is valid either way."
        )
