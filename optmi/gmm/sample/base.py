"""What the estimator needs of a model's moments, and a sample or a batch of resamples of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from optmi.errors import InputError
from optmi.gmm.dependence.independent import Covariance, Independent
from optmi.gmm.geometry import Frame, Mask, Metric, normaliser, triangle
from optmi.gmm.sample.batched import TermsAt
from optmi.gmm.unit_sums import Columns, Combination
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.parameters import Box
from optmi.moments.basis import Basis
from optmi.resampling.units import Units
from optmi.results.summary import assignment

CONSTANT = 1e-13  # a moment this small beside its ``magnitudes`` is rounding error


class Expansion(NamedTuple):
    """The mean moments at a point, their Jacobian, and their Hessians unless they are all zero."""

    mean: Array  # (k,)
    jacobian: Array  # (k, d)
    hessians: Array | None  # (k, d, d)


class Expansions(NamedTuple):
    """The same for each draw of a batch. ``curvature`` sums a draw's Hessians, with its own k weights."""

    mean: Array  # (draws, k)
    jacobian: Array  # (draws, k, d)
    curvature: Callable[[Array], Array] | None

    def pull(self, root: Array, frame: Frame) -> Array:
        """Each draw's W g, less the part that a step can remove.

        At an interior minimum that part is only rounding error, which a stiff weight would magnify.
        """
        residual = apply(root, self.mean)
        return apply(root.mT, residual - apply(frame.image, apply(frame.image.mT, residual)))

    def hessian(self, pull: Array, axes: Array) -> Array:
        """Half of each draw's Hessian of the criterion, along axes in which G' W G is the identity."""
        assert self.curvature is not None
        return np.eye(axes.shape[2]) + axes.mT @ self.curvature(pull) @ axes


class Mean(Protocol):
    """The mean moments of one sample or resample, as a function of theta."""

    def value(self, point: Array) -> Array: ...

    def expansion(self, point: Array) -> Expansion: ...


@dataclass(frozen=True, eq=False)
class TermMean:
    """A mean that is a (k, terms) matrix times the terms of a trace."""

    basis: Basis
    coefficients: Array

    def value(self, point: Array) -> Array:
        return self.coefficients @ self.basis.values(point)

    def expansion(self, point: Array) -> Expansion:
        terms, coefficients = TermsAt(self.basis, point[None]), self.coefficients
        hessians = None if self.basis.affine else terms.hessians(coefficients)
        return Expansion(coefficients @ terms.values[0], coefficients @ terms.slopes[0].T, hessians)


class Slopes(Protocol):
    """Each unit's Jacobian G_i, at each draw's own theta."""

    def total(self, weights: Array) -> Array:
        """The weighted sum over units: (draws, k, d)."""

    def pulled(self, vectors: Array) -> Columns:
        """G_i' times the draw's vector."""


@dataclass(frozen=True, eq=False)
class DenseSlopes:
    values: Array  # (draws or 1, d, k, units)

    def total(self, weights: Array) -> Array:
        return (self.values @ weights[:, None, :, None])[..., 0].mT

    def pulled(self, vectors: Array) -> Columns:
        return Columns((vectors[:, None, None, :] @ self.values)[:, :, 0])


class Moments:
    """A model's moments for each unit. Arguments and results have the draws on their first axis.

    Attributes:
        basis: The terms in theta that the moments combine. For moments that do not trace, those of a tangent.
        to_user: Takes the moments as they are held here to the user's.
        untraced: Why the function does not trace, if it does not.
        raised: The last error of a function that does not trace.
        in_lockstep: Whether a batch of draws is evaluated much faster than its draws one by one.
        rank_one: Whether each unit's moments are one vector of instruments times one residual.
        tolerance: The singular value of the Jacobian that its own error could produce.
        inflation: The factor on every variance, for the degrees of freedom that absorbed effects take.
        moves_with_draws: Whether a unit's moments depend on how often the other units are drawn.
        notes: What a reader of the results should know about them.
    """

    untraced = raised = ""
    in_lockstep = rank_one = moves_with_draws = False
    inflation = 1.0
    tolerance = 1e-11
    other_remedy = ""  # for a singular variance

    def __init__(self, names: tuple[str, ...], box: Box, units: Units, basis: Basis) -> None:
        self.names, self.box, self.units, self.basis = names, box, units, basis
        self.to_user = self.from_user = np.eye(len(names))
        self.notes: list[str] = []

    @property
    def affine(self) -> bool:
        return self.basis.affine and not self.untraced

    @property
    def cells(self) -> int:
        """About how many numbers one draw holds at a time."""
        return self.units.count * len(self.names) * len(self.box.free)

    def values(self, points: Array) -> Columns:
        """Each unit's moments, at each draw's own point."""
        raise NotImplementedError

    def at(self, point: Array) -> Array:
        """The (k, units) values at one point."""
        return self.values(point[None]).dense()[0]

    def slopes(self, points: Array) -> Slopes:
        raise NotImplementedError

    def jacobians(self, point: Array) -> Array:
        """The units' Jacobians at one point, written out: (d, k, units)."""
        slopes = self.slopes(point[None])
        assert isinstance(slopes, DenseSlopes)
        return slopes.values[0]

    def coefficients(self, shares: Array) -> Array:
        """The means' coefficients on the basis: (draws, k, terms)."""
        raise NotImplementedError

    def entries(self) -> tuple[Rows, Rows]:
        """The moment and the term of each coefficient that can be other than zero."""
        moment, term = np.indices((len(self.names), self.basis.size))
        return moment.ravel(), term.ravel()

    def mean(self, batch: "Batch", draw: int) -> Mean:
        return TermMean(self.basis, batch.coefficients[draw])

    def means(self, batch: "Batch", points: Array) -> Array:
        """Each draw's mean moments at its own point."""
        if self.affine:
            return self.expansions(batch, points).mean
        return np.array([self.mean(batch, draw).value(point) for draw, point in enumerate(points)])

    def expansions(self, batch: "Batch", points: Array) -> Expansions:
        """Each draw's expansion at its own point. This one is for affine moments."""
        constant, jacobian = batch.coefficients[:, :, 0], batch.coefficients[:, :, 1:]
        return Expansions(constant + apply(jacobian, points - self.basis.origin), jacobian, None)

    def recentred(self, point: Array) -> "Moments":
        """The same moments, computed most accurately near this point."""
        return self

    def in_draw(self, counts: Array) -> "Moments":
        """The moments in the resamples with these counts. If they move with the draws, there must be only one."""
        return self

    def require_smooth(self, point: Array) -> None:
        """Refuse numerical derivatives that mean nothing here. Exact ones need no such check."""

    def describe(self, point: Array) -> str:
        """A point in a sentence."""
        return assignment(self.box.theta(point))

    def whitener(self, point: Array) -> Array:
        """A matrix that makes the moments at this point uncorrelated and of unit size."""
        return normaliser(triangle(self.at(point).T) / np.sqrt(self.units.rows))[0].T

    def magnitudes(self, point: Array, values: Array) -> Array:
        """How large the numbers are that each of the user's moments is computed from, and rounds with."""
        parts = np.abs(values) + np.tensordot(np.abs(point), np.abs(self.jacobians(point)), 1)
        return np.linalg.norm(parts, axis=1) / np.sqrt(self.units.rows)

    def metric(self, point: Array, jacobian: Array) -> Metric:
        whitener = self.whitener(point)
        return Metric(whitener, *normaliser(whitener @ jacobian, self.tolerance), self.units.rows)


class Scheme(NamedTuple):
    """How variances are formed: over which pairs of units, and whether the weight's is centred as in (4.4)."""

    dependence: Independent = Independent()
    center: bool = True


PLAIN = Scheme()


class Batch:
    """A batch of resamples: the units, each counted as often as each draw picks it. By default, the sample itself.

    Attributes:
        size: Each draw's number of rows.
        shares: (draws, units) weights that turn the units' sums into means over rows.
        shift: What is subtracted from every row's moments, as the Hall-Horowitz bootstrap does.
        picks: For a time series, the row that takes each row's place in each draw.
    """

    def __init__(
        self,
        moments: Moments,
        scheme: Scheme = PLAIN,
        counts: Array | None = None,
        shift: Array | None = None,
        picks: Rows | None = None,
    ) -> None:
        self.moments, self.scheme, self.picks = moments, scheme, picks
        self._counts = np.ones((1, moments.units.count)) if counts is None else counts
        self.size = self._counts @ moments.units.sizes
        self.shares = self._counts / self.size[:, None]
        self.shift = np.zeros(len(moments.names)) if shift is None else shift
        self._frames: list[tuple[Array, Metric, Frame]] = []

    def __len__(self) -> int:
        return len(self.size)

    def take(self, draws: Rows) -> "Batch":
        if len(draws) == len(self):
            return self
        picks = None if self.picks is None else self.picks[draws]
        other = Batch(self.moments, self.scheme, self._counts[draws], self.shift, picks)
        if "coefficients" in self.__dict__:
            other.coefficients = self.coefficients[draws]
        return other

    @cached_property
    def coefficients(self) -> Array:
        found = self.moments.coefficients(self.shares)
        found[:, :, 0] -= self.shift
        return found

    def mean(self, draw: int) -> Mean:
        return self.moments.mean(self, draw)

    def means(self, points: Array) -> Array:
        return self.moments.means(self, points)

    def expansions(self, points: Array) -> Expansions:
        return self.moments.expansions(self, points)

    def frame(self, jacobian: Array, root: Array, metric: Metric, held: Mask | None = None) -> Frame:
        """``metric.frame``. A linear model's is the same at every theta, so its solver and its variance share it."""
        if not self.moments.affine or (held is not None and held.any()):
            return metric.frame(jacobian, root, held)
        for known_root, known_metric, found in self._frames:
            if known_root is root and known_metric is metric:
                return found
        self._frames = [*self._frames[-1:], (root, metric, metric.frame(jacobian, root))]
        return self._frames[-1][2]

    def centred(self, matrix: Array, values: Columns, mean: Array) -> list[tuple[Array, Columns]]:
        """``matrix`` times each unit's moments less its share of the draw's mean, as in (4.4)."""
        level = -apply(matrix, mean + self.shift)[:, :, None]
        return [(matrix, values), (level, Columns(self.moments.units.sizes[None]))]

    def variance(self, points: Array, whitener: Array) -> Array:
        """Each draw's variance of ``whitener`` times the moments, at its own point: the inverse of (5.3)."""
        matrix = np.broadcast_to(whitener, (len(self), *whitener.shape))
        mean = self.means(points) if self.scheme.center else np.zeros(matrix.shape[:2])
        parts = self.centred(matrix, self.moments.values(points), mean)
        return self.moments.inflation * self.scheme.dependence.square(parts, self.shares)

    def covariance(self, parts: Combination) -> Covariance:
        """n times each draw's covariance of an estimate, on which the units have this influence."""
        found = self.scheme.dependence.covariance(parts, self.shares, self.picks)
        return found._replace(matrix=self.moments.inflation * found.matrix)


def apply(matrices: Array, vectors: Array) -> Array:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def require_units(units: Units, moments: int, other_remedy: str = "") -> None:
    """Refuse units too few for the moments' variance to have full rank."""
    if units.count <= moments:
        remedy = "Use finer clusters" if units.kind == "cluster" else "Use more data"
        raise InputError(
            f"There are too few {units.kind}s: {units.count} for {moments} moments, whose variance needs at "
            f"least {moments + 1}. {remedy}, or fewer moments or instruments{other_remedy}."
        )
