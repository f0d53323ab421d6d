"""S3 of Andrews and Jia (2008), (3.3)."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.inequalities.statistics.base import Statistic, violations
from optmi.inequalities.statistics.mmm import MMM
from optmi.inputs.checks import Array


class SumMax(Statistic):
    """The ``terms`` largest squared violations of the inequalities, plus those of all the equalities."""

    name = "summax"
    stand_in = 4

    def __init__(self, terms: int = 2) -> None:
        self.terms = terms

    def value(self, t: Array, equalities: int) -> Array:
        squares, p = violations(t, equalities) ** 2, len(t) - equalities
        return np.sort(squares[:p], axis=0)[-self.terms :].sum(axis=0) + squares[p:].sum(axis=0)

    def counted(self, t: Array, equalities: int) -> Any:
        counted = super().counted(t, equalities)
        counted[np.argsort(t[: len(t) - equalities])[self.terms :]] = False
        return counted

    def rows(self, m: Any, inequalities: list[Any], equalities: list[Any]) -> list[Any]:
        """That sum is the least, over a cut, of ``terms`` times the cut plus what lies above it."""
        if len(inequalities) <= self.terms:
            return MMM().rows(m, inequalities, equalities)
        squares = [MMM().rows(m, [t], [])[0] for t in inequalities]
        m.cut = pyo.Var(bounds=(0, None), initialize=0)
        m.above = pyo.Var(range(len(squares)), bounds=(0, None), initialize=0)
        m.above_cut = pyo.Constraint(
            range(len(squares)), rule=lambda m, j: m.norm * (squares[j] - m.cut - m.above[j]) <= 0
        )
        return [self.terms * m.cut + sum(m.above.values()) + sum(t**2 for t in equalities)]
