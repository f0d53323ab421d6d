"""A user's moment function, traced, with exact derivatives."""

import numpy as np
from scipy import sparse

from optmi.errors import warn
from optmi.gmm.sample.base import DenseSlopes, Moments, Slopes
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

    def __init__(self, function: MomentFunction, units: Units, trace: Trace) -> None:
        super().__init__(function, units, trace)
        matrices = [units.collect(matrix) for matrix in trace.coefficients]
        self._by_term = sparse.vstack(matrices, format="csr")  # (k units, terms)
        self._by_unit = sparse.hstack(matrices, format="csr").T  # (k terms, units)

    @property
    def cells(self) -> int:
        return super().cells + len(self.names) * self.basis.size

    def values(self, points: Array) -> Columns:
        found = (self._by_term @ self.basis.values(points.T)).T
        return Columns(np.ascontiguousarray(found).reshape(len(points), len(self.names), -1))

    def slopes(self, points: Array) -> Slopes:
        found = np.array([(self._by_term @ self.basis.derivatives(point)[1]).T for point in points])
        return DenseSlopes(found.reshape(*points.shape, len(self.names), -1))

    def coefficients(self, shares: Array) -> Array:
        found = np.ascontiguousarray((self._by_unit @ shares.T).T)
        return found.reshape(len(shares), len(self.names), -1)

    def entries(self) -> tuple[Rows, Rows]:
        used = (abs(self._by_unit) @ np.ones(self.units.count)).reshape(len(self.names), -1) > 0
        used[:, 0] = True
        moment, term = np.nonzero(used)
        return moment, term
