"""Independent units, and what units that are linked have in common.

A variance is a sum of K_ij x_i x_j' over pairs of units. Each pair belongs to one of its two units, or half to each:
K = L + L', where row i of L holds unit i's pairs. A resample that counts unit i f_i times counts those pairs as often,
so it has F L + L' F in place of K. For independent units L is half the identity.
"""

from typing import NamedTuple

from optmi.gmm.unit_sums import Columns, Combination, combined, cross, gram
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows


class Covariance(NamedTuple):
    matrix: Array
    repaired: bool = False


class Independent:
    """Rows or clusters that are independent of each other. Values have the units on their last axis.

    Attributes:
        words: What a summary says of the dependence, after the kind of the standard errors.
    """

    words = ""

    def paired(self, values: Array, shares: Array) -> Array:
        """(F L + L' F) times the values, where F holds the ``shares``."""
        return shares * values

    def cross(self, left: Columns, right: Columns, shares: Array) -> Array:
        """Each draw's sum over pairs of left right'."""
        return cross(left, right, shares)

    def square(self, parts: Combination, shares: Array) -> Array:
        """Each draw's sum over pairs of a combination times itself. The inverse of a weight is one."""
        return gram(parts, shares)

    def covariance(self, parts: Combination, shares: Array, picks: Rows | None) -> Covariance:
        """The same for a standard error, which must not be negative. ``picks`` is a resample's order, if it matters."""
        return Covariance(self.square(parts, shares))

    def require_weight(self, moments: int) -> None:
        """Refuse an efficient weight for so many moments, if it cannot be estimated."""

    def independent(self, units: int) -> float:
        """How many independent units a variance from so many is worth."""
        return units


class Linked(Independent):
    """Rows that depend on some others."""

    def own(self, values: Array) -> Array:
        """L times the values: for each row, the weighted sum over the pairs that belong to it."""
        raise NotImplementedError

    def others(self, values: Array) -> Array:
        """L' times the values."""
        raise NotImplementedError

    def paired(self, values: Array, shares: Array) -> Array:
        return shares * self.own(values) + self.others(shares * values)

    def cross(self, left: Columns, right: Columns, shares: Array) -> Array:
        return left.dense() @ self.paired(right.dense(), shares[:, None]).mT

    def square(self, parts: Combination, shares: Array) -> Array:
        return self._square(combined(parts), shares)

    def _square(self, values: Array, shares: Array) -> Array:
        half = (values * shares[:, None]) @ self.own(values).mT
        return half + half.mT
