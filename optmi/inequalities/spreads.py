"""The simulated standard deviations of Andrews and Kwon (2022), and how they move with the t values."""

import numpy as np
from scipy import linalg

from optmi.formulations.aids.tangents import FACTORS
from optmi.inequalities.method import IOTA
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows

CANCELLED = (
    1e-6  # of a row's mean square: a variance that a difference of sums leaves this small has few digits
)


def spread(draws: Array) -> Array:
    """(4.16): each row's standard deviation over the draws, and at least iota."""
    return Gaps(draws, np.zeros(draws.shape[1])).sd


class Gaps:
    """Each moment's draws less one common row.

    It works from sums of products, since writing the differences out takes four times as long as reading them.

    Attributes:
        sd: Their spread.
    """

    def __init__(self, draws: Array, common: Array) -> None:
        count = len(common)
        self._draws, self._weights = draws, np.ones((count, 2))
        self._weights[:, 1] = common = common - common.sum() / count
        self._mean, cross = (draws @ self._weights).T / count
        squares = (np.vecdot(draws, draws) + common.dot(common)) / count
        variance = squares - 2 * cross - self._mean**2
        if (cancelled := variance < CANCELLED * squares).any():
            variance[cancelled] = (draws[cancelled] - common).var(axis=1)
        self.sd: Array = np.maximum(np.sqrt(variance), IOTA)

    def slopes(self, leaders: Rows, leading_rates: Array, rates: Array | None = None) -> Array:
        """(k, k): the derivative of each ``sd`` in each t.

        Args:
            leaders: (draws,), the moment that gives the common row its value in each draw.
            leading_rates: (draws,), the derivative of that value in the leader's t.
            rates: (k, draws), the derivative of each moment's draws in its own t. None to leave that part out.
        """
        (k, count), weights = self._draws.shape, self._weights
        leads = np.bincount(leaders, minlength=k) > 0
        by_leader = np.zeros((np.count_nonzero(leads), count))
        by_leader[(leads.cumsum() - 1)[leaders], np.arange(count)] = leading_rates
        slopes, (sums, cross) = np.zeros((k, k)), (by_leader @ weights).T
        slopes[:, leads] = cross + self._mean[:, None] * sums - self._draws @ by_leader.T
        if rates is not None:
            sums, cross = (rates @ weights).T
            slopes.flat[:: k + 1] += np.vecdot(self._draws, rates) - cross - self._mean * sums
        return slopes / (count * self.sd)[:, None]


def drift_params(slopes: Array, rows: Rows) -> dict[str, Array]:
    """The Params of ``add_drift`` for the matrix of low rank that is nearest to ``slopes`` in these rows."""
    exact, cause = slopes[rows], np.zeros((FACTORS, len(slopes)))
    if len(rows) > FACTORS:
        top = len(rows) - FACTORS, len(rows) - 1
        exact = linalg.eigh(exact @ exact.T, subset_by_index=top, check_finite=False)[1].T @ exact
    cause[: len(exact)] = np.linalg.svd(exact, full_matrices=False)[2]
    return {"cause": cause, "effect": slopes @ cause.T}
