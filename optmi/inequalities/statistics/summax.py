"""S3 of Andrews and Jia (2008), with p1 = 2."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from optmi.inequalities.statistics.base import Statistic, violations
from optmi.inequalities.statistics.mmm import MMM
from optmi.inputs.checks import Array


class SumMax(Statistic):
    """The two largest squared violations of the inequalities, plus those of all the equalities."""

    name = "summax"
    stand_in = 4

    def value(self, t: Array, equalities: int) -> Array:
        squares, p = violations(t, equalities) ** 2, len(t) - equalities
        return np.sort(squares[:p], axis=0)[-2:].sum(axis=0) + squares[p:].sum(axis=0)

    def rows(self, m: Any, inequalities: list[Any], equalities: list[Any]) -> list[Any]:
        """The sum of the two largest squares is the least, over a cut, of twice the cut plus what lies above it."""
        if len(inequalities) <= 2:
            return MMM().rows(m, inequalities, equalities)
        squares = [MMM().rows(m, [t], [])[0] for t in inequalities]
        m.cut = pyo.Var(bounds=(0, None), initialize=0)
        m.above = pyo.Var(range(len(squares)), bounds=(0, None), initialize=0)
        m.above_cut = pyo.Constraint(
            range(len(squares)), rule=lambda m, j: m.norm * (squares[j] - m.cut - m.above[j]) <= 0
        )
        return [2 * m.cut + sum(m.above.values()) + sum(t**2 for t in equalities)]
