"""The modified method of moments statistic, S1 of Andrews and Jia (2008)."""

from typing import Any

import numpy as np

from optmi.inequalities.statistics.base import Statistic, violations
from optmi.inputs.checks import Array


class MMM(Statistic):
    """The sum of the squared violations."""

    name = "mmm"
    sums_squares = True

    def value(self, t: Array, equalities: int) -> Array:
        found = violations(t, equalities)
        return np.einsum("j...,j...->...", found, found)

    def rows(self, m: Any, inequalities: list[Any], equalities: list[Any]) -> list[Any]:
        """(|t| - t) / 2 is the negative part of t. Its square has a continuous derivative."""
        return [sum((abs(t) - t) ** 2 / 4 for t in inequalities) + sum(t**2 for t in equalities)]
