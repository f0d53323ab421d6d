"""Eta of (4.13) in Andrews and Jia (2008) by a search over the nulls, where they are too many to list.

A null that the search misses may need a larger eta, so the test can over-reject.
"""

import itertools
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from optmi.inequalities.rms.limit import Normal
from optmi.inequalities.statistics import pivoting
from optmi.inputs.checks import Array
from optmi.resampling.draws import chunks, quantile, rank

Chosen = NDArray[np.bool_]

LOOKED_AT = 10  # tails' worth of the highest draws, from which a critical value is bounded below
SETS_AT_ONCE = 256


class Searched(Normal):
    """For the selection rule "t". A null marks the moments that bind, the equalities among them."""

    @cached_property
    def eta(self) -> float:
        """From the null where all bind, and from the best pair of (6.3.1): flip one slack at a time while eta rises."""
        equalities = np.arange(self.k) >= self.p
        pairs = (
            equalities | np.isin(range(self.k), pair) for pair in itertools.combinations(range(self.p), 2)
        )
        starts = np.ones(self.k, dtype=bool), max(pairs, key=self._needed, default=equalities)
        return max(map(self._climb, starts))

    def _climb(self, null: Chosen) -> float:
        while True:
            flipped = max((null ^ (np.arange(self.k) == j) for j in range(self.p)), key=self._needed)
            if self._needed(flipped) <= self._needed(null):
                return self._needed(null)
            null = flipped

    @cached_property
    def _known(self) -> tuple[dict[bytes, float], dict[bytes, float]]:
        """The eta that each null needs, and each selection's critical value."""
        return {}, {}

    def _needed(self, null: Chosen) -> float:
        needs = self._known[0]
        if null.tobytes() not in needs:
            needs[null.tobytes()] = max(quantile(self._excess(null), self.alpha), 0.0) if null.any() else 0.0
        return needs[null.tobytes()]

    def _excess(self, null: Chosen) -> Array:
        """Each draw's statistic less its critical value: exact from the quantile up, and bounded above below it."""
        columns = np.flatnonzero(null)
        statistic = self._statistic(self._z[columns], columns, self._form)
        kept = ((self._z <= self.kappa) | (np.arange(self.k) >= self.p)[:, None]) & null[:, None]
        _, first, which = np.unique(np.packbits(kept, axis=0), axis=1, return_index=True, return_inverse=True)
        selections, which, order = kept.T[first], which.ravel(), np.argsort(-statistic)
        floors, exact = self._floors(null, selections, statistic, order), np.zeros(len(first), dtype=bool)
        while True:
            excess = statistic - floors[which]
            doubtful = np.unique(which[(excess >= max(quantile(excess, self.alpha), 0.0)) & ~exact[which]])
            if not doubtful.size:
                return excess
            for at in doubtful:
                highest = order[: max(int((statistic >= floors[at]).sum()), self._tail)]
                floors[at], exact[at] = self._critical_value(selections[at], highest), True

    def _floors(self, null: Chosen, selections: Chosen, statistic: Array, order: NDArray[np.intp]) -> Array:
        """A draw in whose statistic no dropped moment counts keeps its value under that selection."""
        top = order[: LOOKED_AT * self._tail]
        z = self._z[np.ix_(null, top)]
        counts = z < 0
        if self.statistic.correlated:
            form = self._form[np.ix_(null, null)][None]
            counts = np.nan_to_num(pivoting.multipliers(z.T, form, self._equalities), nan=1.0).T != 0
        floors = np.empty(len(selections))
        for run in chunks(len(selections), SETS_AT_ONCE):
            kept = np.cumsum((~selections[run][:, null]).astype(float) @ counts == 0, axis=1)
            floors[run] = np.append(statistic[top], 0.0)[(kept < self._tail).sum(axis=1)]
        return floors

    def _critical_value(self, selection: Chosen, draws: NDArray[np.intp]) -> float:
        """``draws`` hold all that can reach the quantile."""
        known, columns = self._known[1], np.flatnonzero(selection)
        if columns.size and selection.tobytes() not in known:
            values = self._statistic(self._z[np.ix_(columns, draws)], columns, self._selected_form(columns))
            known[selection.tobytes()] = float(np.partition(values, -self._tail)[-self._tail])
        return known.get(selection.tobytes(), 0.0)

    @property
    def _tail(self) -> int:
        return self.draws - rank(self.draws, self.alpha)
