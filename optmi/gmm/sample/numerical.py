"""Moments that do not trace, with derivatives by finite differences that stay inside the bounds."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from optmi.errors import InputError, OptmiError
from optmi.gmm.sample.base import Batch, DenseSlopes, Expansion, Expansions, Mean, Moments, Slopes
from optmi.gmm.sample.smoothness import jump_error
from optmi.gmm.unit_sums import Columns
from optmi.inputs.checks import Array
from optmi.moments.basis import Basis
from optmi.moments.function import MomentFunction
from optmi.moments.tape import Untraceable
from optmi.resampling.units import Units
from optmi.search.stencil import CHANGE, Parabola


class NumericalMoments(Moments):
    """Each parameter's step starts from the one that suited the origin."""

    tolerance, in_lockstep = 1e-7, True

    def __init__(self, function: MomentFunction, units: Units, origin: Array, reason: Untraceable) -> None:
        super().__init__(function.names, function.box, units, Basis(origin, (), 1 + len(origin)))
        self._function, self._reason, self.untraced = function, reason, str(reason)
        if not np.array_equal(function.rows(origin), function.rows(origin)):
            raise InputError(
                "The moment function gives different values at the same theta. Draw any random numbers once, "
                "outside it, and pass them as columns of the data."
            )
        self._steps = CHANGE * np.where(origin == 0, 1.0, np.abs(origin))
        self._steps = np.abs([each.offsets[0] for each in self._parabolas(origin)[1]])
        consequence = (
            "Its derivatives are numerical, only the solver 'newton' applies, and its criterion cannot be "
            "written to a file."
        )
        self.notes.append(reason.notice("The moment function", consequence))

    def rows(self, point: Array) -> Array:
        """The units' moments: (k, units). Where the function raises, theta is outside its domain: they are NaN."""
        try:
            return np.array(self.units.collect(self._function.rows(point, finite=False)).T)
        except (OptmiError, MemoryError):
            raise
        except Exception as error:  # a search tries values that the user never would
            self.raised = f"{type(error).__name__}: {error}"
            return np.full((len(self.names), self.units.count), np.nan)

    def values(self, points: Array) -> Columns:
        return Columns(np.array([self.rows(point) for point in points]))

    def slopes(self, points: Array) -> Slopes:
        return DenseSlopes(np.array([[each.slope for each in self._parabolas(p)[1]] for p in points]))

    def mean(self, batch: Batch, draw: int) -> Mean:
        return _NumericalMean(self, batch.shares[draw], batch.shift)

    def expansions(self, batch: Batch, points: Array) -> Expansions:
        """Draws that are at one point, as all are at their start, share the calls of the function."""
        together = (points == points[0]).all()
        pairs = [(points[0], batch.shares)] if together else zip(points, batch.shares[:, None])
        parts = zip(*(self.expanded(point, shares, batch.shift) for point, shares in pairs))
        means, jacobians, hessians = map(np.concatenate, parts)
        return Expansions(means, jacobians, partial(np.einsum, "bjlm,bj->blm", hessians))

    def expanded(self, point: Array, shares: Array, shift: Array) -> tuple[Array, Array, Array]:
        """The mean moments at one point, their Jacobian and their Hessians, for each row of ``shares``."""
        centre, by_unit = self._parabolas(point)
        parabolas = [Parabola(each.offsets, [shares @ unit.T for unit in each.changes]) for each in by_unit]
        slopes = np.stack([each.slope for each in parabolas], axis=2)
        hessians = np.stack([each.bend for each in parabolas], axis=2)[..., None] * np.eye(len(point))
        for (i, a), (j, b) in itertools.combinations(enumerate(parabolas), 2):
            for side in (0, 1):
                corner = point.copy()
                corner[i], corner[j] = point[i] + a.offsets[side], point[j] + b.offsets[side]
                twist = shares @ (self.rows(corner) - centre).T - a.changes[side] - b.changes[side]
                hessians[..., i, j] += twist / (2 * a.offsets[side] * b.offsets[side])
            hessians[..., j, i] = hessians[..., i, j]
        return shares @ centre.T - shift, slopes, hessians

    def recentred(self, point: Array) -> Moments:
        finite = np.isfinite(self.rows(point)).all()
        return NumericalMoments(self._function, self.units, point, self._reason) if finite else self

    def require_smooth(self, point: Array) -> None:
        """Refuse moments that jump, whose differences would pass for a Jacobian and give any standard error."""
        centre, parabolas = self._parabolas(point)
        size = _relative_to(centre)
        if rough := [name for name, each in zip(self.box.free, parabolas) if each.jumps(size)]:
            raise jump_error(self, rough, point)

    def _parabolas(self, point: Array) -> tuple[Array, list[Parabola]]:
        """The units' moments at a point, and their parabola in each parameter."""
        centre = self.rows(point)
        size = _relative_to(centre)
        return centre, [
            Parabola.fit(lambda near: self.rows(near) - centre, self.box, point, at, step, size)
            for at, step in enumerate(self._steps)
        ]


@dataclass(frozen=True, eq=False)
class _NumericalMean:
    moments: NumericalMoments
    shares: Array
    shift: Array

    def value(self, point: Array) -> Array:
        return self.moments.rows(point) @ self.shares - self.shift

    def expansion(self, point: Array) -> Expansion:
        return Expansion(*(part[0] for part in self.moments.expanded(point, self.shares[None], self.shift)))


def _relative_to(centre: Array) -> Callable[[Array], float]:
    """The size of a change in the units' moments, relative to the moment that it changes most."""
    scale = np.vecdot(centre, centre)
    scale = np.where(scale > 0, scale, 1.0)
    return lambda change: float((np.vecdot(change, change) / scale).max()) ** 0.5
