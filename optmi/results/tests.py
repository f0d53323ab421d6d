"""The result of testing one value of theta."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from optmi.inputs.checks import Array
from optmi.inputs.named import Named
from optmi.results.summary import Picture, Result, Summary, assignment
from optmi.solvers.log import SolveLog

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Reference:
    """What a statistic is compared with: the critical value, the p-value, and the draws behind them, if any."""

    critical_value: float
    pvalue: float
    draws: Array | None = None


@dataclass(frozen=True, repr=False, eq=False)
class TestResult(Result):
    """A test of the null that ``theta`` is in the identified set, from ``fit.test``.

    The identified set holds the parameters that the population cannot tell from the true ones. For SPUR it is the
    misspecification-robust one. Where the decision is cheaper than ``critical_value`` and ``pvalue``, these are
    computed when one is first read, or when the result is printed.

    Attributes:
        theta: The value tested.
        method: The test's name.
        alpha: Its level.
        statistic: The test statistic.
        reject: Whether the statistic exceeds the critical value.
        notes: Sentences on how the result came about, and anything to be careful of.
        counts: What was dropped or repaired, such as rows with missing values, by name.
        solves: Which solver ran how often, and each failure.
    """

    __test__ = False  # not for pytest to collect

    theta: Named[float]
    method: str
    alpha: float
    statistic: float
    reject: bool
    _reference: Reference | Callable[[], Reference]  # a function, where the decision is cheaper than these
    notes: tuple[str, ...] = ()
    counts: Named[int] = field(default_factory=Named)
    solves: SolveLog = field(default_factory=SolveLog)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_reference": self._known}

    @cached_property
    def _known(self) -> Reference:
        return self._reference() if callable(self._reference) else self._reference

    @property
    def critical_value(self) -> float:
        """The value that the statistic must exceed for the test to reject."""
        return self._known.critical_value

    @property
    def pvalue(self) -> float:
        """The least level at which the test rejects. NaN for "rms", whose size correction is for one level."""
        return self._known.pvalue

    def summary(self) -> Summary:
        """The decision in words, with the numbers behind it."""
        numbers = {"statistic": self.statistic, "critical value": self.critical_value, "p-value": self.pvalue}
        return Summary(
            f"{self.method} test",
            [
                self._decision(),
                pd.DataFrame(numbers, index=[self.method]),
                *self.notes,
                self.solves.sentence(),
            ],
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the statistic and the critical value, over the simulated statistics where there are any.

        Args:
            ax: The Matplotlib axes to draw on. New ones by default.

        Returns:
            The axes.
        """
        return self._draw(ax)

    def _picture(self) -> Picture:
        marks = {"Statistic": self.statistic, "Critical value": self.critical_value}
        draws = {} if self._known.draws is None else {"Simulated": self._known.draws}
        return "distribution", {"draws": draws, "marks": marks, "label": f"{self.method} statistic"}

    def _decision(self) -> str:
        model = "the moments hold once they are relaxed" if self.method == "SPUR1" else "the model holds"
        null = f"{assignment(self.theta)} is in the identified set" if self.theta else model
        verdict = "rejected" if self.reject else "not rejected"
        return f"The null hypothesis that {null} is {verdict} at the {100 * self.alpha:.6g}% level."
