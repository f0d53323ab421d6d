"""The result of a t, Wald or J test."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from optmi.results import plots
from optmi.results.summary import Summary
from optmi.results.tests import TestResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class GMMTest(TestResult):
    """A t test or a Wald test from ``test``, or the J test from ``j_test``, of a GMM fit or of its bootstrap.

    Attributes:
        theta: The values under the null, by name. For the J test, the estimate.
        method: The statistic's name: "t", "-t", "|t|", "Wald" or "J", after "Bootstrap" if it is compared with draws.
        alpha: The level.
        statistic: The statistic. The test rejects when it is large.
        reject: Whether it exceeds ``critical_value``.
        null: The null hypothesis in words.
        df: The number of restrictions tested.
        notes: Sentences on how the result came about, and anything to be careful of.
        counts: What was dropped or repaired, such as rows with missing values, by name.
        solves: Which solver ran how often, and each failure.

    Examples:
        >>> import numpy as np
        >>> import optmi
        >>> z1, z2, u, v = np.random.default_rng(0).standard_normal((4, 300))
        >>> e = z1 + z2 + u + v
        >>> data = {"y": 2 * e + z2 + u, "e": e, "z1": z1, "z2": z2}  # z2 is not a valid instrument
        >>> result = optmi.GMM.from_formula("y ~ 1 + [e ~ z1 + z2]", data).fit().j_test()
        >>> round(result.statistic, 1), result.df, round(result.critical_value, 2), result.reject
        (92.2, 1, 3.91, True)
    """

    null: str = ""
    df: int = 1
    _law: str = ""  # the J statistic's, in words

    def summary(self) -> Summary:
        """The decision in words, with the numbers behind it."""
        verdict = "rejected" if self.reject else "not rejected"
        numbers = {"statistic": self.statistic, "df": self.df, "critical value": self.critical_value}
        decision = f"The null hypothesis that {self.null} is {verdict} at the {100 * self.alpha:.6g}% level."
        table = pd.DataFrame(numbers | {"p-value": self.pvalue}, index=[self.method])
        return Summary(f"{self.method} test", [decision, table, *self.notes])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the statistic and the critical value, over the bootstrap's statistics or the limiting density.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        if self._known.draws is not None or not self.df:
            return super().plot(ax)
        from scipy import stats

        law = {"t": stats.norm, "|t|": stats.halfnorm}.get(self.method.lstrip("-"), stats.chi2(self.df))
        grid = np.linspace(min(law.ppf(0.01), self.statistic), max(law.isf(1e-3), self.statistic), 300)
        ax = plots.axes(ax)
        ax.plot(grid, law.pdf(grid), label="Limiting distribution")
        super().plot(ax)
        ax.set_ylabel("Density")
        return ax
