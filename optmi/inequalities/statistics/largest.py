"""The maximum statistic, S4 of Andrews and Kwon (2022)."""

from typing import Any

from optmi.inequalities.statistics.base import Statistic, violations
from optmi.inputs.checks import Array


class Largest(Statistic):
    """The largest violation, not squared."""

    name = "max"
    power = 1
    linear = whitened = True
    stand_in = 6

    def value(self, t: Array, equalities: int) -> Array:
        return violations(t, equalities).max(axis=0, initial=0.0)

    def rows(self, m: Any, inequalities: list[Any], equalities: list[Any]) -> list[Any]:
        return [-t for t in inequalities + equalities] + equalities
