"""A test in the limit experiment, where t is normal with known correlations: (4.11) to (4.13) and (5.6) of
Andrews and Jia (2008).

A null is a set of binding inequalities, numbered by its bits, with the others infinitely slack. The statistic
under a null is also the draw behind the critical value that selects that set, so one table gives both. Using the
same draws for the two cancels most of the simulation error in eta.
"""

import functools
import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optmi.errors import InputError
from optmi.inequalities.rms import selection
from optmi.inequalities.statistics import pivoting
from optmi.inequalities.statistics.base import Statistic
from optmi.inequalities.statistics.program import QLRProgram
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.limits import MAX_SIMULATED_CELLS
from optmi.resampling.draws import chunks, generator, quantile, rank
from optmi.solvers.log import SolveLog

_FAR = 1e3  # a phi at which a moment no longer counts


class Normal:
    """The draws. Statistics and critical values are squared, ``max`` too. ``kappa`` = inf selects nothing."""

    def __init__(
        self,
        correlation: Array,
        equalities: int,
        statistic: Statistic,
        rule: selection.Rule,
        kappa: float,
        alpha: float,
        draws: int,
        seed: int,
    ) -> None:
        self.correlation, self.k, self.p = correlation, len(correlation), len(correlation) - equalities
        self.statistic, self.rule, self.kappa, self.alpha = statistic, rule, kappa, alpha
        self.draws, self.log = draws, SolveLog()
        values, vectors = np.linalg.eigh(correlation)
        self._z = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T @ _normals(self.k, draws, seed)
        self._equalities = equalities
        self._form = statistic.matrix(correlation)
        self._qlr = QLRProgram([f"moment {j}" for j in range(self.k)], equalities)

    def _statistic(self, t: Array, columns: Rows, form: Array) -> Array:
        if not self.statistic.correlated:
            return self.statistic.value(t, self._equalities) ** (2 / self.statistic.power)
        return self._qlr(t, form[np.ix_(columns, columns)][None], columns, self.log)

    def _selected_form(self, columns: Rows) -> Array:
        """As in (2.10), the critical value of ``aqlr`` adjusts the selected moments' matrix, not the whole one."""
        form, block = self.correlation.copy(), np.ix_(columns, columns)
        form[block] = self.statistic.matrix(form[block])
        return form


class Limit(Normal):
    """With a table of every null."""

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        if self.draws << self.p > MAX_SIMULATED_CELLS:
            raise InputError(
                f"{self.draws:,} draws for each of the {1 << self.p:,} sets of binding inequalities are past the limit "
                f"of {MAX_SIMULATED_CELLS:,} in all. Use fewer draws or inequalities, or a larger alpha."
            )
        self._sets = selection.subsets(self.p, self._equalities)

    @cached_property
    def eta(self) -> float:
        """(4.13): the least correction at which no null is rejected with probability above alpha."""
        found, allowed = 0.0, self.draws - 1 - rank(self.draws, self.alpha)
        for null in np.argsort(-self._sets.sum(axis=1), kind="stable"):
            excess = self._excess(self._nulls[null], self._z, null, found, allowed)
            found = max(found, quantile(excess, self.alpha))
        return found

    def null_rejections(self, eta: float) -> Array:
        """The probability of rejecting each null."""
        nulls = range(len(self._sets))
        return np.array([np.mean(self._excess(self._nulls[a], self._z, a, eta) > eta) for a in nulls])

    def power(self, mu: Array, eta: float) -> float:
        """(5.6). An inequality's ``mu`` may be inf."""
        present = np.flatnonzero(np.isfinite(mu))
        t, bits = self._z + mu[:, None], int((1 << present[present < self.p]).sum())
        return float(
            np.mean(self._excess(self._statistic(t[present], present, self._form), t, bits, eta) > eta)
        )

    def _excess(self, statistic: Array, t: Array, present: int, above: float, allowed: int = 0) -> Array:
        """Each draw's statistic less its critical value: exact where that exceeds ``above``, and elsewhere at most
        ``above``. If no more than ``allowed`` draws can exceed it, they are only bounded from above."""
        if self.rule == "t" or math.isinf(self.kappa):
            chosen = (self._kept if t is self._z else self._bits(t[: self.p] <= self.kappa)) & present
        elif self.rule == "mmsc":
            chosen = self._mmsc_of_nulls[present] if t is self._z else self._mmsc(t, present)
        else:
            return self._excess_by_simulation(statistic, t, present, above, allowed)
        values, exact = self._critical_values
        while (doubtful := chosen[statistic - values[chosen] > above]).size > allowed and not exact[
            doubtful
        ].all():
            commonest = int(np.bincount(doubtful[~exact[doubtful]]).argmax())
            values[commonest], exact[commonest] = quantile(self._selected_draws(commonest), self.alpha), True
        return statistic - values[chosen]

    def _excess_by_simulation(
        self, statistic: Array, t: Array, present: int, above: float, allowed: int
    ) -> Array:
        """Rules 2 to 4 give each draw its own critical value. It is simulated only where a bound does not decide."""
        columns = np.flatnonzero(self._sets[present])
        phi, slack = np.zeros((self.k, self.draws)), columns[columns < self.p]
        phi[slack] = np.minimum(selection.elementwise(self.rule, t[slack], self.kappa), _FAR)
        floor = self._floors[self._bits(phi[: self.p] == 0) & present]
        excess = statistic - floor
        doubtful = np.flatnonzero(excess > above)
        if len(doubtful) <= allowed:
            return excess
        # Adding phi only lowers a statistic, so the draws that begin below the floor cannot reach the quantile.
        form, tail = self._selected_form(columns), self.draws - rank(self.draws, self.alpha)
        unshifted = self._selected_draws(present)
        order = np.argsort(-unshifted)
        z, descending = self._z[np.ix_(columns, order)], unshifted[order]
        if self.statistic.correlated:
            top, matrix = z[:, : 6 * tail], form[np.ix_(columns, columns)]
            tangents = _tangent_floors(top, matrix, self._equalities, phi[np.ix_(columns, doubtful)], tail)
            floor[doubtful] = np.maximum(floor[doubtful], tangents)
            excess = statistic - floor
            doubtful = np.flatnonzero(excess > above)
            if len(doubtful) <= allowed:
                return excess
        needed = np.maximum(np.searchsorted(-descending, -floor[doubtful], "left"), tail)
        doubtful, needed = doubtful[np.argsort(needed)], np.sort(needed)
        for run in chunks(len(doubtful), 32):
            draws, count = doubtful[run], needed[run[-1]]
            shifted = z[:, None, :count] + phi[np.ix_(columns, draws)][:, :, None]
            values = self._statistic(shifted.reshape(len(columns), -1), columns, form).reshape(
                len(draws), count
            )
            critical = np.partition(values, count - tail, axis=1)[:, count - tail]
            excess[draws] = statistic[draws] - np.maximum(critical, floor[draws])
        return excess

    @cached_property
    def _nulls(self) -> Array:
        """(nulls, draws): the statistic under each null."""
        if self.statistic.correlated:
            return self._every_qlr()
        table = np.empty((len(self._sets), self.draws))
        for null, row in enumerate(self._sets):
            table[null] = self._statistic(self._z[row], np.flatnonzero(row), self._form)
        return table

    def _every_qlr(self) -> Array:
        """QLR is the largest quadratic form over the sets of moments whose multipliers are all at least zero. So
        one form for each set, and then a running maximum over subsets, solves every null's QP exactly."""
        table = np.zeros((len(self._sets), self.draws))
        for null, row in enumerate(self._sets):
            z = self._z[row]
            pull = np.linalg.inv(self._form[np.ix_(row, row)]) @ z
            feasible = pull[: len(z) - self._equalities].max(axis=0, initial=0.0) <= 0
            table[null] = np.einsum("jb,jb->b", pull, z) * feasible
        for j in range(self.p):
            halves = table.reshape(-1, 2, self.draws << j)
            np.maximum(halves[:, 0], halves[:, 1], out=halves[:, 1])
        return table

    @cached_property
    def _critical_values(self) -> tuple[Array, NDArray[np.bool_]]:
        """Each selection's, which starts at its floor, and whether it is known to be exact."""
        return self._floors.copy(), np.full(len(self._sets), np.array_equal(self._form, self.correlation))

    @cached_property
    def _kept(self) -> Rows:
        return self._bits(self._z[: self.p] <= self.kappa)

    @cached_property
    def _floors(self) -> Array:
        """The least critical value when a set has phi = 0. Under ``aqlr`` no selection has a larger ridge than all."""
        return np.array([quantile(row, self.alpha) for row in self._nulls])

    def _selected_draws(self, chosen: int) -> Array:
        """The draws behind a selection's critical value: exact from the quantile up, and bounded above below it."""
        if np.array_equal(self._form, self.correlation) or not self._sets[chosen].any():
            return self._nulls[chosen]
        columns = np.flatnonzero(self._sets[chosen])
        form, block = self._selected_form(columns), np.ix_(columns, columns)
        stretch = np.linalg.eigvalsh(self._form[block])[0] / np.linalg.eigvalsh(form[block])[0]
        values = self._nulls[chosen] * stretch
        high = np.flatnonzero(values >= self._floors[chosen] * (1 - 1e-9))
        values[high] = self._statistic(self._z[np.ix_(columns, high)], columns, form)
        return values

    @cached_property
    def _mmsc_of_nulls(self) -> Rows:
        """(nulls, draws): the best selection among each null's binding inequalities."""
        criteria = np.array([self._criterion(self._z, chosen) for chosen in range(len(self._sets))])
        best = np.repeat(np.arange(len(criteria), dtype=np.int16), self.draws)
        for j in range(self.p):
            values, sets = criteria.reshape(-1, 2, self.draws << j), best.reshape(-1, 2, self.draws << j)
            np.copyto(sets[:, 1], sets[:, 0], where=values[:, 0] < values[:, 1])
            np.minimum(values[:, 0], values[:, 1], out=values[:, 1])
        return best.reshape(criteria.shape).astype(np.intp)

    def _mmsc(self, t: Array, present: int) -> Rows:
        sets = np.array([chosen for chosen in range(present, -1, -1) if chosen & present == chosen])
        return sets[np.argmin([self._criterion(t, chosen) for chosen in sets], axis=0)]

    def _criterion(self, t: Array, chosen: int) -> Array:
        row = self._sets[chosen]
        return (
            self._statistic(np.where(row[:, None], -t / self.kappa, 0.0), np.arange(self.k), self._form)
            - row.sum()
        )

    def _bits(self, kept: NDArray[np.bool_]) -> Rows:
        return (1 << np.arange(self.p)) @ kept


def _tangent_floors(z: Array, matrix: Array, equalities: int, phi: Array, tail: int) -> Array:
    """For each column of ``phi``, a lower bound on the ``tail``-th largest QLR of ``z + phi``.

    The root of QLR is convex, so it lies above its tangent at each draw.
    """
    multipliers = np.nan_to_num(pivoting.multipliers(z.T, matrix[None], equalities))
    roots = np.sqrt(np.abs(np.vecdot(multipliers, z.T)))
    slopes, floors = multipliers.T / np.maximum(roots, 1e-100), np.empty(phi.shape[1])
    for run in chunks(len(floors), 256):
        tangents = np.maximum(roots - phi[:, run].T @ slopes, 0.0)
        floors[run] = np.partition(tangents, -tail, axis=1)[:, -tail] ** 2
    return floors * (1 - 1e-9)


def usual_draws(inequalities: int, rule: selection.Rule, alpha: float) -> int:
    """The paper's numbers of draws, cut where the nulls are many, and enough to put 50 in the tail."""
    if rule in ("t", "mmsc"):
        draws = min(40_000, (1 << (24 if rule == "t" else 21)) >> inequalities)
    else:
        draws = 5000 if inequalities <= 4 else 2000
    return max(draws, math.ceil(50 / alpha))


@functools.lru_cache(maxsize=64)
def largest_radius(k: int, alpha: float, draws: int, seed: int) -> float:
    """The quantile of the squared length of the normal draws. No QLR critical value, and so no eta, is above it."""
    return quantile((_normals(k, draws, seed) ** 2).sum(axis=0), alpha)


def _normals(k: int, draws: int, seed: int) -> Array:
    return generator(seed, "limit").standard_normal((k, draws))
