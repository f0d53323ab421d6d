"""Moments that do not trace, with derivatives by finite differences that stay inside the bounds."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optmi.errors import InputError, OptmiError
from optmi.gmm.columns import Columns
from optmi.gmm.moments import DenseSlopes, Expansion, Mean, Moments, Sample, Slopes
from optmi.gmm.smoothness import jump_error
from optmi.inputs.checks import Array
from optmi.moments.basis import Basis
from optmi.moments.function import MomentFunction
from optmi.moments.tape import Untraceable
from optmi.resampling.units import Units

CHANGE = 1e-4  # of the moments over one step: first and second differences are then both good to 1e-8


@dataclass(frozen=True, eq=False)
class _Stencil:
    """A function's changes over two offsets in one parameter, and the parabola through them."""

    offsets: tuple[float, float]
    changes: tuple[Array, Array]

    def parabola(self) -> tuple[Array, Array]:
        (p, q), (up, down) = self.offsets, self.changes
        return (up / p * q - down / q * p) / (q - p), 2 * (up / p - down / q) / (p - q)


class NumericalMoments(Moments):
    tolerance = 1e-7

    def __init__(self, function: MomentFunction, units: Units, origin: Array, reason: Untraceable) -> None:
        super().__init__(function.names, function.box, units, Basis(origin, (), 1 + len(origin)))
        self._function, self._reason, self.untraced = function, reason, str(reason)
        if not np.array_equal(function.rows(origin), function.rows(origin)):
            raise InputError(
                "The moment function gives different values at the same theta. Draw any random numbers once, "
                "outside it, and pass them as columns of the data."
            )
        self._steps = CHANGE * np.where(origin == 0, 1.0, np.abs(origin))
        self._steps = np.abs([stencil.offsets[0] for stencil in self._stencils(origin)[1]])

    @property
    def notice(self) -> str:
        return self._reason.notice(
            "The moment function",
            "Its derivatives are numerical, only the solver 'newton' applies, and its criterion cannot be "
            "written to a file.",
        )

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
        return DenseSlopes(np.array([[each.parabola()[0] for each in self._stencils(p)[1]] for p in points]))

    def mean(self, sample: Sample, draw: int) -> Mean:
        return _NumericalMean(self, sample.shares[draw], sample.shift)

    def recentred(self, point: Array) -> Moments:
        finite = np.isfinite(self.rows(point)).all()
        return NumericalMoments(self._function, self.units, point, self._reason) if finite else self

    def require_smooth(self, point: Array) -> None:
        """Refuse moments that jump, whose differences would pass for a Jacobian and give any standard error."""
        centre, stencils = self._stencils(point)
        size, rough = _relative_to(centre), []
        for name, stencil in zip(self.box.free, stencils):
            slope, bend = stencil.parabola()
            stubborn = max(map(size, stencil.changes)) > CHANGE * 10  # at a kink, a shorter step would do
            if stubborn and size(bend) * abs(stencil.offsets[0]) > 0.5 * size(slope):
                rough.append(name)
        if rough:
            raise jump_error(self, rough, point)

    def _stencils(self, point: Array) -> tuple[Array, list[_Stencil]]:
        centre = self.rows(point)
        size = _relative_to(centre)
        return centre, [self._stencil(point, at, centre, size) for at in range(len(point))]

    def _stencil(self, point: Array, at: int, centre: Array, size: Callable[[Array], float]) -> _Stencil:
        """Adapt the step to the parameter's own scale, which its value says nothing of."""
        step, unit = self._steps[at], np.eye(len(point))[at]
        below, above = point[at] - self.box.lower[at], self.box.upper[at] - point[at]
        for _ in range(8):
            step = min(max(step, 64 * np.spacing(abs(point[at]))), self.box.width[at] / 4)
            signs = (1, 2) if below < step else (-1, -2) if above < step else (1, -1)
            p, q = (point[at] + sign * step - point[at] for sign in signs)
            found = _Stencil(
                (p, q), (self.rows(point + p * unit) - centre, self.rows(point + q * unit) - centre)
            )
            change = float(np.max([size(each) for each in found.changes]))
            if CHANGE / 10 <= change <= CHANGE * 10:
                break
            step *= np.clip(CHANGE / max(change, 1e-300), 1e-3, 1e2) if np.isfinite(change) else 1e-2
        return found


@dataclass(frozen=True, eq=False)
class _NumericalMean:
    moments: NumericalMoments
    shares: Array
    shift: Array

    def value(self, point: Array) -> Array:
        return self.moments.rows(point) @ self.shares - self.shift

    def expansion(self, point: Array) -> Expansion:
        centre, by_unit = self.moments._stencils(point)
        stencils = [
            _Stencil(s.offsets, (s.changes[0] @ self.shares, s.changes[1] @ self.shares)) for s in by_unit
        ]
        slopes, bends = (np.array(part).T for part in zip(*(each.parabola() for each in stencils)))
        hessians = bends[:, :, None] * np.eye(len(point))
        for (i, a), (j, b) in itertools.combinations(enumerate(stencils), 2):
            for side in (0, 1):
                corner = point.copy()
                corner[[i, j]] += a.offsets[side], b.offsets[side]
                twist = (self.moments.rows(corner) - centre) @ self.shares - a.changes[side] - b.changes[side]
                hessians[:, i, j] += twist / (2 * a.offsets[side] * b.offsets[side])
            hessians[:, j, i] = hessians[:, i, j]
        return Expansion(centre @ self.shares - self.shift, slopes, hessians)


def _relative_to(centre: Array) -> Callable[[Array], float]:
    """The size of a change in the units' moments, relative to the moment that it changes most."""
    scale = np.linalg.norm(centre, axis=1)
    scale = np.where(scale > 0, scale, 1.0)
    return lambda change: float((np.linalg.norm(change, axis=1) / scale).max())
