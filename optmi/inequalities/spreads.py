"""The simulated standard deviations of Andrews and Kwon (2022), and how they move with theta.

Each is of draws that are a line in their own moment's t, so long as the bootstrap process is held. ``t`` is a row for
each moment: its value, and then any slopes. The standard deviations come back in the same form.
"""

from typing import NamedTuple

import numpy as np

from optmi.inputs.checks import Array

IOTA = 1e-6  # the least standard deviation, and what is added to a critical value
CANCELLED = 1e-6  # of a mean square: a variance that a difference of sums leaves this small has few digits


class Process(NamedTuple):
    """(moments, draws): each draw is ``level + rate * t``."""

    rate: Array
    level: Array

    def at(self, t: Array) -> Array:
        draws = self.rate * t[:, :1]
        draws += self.level
        return draws

    def sd(self, t: Array) -> Array:
        """sd2 of (4.21): of the draws themselves."""
        return _spread(self.at(t), self.rate, np.zeros((self.level.shape[1], t.shape[1])), t)

    def sd_above_least(self, t: Array, ceiling: float = np.inf) -> Array:
        """Of the draws less their least, if that is below ``ceiling``. It is (5.9), and with 0 sd1 of (4.19)."""
        draws = self.at(t)
        return _spread(draws, self.rate, self._least(draws, t, ceiling), t)

    def sd_of_violations(self, t: Array) -> Array:
        """sd3 of (4.22): of the violations less the largest."""
        draws = self.at(t)
        violated = draws < 0
        return _spread(draws * violated, self.rate * violated, self._least(draws, t, 0.0), t)

    def _least(self, draws: Array, t: Array, ceiling: float) -> Array:
        """A row for each draw, as in ``t``."""
        least = draws.min(axis=0)
        if t.shape[1] == 1:
            return np.minimum(least, ceiling)[:, None]
        moments = np.arange(len(t), dtype=np.min_scalar_type(len(t)))[:, None]
        worst = ((draws == least) * moments).max(axis=0)  # several times as fast as argmin along this axis
        rows = t[worst] * (self.rate[worst, np.arange(len(worst))] * (least < ceiling))[:, None]
        rows[:, 0] = np.minimum(least, ceiling)
        return rows


def spread(draws: Array) -> Array:
    """(4.16): each row's standard deviation over the draws, and at least iota."""
    return np.maximum(draws.std(axis=1), IOTA)


def _spread(draws: Array, rates: Array, common: Array, t: Array) -> Array:
    """``spread`` of the draws less a common one, from sums of products, which is far faster than the differences."""
    count = len(common)
    common = common - common.sum(axis=0) / count
    shared, mean = common[:, 0], draws @ np.full(count, 1 / count)
    cross = (draws @ common - shared @ common) / count  # each difference's covariance with the common row
    squares = np.vecdot(draws, draws) / count + (spread_of_common := shared @ shared / count)
    variance = squares - 2 * (cross[:, 0] + spread_of_common) - mean**2
    if (cancelled := variance < CANCELLED * squares).any():
        variance[cancelled] = (draws[cancelled] - shared).var(axis=1)
    sd = np.maximum(np.sqrt(variance), IOTA)[:, None]
    if t.shape[1] == 1:
        return sd
    own = np.vecdot(draws, rates) - rates @ shared - mean * (rates @ np.ones(count))
    return np.concatenate([sd, (own[:, None] / count * t[:, 1:] - cross[:, 1:]) / sd * (sd > IOTA)], axis=1)
