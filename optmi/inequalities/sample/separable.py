"""Moments that are a short sum of terms g(W) f(theta). Their Pyomo model does not grow with n.

Moment j less its mean is ``scores[i, j] @ spread[j](theta)``, with scores that are uncorrelated and of unit
variance. Its variance is then a sum of squares, with no cancellation however far the data lie from zero, and a
resample is described by the mean and the covariance of the scores alone.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray
from scipy import sparse

from optmi.formulations.moment_model import param, theta_of
from optmi.inequalities.sample.base import CANCELLATION, Params, Sample, Step
from optmi.inequalities.sample.snapshot import (
    CONSTANT,
    CONSTANT_IN_RESAMPLE,
    EVERY,
    RowSnapshot,
    Snapshot,
    resampled,
    squarable,
    standardised,
)
from optmi.inequalities.sample.weights import Draws, Weights
from optmi.inputs.checks import Array
from optmi.inputs.limits import MAX_COVARIANCE_CELLS, MAX_SEPARABLE_RANK, MAX_SEPARABLE_TERMS
from optmi.moments.basis import Basis
from optmi.moments.expressions import Terms
from optmi.moments.function import MomentFunction
from optmi.search.frame import Frame

Factors = tuple[Array, Array, Array]  # mean (terms), scores (groups, rank), spread (rank, terms)


def factorise(coefficients: sparse.csr_array, weights: Array, unseen: Array) -> Factors | None:
    """One moment's factors from its (groups, terms) coefficients, or None if it takes too many.

    ``weights`` go on with those of the ``unseen`` events, which are free of theta.
    """
    used = np.union1d(coefficients.indices, [0]) if unseen.any() else np.unique(coefficients.indices)
    if len(used) > MAX_SEPARABLE_TERMS and len(used) * len(weights) > MAX_COVARIANCE_CELLS // 16:
        return None
    dense = coefficients[:, used].toarray()
    mean = np.zeros(coefficients.shape[1])
    mean[used] = dense[0] + weights[: len(dense)] @ (dense - dense[0])
    centred = np.vstack([dense - mean[used], np.outer(unseen, used == 0)])
    size = np.sqrt(weights @ centred**2)
    varies = size > CONSTANT * np.abs(mean[used])
    if varies.sum() > MAX_SEPARABLE_TERMS:
        return None
    root = np.sqrt(weights)[:, None]
    left, values, right = np.linalg.svd(root * centred[:, varies] / size[varies], full_matrices=False)
    rank = int((values > 1e-12).sum())
    spread = np.zeros((rank, len(mean)))
    spread[:, used[varies]] = values[:rank, None] * right[:rank] * size[varies]
    signs = np.where(spread[:, :1] < 0, -1.0, 1.0)
    return (mean, left[:, :rank] / root * signs.T, spread * signs) if rank <= MAX_SEPARABLE_RANK else None


class Separable(Sample):
    exact = cheap = True

    def __init__(
        self,
        function: MomentFunction,
        weights: Weights,
        basis: Basis,
        factors: list[Factors],
    ) -> None:
        super().__init__(function, weights)
        self.basis = basis
        factors = factors + [
            (-mean, -scores, spread) for mean, scores, spread in factors[self.inequalities :]
        ]
        self.ranks = [len(spread) for _, _, spread in factors]
        k, rank = len(factors), max(*self.ranks, 1)
        self.level = np.array([mean for mean, _, _ in factors])
        self.scores, self.spread = np.zeros((len(weights.sample), k, rank)), np.zeros((k, rank, basis.size))
        for j, (_, scores, spread) in enumerate(factors):
            self.scores[:, j, : len(spread)], self.spread[j, : len(spread)] = scores, spread
        self._fixed = np.asarray(~self.spread[:, :, 1:].any(axis=(1, 2)))  # standard deviations free of theta
        self.additive = bool(self._fixed.all())
        self.smooth = basis.smooth
        self.affine = self.additive and basis.affine
        self.structure = "affine" if self.affine else "additive" if self.additive else "separable"
        self._size, self._level_size = np.abs(self.spread).sum(axis=1), np.abs(self.level)
        self._sd = np.linalg.norm(self.spread[:, :, 0], axis=1)
        self._constant = self._sd == 0
        self.shared: dict[str, Any] = {}  # what snapshots have in common

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"shared": {}}

    def at(self, point: Array) -> Snapshot:
        level, sd, spread, precise = self._evaluate(point)
        if not (precise and self.products_fit):
            # Plain evaluation either has the value, or says which moment and row lack one.
            return self._from_rows(point)
        if self.additive:
            return AdditiveSnapshot(self, point, level, sd, self._constant, None)
        return SeparableSnapshot(self, point, level, sd, sd == 0, spread)

    def with_t(self, t: Array, constant: NDArray[np.bool_]) -> Snapshot:
        if not self.additive:
            return super().with_t(t, constant)
        return AdditiveSnapshot(self, self.box.centre, self._means(t), np.ones(len(t)), self._constant, None)

    def summaries(self, points: Array) -> tuple[Array, Array]:
        level, sd, _, precise = self._evaluate(points.T)
        level, sd = level.T, np.broadcast_to(sd, level.shape).T.copy()
        level[~precise], sd[~precise] = super().summaries(points[~precise])
        return level, sd

    def resampled_means(self, points: Array, draw: int) -> Array:
        level, sd, spread, precise = self._evaluate(points.T)
        if not precise.all():
            return super().resampled_means(points, draw)
        means, covariances = self._of_draw(draw)
        if spread is None:
            shift, variance = means, covariances[:, 0]
        else:
            direction = spread / np.where(sd > 0, sd, np.inf)[:, None]
            shift, variance = (
                (means[:, None] @ direction)[:, 0],
                (direction * (covariances @ direction)).sum(axis=1),
            )
        mean = standardised(level, sd)
        return np.concatenate([mean, resampled(mean, shift, variance)]).T

    @property
    def products_fit(self) -> bool:
        """Whether the ``cross_products`` of all the draws may be kept."""
        k, rank, _ = self.spread.shape
        return k * rank * rank * self.units.draws <= MAX_COVARIANCE_CELLS

    @property
    def work(self) -> int:
        k, rank, _ = self.spread.shape
        return k * rank * rank * self.units.draws if self.products_fit else super().work

    def always_constant(self) -> NDArray[np.bool_]:
        return self._fixed & self._constant

    def cancels(self, point: Array) -> bool:
        return not self._evaluate(point)[3]

    @cached_property
    def cross_products(self) -> tuple[Array, Array]:
        """The scores' means (k, rank, draws) and covariances (k, rank, rank, draws) in every resample."""
        groups, k, rank = self.scores.shape
        mean, second = (
            np.empty((k, rank, self.units.draws)),
            np.empty((k, self.units.draws, rank, rank)).transpose(0, 2, 3, 1),
        )
        for draws, weights in self.weights.chunks():
            mean[..., draws] = (self.scores.reshape(groups, -1).T @ weights.T).reshape(k, rank, -1)
            for a in range(rank):
                products = self._products(a)
                second[:, a, a:, draws] = (products.T @ weights.T).reshape(k, rank - a, -1)
                second[:, a:, a, draws] = second[:, a, a:, draws]
        second -= mean[:, :, None] * mean[:, None]
        return mean, second

    def products_of(self, draws: Draws) -> tuple[Array, Array]:
        """``cross_products`` of some draws. A finite difference asks for the same ones at each of its points."""
        last = self.shared.get("products")
        if last is None or last[0] is not draws:
            last = self.shared["products"] = [draws, *(part[..., draws] for part in self.cross_products)]
        return last[1], last[2]

    def declare(self, model: Any, frame: Frame) -> None:
        terms, names = Terms(self.basis, model, list(theta_of(model).values())), self.names
        scale = np.where(self._fixed & ~self._constant, self._sd, self._scales(frame)[0])
        level = dict(zip(names, terms.combinations(self.level / scale[:, None])))
        spread = {
            (name, a): expression
            for j, name in enumerate(names)
            if not self._fixed[j]
            for a, expression in enumerate(terms.combinations(self.spread[j, : self.ranks[j]] / scale[j]))
        }
        model.level = pyo.Expression(model.moments, initialize=level, doc="the sample mean, rescaled")
        if spread:
            model.spread = pyo.Expression(
                list(spread), initialize=spread, doc="its squares sum to the variance"
            )

        def over_sd(m: Any, name: str) -> Any:
            j = names.index(name)
            if self._fixed[j]:
                return m.level[name]
            return m.level[name] / pyo.sqrt(
                sum(m.spread[name, a] ** 2 for a in range(self.ranks[j])) + _FLOOR
            )

        model.mean = pyo.Expression(model.moments, rule=over_sd)

    def declare_resample(self, model: Any) -> None:
        model.ranks = pyo.RangeSet(0, self.spread.shape[1] - 1)
        model.shift = param(model.moments, model.ranks, doc="the resample's mean of each score")
        model.stretch = param(
            model.moments, value=1.0, doc="the sample's standard deviation over the resample's"
        )
        if not self.additive:
            model.covariance = param(
                model.moments, model.ranks, model.ranks, doc="the scores', in the resample"
            )

        def over_sd(m: Any, name: str) -> Any:
            j = self.names.index(name)
            if self._fixed[j]:
                return m.stretch[name] * (m.mean[name] + m.shift[name, 0])
            spread = [m.spread[name, a] for a in range(self.ranks[j])]
            mean = m.level[name] + sum(m.shift[name, a] * x for a, x in enumerate(spread))
            rows = (
                x * sum(m.covariance[name, a, b] * y for b, y in enumerate(spread))
                for a, x in enumerate(spread)
            )
            return mean / pyo.sqrt(sum(rows) + _FLOOR)

        model.resampled_mean = pyo.Expression(model.moments, rule=over_sd)

    def params(self, at: Snapshot, frame: Frame, step: Step, draw: int | None, resample: bool) -> Params:
        if not resample:
            return {}
        k, rank, _ = self.spread.shape
        if self.additive and draw is not None:
            shift, ratio, _ = at.resamples
            return {"shift": shift[:, draw], "stretch": 1 / ratio[:, draw]}
        mean, covariance = np.zeros((k, rank)), np.tile(np.eye(rank), (k, 1, 1))
        if draw is not None:
            mean, drawn = self._of_draw(draw)
            varies = drawn.trace(axis1=1, axis2=2) > CONSTANT_IN_RESAMPLE * (1 + (mean**2).sum(axis=1))
            # Rounding must not leave it indefinite.
            covariance[varies] = drawn[varies] + 1e-14 * np.eye(rank)
        params = {"shift": mean, "stretch": np.where(self._fixed, covariance[:, 0, 0], 1.0) ** -0.5}
        return params if self.additive else params | {"covariance": covariance}

    def _of_draw(self, draw: int) -> tuple[Array, Array]:
        """``cross_products`` of one draw."""
        if self.products_fit:
            return self.cross_products[0][..., draw], self.cross_products[1][..., draw]
        weights, scores = self.weights.of(np.array([draw]))[0], self.scores.transpose(1, 2, 0)
        mean = scores @ weights
        return mean, (scores * weights) @ scores.mT - mean[:, :, None] * mean[:, None]

    def _evaluate(self, point: Array) -> tuple[Array, Array, Array | None, Any]:
        """Means, standard deviations, spreads, and whether all are precise, at a point or at each column of one."""
        f = self.basis.values(point)
        with np.errstate(all="ignore"):
            level, size, spread = self.level @ f, np.abs(f), None
            if self.additive:
                sd, precise = self._sd if point.ndim == 1 else self._sd[:, None], np.True_
            else:
                spread = self.spread @ f
                sd = np.sqrt((spread * spread).sum(axis=1))
                terms = self._size @ size
                precise = ((terms <= CANCELLATION * sd) & (squarable(sd) | (terms == 0))).all(axis=0)
            lost = self._level_size @ size - CANCELLATION * (np.abs(level) + sd)
            # Beside a far origin, a parameter near zero keeps few digits. See what the last of them does.
            digit = np.spacing(np.abs(self.basis.origin))
            if not self.affine and (CANCELLATION * digit > np.abs(point.T)).any():
                moved = np.abs(self.level @ self.basis.values((point.T + digit).T) - level)
                lost = np.maximum(lost, moved - (np.abs(level) + sd) / CANCELLATION)
        return level, sd, spread, precise & (lost <= 0).all(axis=0)

    @cached_property
    def _every_unit(self) -> Weights:
        return self.weights.grouped(None)

    def _from_rows(self, point: Array) -> Snapshot:
        return RowSnapshot(point, self._every_unit, self._both_signs(self._rows(point)))

    def _products(self, a: int) -> Array:
        return (self.scores[:, :, a, None] * self.scores[:, :, a:]).reshape(len(self.scores), -1)


DENSE = 8  # a product of matrices takes about this many products in the time of one that reads memory
_FLOOR = 1e-30  # keeps a derivative finite at a theta where a variance vanishes


class SeparableSnapshot(Snapshot):
    def __init__(
        self, sample: Separable, point: Array, level: Array, sd: Array, constant: Any, spread: Any
    ) -> None:
        super().__init__(point, sample.weights, level, sd, constant)
        self._sample, self._spread = sample, spread

    @cached_property
    def _direction(self) -> Array:
        if self._spread is None:
            return np.where(self.constant, 0.0, 1.0)[:, None]
        return self._spread * np.where(self.constant, 0.0, 1 / self.sd)[:, None]

    @cached_property
    def scores(self) -> Array:
        return np.einsum("ijr,jr->ij", self._sample.scores, self._direction)

    def _sums(self, draws: Draws) -> tuple[Array, Array]:
        if draws is EVERY and DENSE * self._direction.shape[1] ** 2 > len(self.weights.sample):
            return super()._sums(draws)
        mean, covariance = self._sample.products_of(draws)
        u, (k, rank, count) = self._direction, mean.shape
        pairs = (u[:, :, None] * u[:, None]).reshape(k, 1, -1)
        return (u[:, None] @ mean)[:, 0], (pairs @ covariance.reshape(k, rank * rank, count))[:, 0]


def _same_at_every_theta(name: str) -> Any:
    def read(self: "AdditiveSnapshot") -> Any:
        shared = self._sample.shared
        if name not in shared:
            shared[name] = getattr(SeparableSnapshot, name).func(self)
        return shared[name]

    return property(read)


class AdditiveSnapshot(SeparableSnapshot):
    """With g(W) + f(theta), only the means move with theta."""

    scores = _same_at_every_theta("scores")
    correlation = _same_at_every_theta("correlation")
    resamples = _same_at_every_theta("resamples")
    centred = _same_at_every_theta("centred")
    studentized = _same_at_every_theta("studentized")
    resampled_line = _same_at_every_theta("resampled_line")

    @cached_property
    def resampled_t(self) -> Array:
        slope, level = self.resampled_line
        found = slope * self.t[:, None]
        found += level
        return found
