"""A user's moment function, traced, with exact derivatives."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from optmi.errors import warn
from optmi.gmm.sample.base import Batch, DenseSlopes, Expansions, Moments, Slopes, apply
from optmi.gmm.sample.batched import TermsAt, times
from optmi.gmm.sample.numerical import NumericalMoments
from optmi.gmm.unit_sums import Columns
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.moments.function import MomentFunction
from optmi.moments.tape import Untraceable
from optmi.moments.trace import Trace, trace_moments
from optmi.resampling.units import Units

ACCURATE = 1e-12  # a trace with this relative error has lost few enough digits to be kept


def from_function(function: MomentFunction, units: Units, origin: Array) -> Moments:
    """The function's moments: traced if they can be, and otherwise numerical, with a warning."""
    # The trace is checked about a tenth of the way to each side, in no special direction.
    nudge = np.where(origin == 0, 0.01, 0.1 * np.abs(origin)) * np.cos(1.0 + np.arange(len(origin)))
    probes = [origin, function.box.clip(origin + nudge), function.box.clip(origin - 0.7 * nudge)]
    try:
        trace = trace_moments(function, origin, probes)
    except Untraceable as reason:
        found = NumericalMoments(function, units, origin, reason)
        warn(found.notes[0])
        return found
    return (AffineMoments if trace.basis.affine else TracedMoments)(function, units, trace)


class _FromTrace(Moments):
    def __init__(self, function: MomentFunction, units: Units, trace: Trace) -> None:
        super().__init__(function.names, function.box, units, trace.basis)
        self._function = function

    def recentred(self, point: Array) -> Moments:
        """Tracing multiplies out, which cancels digits far from the origin. If it does, trace again here."""
        plain = self.units.collect(self._function.rows(point, finite=False)).T
        error = np.abs(self.at(point) - plain).max(axis=1)
        if not np.isfinite(plain).all() or (error <= ACCURATE * np.abs(plain).max(axis=1)).all():
            return self
        return from_function(self._function, self.units, point)


class AffineMoments(_FromTrace):
    """Moments that are affine in theta, so that a whole batch of draws is one matrix product."""

    def __init__(self, function: MomentFunction, units: Units, trace: Trace) -> None:
        super().__init__(function, units, trace)
        self._table = np.empty((trace.basis.size, len(self.names), units.count))
        for at, matrix in enumerate(trace.coefficients):
            self._table[:, at] = units.collect(matrix.toarray()).T

    @property
    def cells(self) -> int:
        return self.units.count * (len(self.names) + len(self.box.free))

    def values(self, points: Array) -> Columns:
        return Columns(np.tensordot(self.basis.values(points.T).T, self._table, 1))

    def slopes(self, points: Array) -> Slopes:
        return DenseSlopes(self._table[None, 1:])

    def coefficients(self, shares: Array) -> Array:
        return (shares @ self._table.reshape(-1, self.units.count).T).reshape(-1, *self._table.shape[:2]).mT


class TracedMoments(_FromTrace):
    """Non-linear moments: each unit's are a sparse combination of the trace's terms."""

    in_lockstep = True

    def __init__(self, function: MomentFunction, units: Units, trace: Trace) -> None:
        super().__init__(function, units, trace)
        matrices = [units.collect(matrix) for matrix in trace.coefficients]
        self._by_term = sparse.vstack(matrices, format="csr").tocsc()  # (k units, terms)
        self._by_unit = sparse.hstack(matrices, format="csr").T  # (k terms, units)

    @property
    def cells(self) -> int:
        k, d = len(self.names), len(self.box.free)
        return (k + 2 * d) * self.basis.size + k * self.units.count + d * len(self.pairs.terms)

    @cached_property
    def pairs(self) -> "Pairs":
        return Pairs.of(self._by_term, self.units.count)

    def values(self, points: Array) -> Columns:
        found = (self._by_term @ self.basis.values(points.T)).T
        return Columns(np.ascontiguousarray(found).reshape(len(points), len(self.names), -1))

    def slopes(self, points: Array) -> Slopes:
        return _TermSlopes(self, TermsAt(self.basis, points).slopes)

    def jacobians(self, point: Array) -> Array:
        slopes = TermsAt(self.basis, point[None]).slopes[0]
        return np.array([self._by_term @ each for each in slopes]).reshape(len(point), len(self.names), -1)

    def means(self, batch: Batch, points: Array) -> Array:
        return apply(batch.coefficients, self.basis.values(points.T).T)

    def expansions(self, batch: Batch, points: Array) -> Expansions:
        terms, coefficients = TermsAt(self.basis, points), batch.coefficients

        def curvature(weights: Array) -> Array:
            return terms.hessians((weights[:, None] @ coefficients)[:, 0])

        return Expansions(apply(coefficients, terms.values), coefficients @ terms.slopes.mT, curvature)

    def coefficients(self, shares: Array) -> Array:
        found = np.ascontiguousarray((self._by_unit @ shares.T).T)
        return found.reshape(len(shares), len(self.names), -1)

    def entries(self) -> tuple[Rows, Rows]:
        used = (abs(self._by_unit) @ np.ones(self.units.count)).reshape(len(self.names), -1) > 0
        used[:, 0] = True
        moment, term = np.nonzero(used)
        return moment, term


class Pairs(NamedTuple):
    """The pairs of a unit and a term other than the constant, such that some moment of the unit has the term."""

    terms: Rows
    coefficients: sparse.csr_array  # (pairs, k)
    collector: sparse.csr_array  # (units, pairs)

    @classmethod
    def of(cls, by_term: sparse.csc_array, units: int) -> "Pairs":
        entries, size = by_term.tocoo(), by_term.shape[1]
        moving = entries.col > 0
        moment, unit = np.divmod(entries.row[moving].astype(np.intp), units)
        keys, pair = np.unique(unit * size + entries.col[moving], return_inverse=True)
        count, shape = len(keys), (len(keys), by_term.shape[0] // units)
        collector = sparse.csr_array((np.ones(count), (keys // size, np.arange(count))), (units, count))
        return cls(keys % size, sparse.csr_array((entries.data[moving], (pair, moment)), shape), collector)


@dataclass(frozen=True, eq=False)
class _TermSlopes:
    """The units' Jacobians, held as those of the terms, which are fewer by a factor of the moments."""

    moments: TracedMoments
    jacobians: Array  # (draws, d, terms)

    def total(self, weights: Array) -> Array:
        return self.moments.coefficients(weights) @ self.jacobians.mT

    def pulled(self, vectors: Array) -> Columns:
        pairs = self.moments.pairs
        by_pair = self.jacobians.take(pairs.terms, axis=2) * times(pairs.coefficients, vectors)[:, None]
        return Columns(times(pairs.collector, by_pair))
