"""What a statistic offers to a test and to the ``projection`` formulation."""

from typing import Any

import numpy as np

from optmi.inputs.checks import Array


class Statistic:
    """A measure of how far some t values are from holding.

    Attributes:
        name: The user's word for it.
        power: 2 if it grows as the square of t, and 1 if as t itself.
        linear: Whether its Pyomo rows are linear in t.
        correlated: Whether it reads the moments' correlations, as QLR does.
        ridge: The most that ``matrix`` adds to their diagonal.
        whitened: Whether its square never exceeds the squared length of the t values made independent.
        sums_squares: Whether it is at least the sum of all the squared violations, and not of the largest alone.
        stand_in: A search softens selection in (sum of weight * violation ** stand_in) ** (power / stand_in).
            It is even, and the higher it is, the more the largest violations count.
        weights: What each t is multiplied by, as a column.
    """

    name: str
    power = 2
    linear = False
    correlated = False
    ridge = 0.0
    whitened = False
    sums_squares = False
    stand_in = 2
    weights: Array | float = 1.0

    def value(self, t: Array, equalities: int) -> Array:
        """The statistic of uncorrelated t values.

        ``t`` has the shape (k,) or (k, draws), and its last ``equalities`` rows are equalities. An inequality at
        +inf has been left out by moment selection.
        """
        raise NotImplementedError

    def counted(self, t: Array, equalities: int) -> Any:
        """For a sum of squares: which of the t values are in it."""
        return violations(t, equalities) > 0

    def rows(self, m: Any, inequalities: list[Any], equalities: list[Any]) -> list[Any]:
        """Pyomo expressions in these t values, whose largest is the statistic. It may add components to ``m``."""
        raise NotImplementedError

    def matrix(self, correlations: Array) -> Array:
        """What stands for a correlation matrix, or for each of a stack of them."""
        return correlations

    @property
    def needs_full_rank(self) -> bool:
        return self.correlated and not self.ridge


def negative_part(t: Array) -> Array:
    """min(t, 0). NumPy is twice as fast with a row of zeros as with a single one."""
    return np.minimum(t, np.zeros(t.shape[-1]))


def violations(t: Array, equalities: int) -> Array:
    """How far each moment is from holding."""
    found = negative_part(t)
    np.abs(found, out=found)
    if equalities:
        found[-equalities:] = np.abs(t[-equalities:])
    return found
