"""The result of a t, Wald or J test."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from optmi.results import plots
from optmi.results.summary import Summary
from optmi.results.tests import Reference, TestResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class GMMTest(TestResult):
    """A t test, a Wald test or the J test. It has ``statistic``, ``critical_value``, ``pvalue`` and ``reject``.

    Attributes:
        null: The null hypothesis in words.
        df: The number of restrictions tested.
    """

    null: str = ""
    df: int = 1

    def summary(self) -> Summary:
        """The decision in words, with the numbers behind it."""
        verdict = "rejected" if self.reject else "not rejected"
        numbers = {"statistic": self.statistic, "df": self.df, "critical value": self.critical_value}
        return Summary(
            f"{self.method} test",
            [
                f"The null hypothesis that {self.null} is {verdict} at the {100 * self.alpha:.6g}% level.",
                pd.DataFrame(numbers | {"p-value": self.pvalue}, index=[self.method]),
                *self.notes,
            ],
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The statistic and the critical value, over the bootstrap's statistics or the limiting density."""
        if self._known.draws is not None or not self.df:
            return super().plot(ax)
        from scipy import stats

        law = {"t": stats.norm, "|t|": stats.halfnorm}.get(self.method.lstrip("-"), stats.chi2(self.df))
        grid = np.linspace(min(law.ppf(0.01), self.statistic), max(law.isf(1e-3), self.statistic), 300)
        ax = plots.axes(ax)
        ax.plot(grid, law.pdf(grid), label="limiting distribution")
        plots.distribution(
            {}, {"statistic": self.statistic, "critical value": self.critical_value}, self.method, ax
        )
        ax.set_ylabel("density")
        return ax


def chi_square(statistic: float, df: int, alpha: float) -> Reference:
    """The limiting distribution of a Wald or J statistic."""
    return Reference(float(special.chdtri(df, alpha)), float(special.chdtrc(df, statistic)))
