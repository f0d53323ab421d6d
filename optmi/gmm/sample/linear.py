"""The moments z (y - x' theta) of a formula, held as data matrices so that nothing grows with rows x k x d."""

import copy

import numpy as np
from scipy import linalg

from optmi.errors import InputError
from optmi.gmm.formula.design import Design
from optmi.gmm.geometry import COLLINEAR, INVOLVED, Mask, culprits, normaliser, triangle
from optmi.gmm.sample.base import Moments, Slopes, require_units
from optmi.gmm.unit_sums import Columns, cross
from optmi.inputs.checks import Array, listing
from optmi.inputs.parameters import Box
from optmi.moments.basis import Basis
from optmi.resampling.units import Units

UNCORRELATED = 1e-9  # a canonical correlation of instruments and regressors that is rounding error


class LinearMoments(Moments):
    """The instruments are held orthonormal, so the weight of 2SLS is the identity in the sample."""

    collinear = COLLINEAR
    exact_fit = 1e-14  # a residual this small beside the numbers that it is computed from is rounding error
    needs_intercept = True
    other_remedy = ", or use steps=1 for 2SLS"

    def __init__(self, design: Design, box: Box, units: Units, event: float | None = None) -> None:
        self.event = event_size(design.outcome) if event is None else event
        free = [design.parameters.index(name) for name in box.free]
        fixed = np.array([0.0 if name in box.free else box.ranges[name][0] for name in design.parameters])
        y, x = design.outcome - fixed @ design.regressors, design.regressors[free]
        # The roots of the rows' shares in a mean.
        self.root_weights = root = np.sqrt((1.0 if units.weights is None else units.weights) / units.rows)
        _require_enough(design, len(free), units)
        regressors = triangle((x * root).T)
        instruments = triangle((design.instruments * root).T)
        _require_independent("regressors", regressors, box.free, self.collinear)
        _require_independent("instruments", instruments, design.moments, self.collinear)
        self._z = linalg.blas.dtrsm(1.0, instruments, design.instruments.T, side=1).T
        self._weighted = self._z if units.weights is None else self._z * units.weights
        estimate = _two_stage(self._weighted @ x.T, self._weighted @ y, regressors, units.rows, box.free)
        origin = box.clip(estimate)
        super().__init__(design.moments, box, units, Basis(origin, (), 1 + len(free)))
        self.rank_one = units.codes is None
        self.terms, self.notes = design.terms, list(design.notes)
        self.to_user = instruments.T
        self.from_user = linalg.solve_triangular(instruments, np.eye(len(instruments)), trans="T")
        self._columns = np.vstack([y - origin @ x, x])  # the residual is (1, theta - origin) times these
        self._columns[1:] *= -1
        spans_a_constant = np.linalg.norm(self._weighted.mean(axis=1)) > 1 - 1e-6
        if self.needs_intercept and not spans_a_constant:
            self.notes.append(
                "The model has no intercept. As in linearmodels, write '1 +' in the formula for one."
            )
        size = np.linalg.norm(np.abs(y) + np.abs(origin) @ np.abs(x))
        if np.linalg.norm(self._columns[0]) <= self.exact_fit * size:
            raise InputError(
                f"The regressors fit {design.outcome_name!r} exactly, so there is no sampling error to measure. "
                "Check that the outcome varies, and that it is not among the regressors."
            )

    @property
    def cells(self) -> int:
        return self.units.rows * (6 if self.units.codes is None else 6 + len(self.names))

    def values(self, points: Array) -> Columns:
        steps = np.column_stack([np.ones(len(points)), points - self.basis.origin])
        return self._by_unit(self._weighted, steps @ self._columns)

    def slopes(self, points: Array) -> Slopes:
        return self  # they are the same at every theta

    def total(self, weights: Array) -> Array:
        return self._products(self._columns[1:], weights)

    def pulled(self, vectors: Array) -> Columns:
        return self._by_unit(self._columns[1:], vectors @ self._weighted)

    def coefficients(self, shares: Array) -> Array:
        return self._products(self._columns, shares)

    def residual(self, point: Array) -> Array:
        return np.r_[1.0, point - self.basis.origin] @ self._columns

    def in_users_units(self) -> tuple[Array, Array, Array]:
        """The instruments, the outcome less the fixed parameters' part, and the free parameters' regressors."""
        return self.to_user @ self._z, self.residual(np.zeros(len(self.box.free))), -self._columns[1:]

    def scaled(self) -> tuple[Array, Array]:
        """The instruments and the regressors, times ``root_weights``. The former are then orthonormal."""
        return self._z * self.root_weights, self._columns[1:] * -self.root_weights

    def leverages(self) -> Array:
        """Each row's, in the instruments."""
        return np.einsum("jn,jn->n", self._z, self._weighted) / self.units.rows

    def first_stage_basis(self) -> tuple[Array, Array]:
        """The regressors' fits, times ``root_weights``: an orthonormal basis of them, and their triangular factor."""
        rotation, factor = np.linalg.qr(self.first_stage(np.zeros(len(self.box.free), dtype=bool))[0])
        basis = rotation.T @ self._z
        basis *= self.root_weights
        return basis, factor

    def times_instruments(self, residual: Array) -> Columns:
        """Each unit's moments, were this its rows' residual."""
        return self._by_unit(self._weighted, residual[None])

    def first_stage(self, chosen: Mask) -> tuple[Array, Array]:
        """The regressors' (k, d) coefficients on the instruments as they are held, and the chosen ones' residuals."""
        coefficients = self._weighted @ self._columns[1:].T / -self.units.rows
        return coefficients, -coefficients.T[chosen] @ self._z - self._columns[1:][chosen]

    def whitener(self, point: Array) -> Array:
        residual = self.residual(point)
        return np.eye(len(self.names)) / np.sqrt(residual @ residual / len(residual))

    def magnitudes(self, point: Array, values: Array) -> Array:
        fitted = np.r_[1.0, np.abs(point)] @ np.sqrt(
            np.vecdot(self._columns, self._columns) / self.units.rows
        )
        return fitted * np.linalg.norm(self.to_user, axis=1)

    def spreads(self, chosen: list[int]) -> Array:
        """The weighted standard deviations of some of the user's instruments."""
        return standard_deviations(self.to_user[chosen] @ self._z, self.units.weights)

    def second_moments(self, shares: Array) -> Array:
        """Each draw's mean of z z', the inverse of its 2SLS weight."""
        return self._products(self._z, shares)

    def second_moments_times(self, vectors: Array) -> Columns:
        """Each unit's z z' times its draw's vector."""
        return self._by_unit(self._weighted, vectors @ self._z)

    def _products(self, columns: Array, shares: Array) -> Array:
        return cross(Columns(self._weighted), Columns(columns), self._by_row(shares))

    def _by_row(self, values: Array) -> Array:
        return values if self.units.codes is None else values.take(self.units.codes, axis=-1)

    def _by_unit(self, basis: Array, scale: Array) -> Columns:
        if self.units.codes is None:
            return Columns(basis, scale)
        sums, flipped = copy.copy(self.units.collector), np.ascontiguousarray(scale.T)
        found = np.empty((len(scale), len(basis), self.units.count))
        for at, row in enumerate(basis):
            sums.data = row.take(sums.indices, mode="clip")
            found[:, at] = (sums @ flipped).T
        return Columns(found)


def event_size(outcome: Array) -> float:
    """How far an outcome typically lies from its commonest value, if a tenth of the rows have that. Otherwise 0."""
    values, counts = np.unique(outcome, return_counts=True)
    if len(values) < 2 or counts.max() < max(len(outcome) / 10, 3):
        return 0.0
    distances = np.abs(outcome - values[counts.argmax()])
    return float(np.median(distances[distances > 0]))


def standard_deviations(columns: Array, weights: Array | None) -> Array:
    return np.sqrt([np.cov(each, aweights=weights, bias=True) for each in columns])


def _require_enough(design: Design, parameters: int, units: Units) -> None:
    if len(design.moments) < parameters:
        endogenous = [name for name in design.parameters if name not in design.moments]
        excluded = [name for name in design.moments if name not in design.parameters]
        raise InputError(
            f"There are too few instruments: {len(excluded)} excluded ({listing(excluded) or 'none'}) for "
            f"{len(endogenous)} endogenous regressors ({listing(endogenous)}). Add instruments in the brackets."
        )
    require_units(Units(units.rows), len(design.moments))  # rows will do: 2SLS inverts no clustered variance
    if units.count < 2:
        raise InputError("There are too few clusters: all rows are in one. Use finer clusters.")


def _require_independent(kind: str, factor: Array, names: tuple[str, ...], tolerance: float) -> None:
    if dependent := culprits(factor, names, tolerance):
        if len(dependent) == 1:
            raise InputError(f"Among the {kind}, {dependent[0]!r} is zero in every row. Remove it.")
        raise InputError(f"The {kind} {listing(dependent)} are collinear. Remove one of them.")


def _two_stage(zx: Array, zy: Array, regressors: Array, rows: int, names: tuple[str, ...]) -> Array:
    """The 2SLS estimate, after checking that the instruments explain every combination of the regressors."""
    axes, inverse = normaliser(regressors)
    left, correlations, vectors = np.linalg.svd(zx @ axes / rows, full_matrices=False)
    if correlations[-1] < UNCORRELATED:
        direction = np.abs(axes @ vectors[-1]) * np.linalg.norm(inverse, axis=0)
        involved = [name for name, part in zip(names, direction) if part > INVOLVED * direction.max()]
        raise InputError(
            f"The coefficients of {listing(involved)} are not identified: the instruments are uncorrelated with "
            "a combination of these regressors. Add an instrument that moves it."
        )
    return axes @ vectors.T @ (left.T @ zy / rows / correlations)
