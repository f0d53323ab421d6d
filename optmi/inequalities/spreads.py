"""The simulated standard deviations of Andrews and Kwon (2022), and how they move with the t values."""

import numpy as np
from scipy import sparse

from optmi.formulations.aids.tangents import FACTORS
from optmi.inequalities.method import IOTA
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows

# Of a row's mean square: a variance that a difference of sums leaves this small has few digits.
CANCELLED = 1e-6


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
        self._draws, self._common = draws, (common := common - common.sum() / count)
        self._mean, cross = draws.dot(np.full(count, 1 / count)), draws.dot(common) / count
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
        (k, count), common, mean = self._draws.shape, self._common, self._mean
        by_leader = sparse.csc_array((leading_rates, leaders, np.arange(count + 1)), (k, count))
        slopes = by_leader @ common + mean[:, None] * np.bincount(leaders, leading_rates, k)
        slopes -= (by_leader @ self._draws.T).T
        if rates is not None:
            slopes.flat[:: k + 1] += (
                np.vecdot(self._draws, rates) - rates.dot(common) - mean * rates.sum(axis=1)
            )
        return slopes / (count * self.sd)[:, None]


def drift_params(slopes: Array, rows: Rows) -> dict[str, Array]:
    """The Params of ``add_drift`` for the matrix of low rank that is nearest to ``slopes`` in these rows."""
    exact, cause = slopes[rows], np.zeros((FACTORS, len(slopes)))
    leading = np.linalg.eigh(exact @ exact.T)[1][:, -FACTORS:].T @ exact
    squares = np.vecdot(leading, leading)
    real = squares > CANCELLED**2 * squares.max(initial=0.0)
    cause[: real.sum()] = leading[real] / np.sqrt(squares[real, None])
    return {"cause": cause, "effect": slopes @ cause.T}
