"""Each moment times the indicator of each cube, as a ``Sample``. No array has a column for each of those."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from optmi.inequalities.conditional.cubes import Cubes
from optmi.inequalities.sample.base import Sample
from optmi.inequalities.sample.events import UNSEEN
from optmi.inequalities.sample.separable import factorise
from optmi.inequalities.sample.snapshot import Snapshot
from optmi.inequalities.sample.weights import Draws, Weights
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_COVARIANCE_CELLS
from optmi.moments.function import MomentFunction
from optmi.moments.trace import Trace

EPSILON = 0.05  # the share of a moment's whole variance that is added to its variance in each cube
LEAST_UNITS = (
    7  # in a small sample that share is this many units' worth, or skewed data are rejected too often
)


def missing_in_cubes(count: Array) -> Array:
    """How many events are added in every cube: what the share of a moment's whole variance leaves short of four."""
    return np.maximum(UNSEEN - EPSILON * count, 0.0)


class Sums:
    """The means of some columns in each cube, and of their products, in the sample and in each draw.

    The last cube is the whole sample. Any combination of the columns then needs no pass over the rows.
    """

    def __init__(self, members: sparse.csr_array, weights: Weights, columns: Array) -> None:
        self.columns, self._members, self._weights = columns, members, weights
        self._pairs = np.triu_indices(columns.shape[1])
        self._means, self._products = (
            np.array([each @ weights.sample for each in part]) for part in self._terms()
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_resampled"}

    def sample(self, combination: Array) -> tuple[Array, Array]:
        """The combination's mean and variance in each cube."""
        mean = combination @ self._means
        return mean, np.maximum(self._squared(combination) @ self._products - mean * mean, 0.0)

    def draws(self, combination: Array, draws: Draws) -> tuple[Array, Array]:
        """The same in each draw, (cubes, draws), with the sample's mean taken off the mean."""
        shifts, products = self._resampled
        shift = np.tensordot(combination, shifts[..., draws], 1)
        if products is None:
            return shift, np.broadcast_to(self.sample(combination)[1][:, None], shift.shape)
        mean = shift + (combination @ self._means)[:, None]
        squares = np.tensordot(self._squared(combination), products[..., draws], 1)
        return shift, np.maximum(squares - mean * mean, 0.0)

    @cached_property
    def _resampled(self) -> tuple[Array, Array | None]:
        """Normal draws keep the sample's variances."""
        weights, (firsts, seconds) = self._weights, self._terms()
        terms = [*firsts, *([] if weights.units.normal else seconds)]
        sums = weights.sums(sparse.vstack([*terms, np.ones((1, weights.units.count))], format="csr").T)
        sums, totals = sums[:-1].reshape(len(terms), -1, sums.shape[1]), sums[-1]
        shifts = sums[: len(firsts)] - self._means[:, :, None] * totals
        return shifts, None if weights.units.normal else sums[len(firsts) :]

    def _terms(self) -> tuple[list[Any], list[Any]]:
        """(cubes, units) matrices: one for each column, and one for each product of two."""
        members, averaging = self._members, self._weights.units.averaging
        firsts = [
            sparse.csr_array((column[members.indices], members.indices, members.indptr), members.shape)
            for column in self.columns.T
        ]
        if averaging is not None:
            firsts = [each @ averaging.T for each in firsts]
        return firsts, [firsts[a] * firsts[b] for a, b in zip(*self._pairs)]

    def _squared(self, combination: Array) -> Array:
        one, other = self._pairs
        return combination[one] * combination[other] * np.where(one == other, 1, 2)


class ConditionalSample(Sample):
    """The columns run through the cubes for each of the user's moments in turn."""

    def __init__(self, function: MomentFunction, weights: Weights, cubes: Cubes, trace: Trace | str) -> None:
        super().__init__(function, weights, "they are conditional")
        self.weights, noise = Weights(self.units, weights.noise[:0]), weights.noise[:, : self.declared]
        # Each moment's missed events: their standard deviation, which every cube gets whole, and their part in each
        # draw, which a cube gets by its share of the rows.
        self.unseen = (
            np.linalg.norm(noise, axis=0),
            (weights.missed @ noise).T / self.units.resampler.size**0.5,
        )
        self.cubes, count = cubes, len(cubes.weights)
        self.names = tuple(f"{name} | cube {at}" for name in self.names for at in range(count))
        self.declared, self.equalities = count * self.declared, count * self.equalities
        self.inequalities = self.declared - self.equalities
        self._members = sparse.vstack([cubes.members, np.ones((1, function.n))], format="csr")
        self._reach = (
            np.sqrt(np.diff(cubes.members.indptr) / function.n)[:, None] if self.rare else np.zeros((1, 1))
        )
        self._shared = self._sums_for_every_theta(trace) if isinstance(trace, Trace) else None
        self.smooth = isinstance(trace, Trace) and trace.basis.smooth

    def _from_rows(self, point: Array) -> Snapshot:
        rows = self.function.rows(point)
        sd, draws = self.unseen
        sizes = np.maximum(np.abs(rows).max(axis=0), sd + np.finfo(float).tiny)  # so that no square overflows
        columns = (rows / sizes).T
        if self._shared:
            parts = [
                (sums, column @ sums.columns / len(column)) for sums, column in zip(self._shared, columns)
            ]
        else:
            parts = [(Sums(self._members, self.weights, column[:, None]), np.ones(1)) for column in columns]
        return CubeSnapshot(self, point, parts, sd / sizes, (draws / sizes[:, None])[:, None] * self._reach)

    def _sums_for_every_theta(self, trace: Trace) -> list[Sums] | None:
        """At every theta, a moment that is a short sum of terms g(W) f(theta) combines the same orthonormal columns."""
        n, columns, cells = self.function.n, [], 0
        for coefficients in trace.coefficients:
            factors = factorise(coefficients, np.full(n, 1 / n), np.zeros(0))
            if factors is None:
                return None
            columns.append(np.column_stack([np.ones(n), factors[1]]))
            cells += columns[-1].shape[1] ** 2 * self._members.shape[0] * self.units.draws
        if cells > MAX_COVARIANCE_CELLS:
            return None
        return [Sums(self._members, self.weights, each) for each in columns]


class CubeSnapshot(Snapshot):
    """Every standard deviation has the variance added.

    Attributes:
        whole: Each column's moment's standard deviation with no cube, over the column's own.
    """

    def __init__(
        self, sample: Sample, point: Array, parts: Sequence[tuple[Sums, Array]], unseen: Array, draws: Array
    ) -> None:
        self._parts, self._inequalities = parts, sample.inequalities
        self._epsilon = max(EPSILON, LEAST_UNITS / sample.units.count)
        self._unseen, self._unseen_draws = unseen[:, None] ** 2, draws
        means, variances = map(np.array, zip(*(sums.sample(combination) for sums, combination in parts)))
        sd = np.sqrt(self._columns(variances[:, :-1] + self._epsilon * variances[:, -1:] + self._unseen))
        super().__init__(point, sample.weights, self._columns(means[:, :-1], -1), sd, sd == 0)
        self.whole = self._columns(np.broadcast_to(variances[:, -1:], means[:, :-1].shape)) ** 0.5 / self.sd

    def _sums(self, draws: Draws) -> tuple[Array, Array]:
        parts = (sums.draws(combination, draws) for sums, combination in self._parts)
        shifts, variances = map(np.array, zip(*parts))
        variances = self._columns(
            variances[:, :-1] + self._epsilon * variances[:, -1:] + self._unseen[..., None]
        )
        shifts = self._columns(shifts[:, :-1] + self._unseen_draws[..., draws], -1)
        return shifts / self.sd[:, None], variances / self.sd[:, None] ** 2

    def _columns(self, values: Array, sign: int = 1) -> Array:
        """From (moments, cubes, ...) to the sample's columns, which end with the equalities times ``sign``."""
        flat = values.reshape(-1, *values.shape[2:])
        equalities = flat[self._inequalities :]
        return np.concatenate([flat, sign * equalities]) if equalities.size else flat
