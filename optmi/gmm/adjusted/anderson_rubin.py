"""The coefficients of the endogenous regressors under which the excluded instruments do not move the residual.

That test, Anderson and Rubin's (1949), keeps its level however weak the instruments are. Its residual is a combination
of the fit's own and of the regressors, net of the exogenous ones, and its variance is taken under the null.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from optmi.gmm.adjusted import scores
from optmi.gmm.adjusted.partitions import Layout
from optmi.gmm.adjusted.scores import RIDGE
from optmi.gmm.estimation.estimate import Estimate
from optmi.gmm.estimation.first_stage import roles
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs.checks import Array
from optmi.results.projection import End, Outer, Projection
from optmi.results.region import Region
from optmi.results.summary import percent

NAME = "Anderson-Rubin"
GRID = 33  # points on each piece of the set, at which a target is evaluated

Piece = tuple[float, float]
Heights = Callable[[Array, Array], Array]
"""Two rows of numbers, from what ``along`` gives."""


class AndersonRubin:
    """A *mix* weighs columns of unit length: the fit's residual, and then minus each endogenous regressor.

    Attributes:
        places: Those of the endogenous regressors, among the free parameters.
        law: The statistic's.
    """

    def __init__(self, estimate: Estimate, layout: Layout) -> None:
        moments, self._point = estimate.moments, estimate.point
        assert isinstance(moments, LinearMoments)
        inside, included, excluded = roles(moments)
        self.places, self._box = np.flatnonzero(~inside), moments.box
        instruments, regressors = moments.scaled()
        columns = np.vstack([moments.residual(self._point) * moments.root_weights, -regressors[~inside]])
        controls = included @ instruments
        fitted = columns @ controls.T
        columns -= fitted @ controls
        self._lengths = np.linalg.norm(columns, axis=1)
        # At given endogenous coefficients, the others are those of least squares.
        self._shifts = np.zeros((len(columns), len(inside)))
        self._shifts[:, inside] = np.linalg.solve(controls @ regressors[inside].T, fitted.T).T
        self._shifts[1:, ~inside] = np.eye(len(self.places))
        columns /= self._lengths[:, None]
        self._gram, count = columns @ columns.T, len(excluded)
        values = (columns[:, None] * (excluded @ instruments)).reshape(-1, columns.shape[1])
        if moments.units.codes is not None:
            values = layout.partitions[0].sums(values)
        self._sums = values.sum(axis=1).reshape(-1, count)
        self._variances = scores.variances(layout, values).reshape(-1, *self._sums.shape * 2)
        self.law = scores.law(layout, estimate, values[:count], included, excluded)

    def statistic(self, mix: Array) -> float:
        return scores.statistic(mix @ self._sums, np.einsum("a,vajbk,b->vjk", mix, self._variances, mix))

    @property
    def least(self) -> float:
        """The least statistic: a J statistic that weak instruments do not inflate."""
        return self._minimum[0]

    def points(self, alpha: float, heights: Heights) -> Array | None:
        """Values of the endogenous coefficients in the set, a row each. None if the set is unbounded.

        They include those at which each of the two ``heights`` is greatest. With one coefficient they are a grid that
        has the pieces' ends. With several they come from local searches.
        """
        if len(self.places) == 1:
            pieces = np.reshape(self.pieces(alpha), (-1, 2))
            return (
                None
                if np.isinf(pieces).any()
                else np.linspace(pieces[:, 0], pieces[:, 1], GRID).reshape(-1, 1)
            )
        critical = self.law.critical(alpha)
        if self._at_infinity <= critical:
            return None
        if self.least >= critical:
            return np.empty((0, len(self.places)))
        found = np.array([self._highest(critical, heights, row) for row in (0, 1)])
        return found if np.isfinite(found).all() else None

    @np.errstate(all="ignore")
    def pieces(self, alpha: float) -> list[Piece]:
        """The set for one endogenous regressor, from left to right and within its range.

        With sums m(t) and their variance S(t), its ends are among the roots of det(c S - m m'). That is a quadratic
        eigenvalue problem, so none is missed.
        """
        (place,), critical = self.places, self.law.critical(alpha)
        lower, upper = self._box.lower[place], self._box.upper[place]
        if np.isinf(critical):
            return [(lower, upper)]
        one, zero = np.eye(self.law.size), np.zeros((self.law.size,) * 2)
        roots = []
        for each in (critical * self._variances - np.multiply.outer(self._sums, self._sums)) / (1 + critical):
            companion = np.block([[zero, one], [-each[0, :, 0], -each[0, :, 1] - each[1, :, 0]]])
            roots += linalg.eigvals(companion, linalg.block_diag(one, each[1, :, 1])).real.tolist()
        angles = np.unique(np.arctan(np.nan_to_num([-np.inf, *roots, np.inf])))
        ends = self._point[place] + np.tan(angles) * self._lengths[0] / self._lengths[1]
        ends[[0, -1]] = -np.inf, np.inf
        middles = (angles[:-1] + angles[1:]) / 2
        accepted = [self.statistic(np.array([np.cos(each), np.sin(each)])) <= critical for each in middles]
        edges = ends[np.flatnonzero(np.diff(np.r_[False, accepted, False]))].tolist()
        found = [(max(a, lower), min(b, upper)) for a, b in zip(edges[::2], edges[1::2])]
        return [(a, b) for a, b in found if a <= b]

    def projection(self, alpha: float) -> Projection:
        """The set as a user sees it. That of one coefficient is exact, and has its pieces."""
        ends, region, notes = {}, None, []
        for place in self.places.tolist():
            name = self._box.free[place]
            if len(self.places) > 1:
                values = self.points(alpha, partial(_either_way, place))
            else:
                pieces = self.pieces(alpha)
                values = np.reshape(pieces, (-1, 1))
                gaps = [(a[1] + b[0]) / 2 for a, b in zip(pieces, pieces[1:])]
                tried = np.r_[values, np.reshape(gaps, (-1, 1))]
                region = Region(
                    f"{NAME} {percent(alpha)}", (name,), tried, np.arange(len(tried)) < len(values)
                )
                notes += ["The set has gaps: see .region.pieces."] if gaps else []
            ends[name] = self._ends(place, values)
        if None in ends.values():
            notes.append("The moments do not hold at any value, so some instrument is likely invalid.")
        exact = {
            name: Outer(*((e.value for e in pair) if pair else (np.inf, -np.inf)))
            for name, pair in ends.items()
        }
        return Projection(NAME, alpha, ends, region, tuple(notes), _outer=exact if region else {})

    def along(self, values: Array) -> tuple[Array, Array]:
        """At each row of endogenous coefficients: all the parameters, and the residual's size over the fit's."""
        mixes = np.column_stack([np.ones(len(values)), values - self._point[self.places]])
        scaled = mixes * self._lengths / self._lengths[0]
        return self._point + mixes @ self._shifts, np.sqrt(np.vecdot(scaled @ self._gram, scaled))

    def held(self, gradients: Array) -> Array:
        """Targets' gradients, less the part that goes with the endogenous coefficients."""
        found = gradients.copy()
        found[:, self.places] -= gradients @ self._shifts[1:].T
        return found

    @cached_property
    def _minimum(self) -> tuple[float, Array]:
        return self._search(np.eye(len(self._gram)))

    @cached_property
    def _at_infinity(self) -> float:
        """The least statistic of the regressors alone, which tests that the instruments do not identify them."""
        return self._search(np.eye(len(self._gram))[1:])[0]

    def _highest(self, critical: float, heights: Heights, row: int) -> Array:
        """Where one of the heights is greatest in a bounded set. NaN if the search runs off, or it has no value."""
        from scipy import optimize

        mix = self._minimum[1] / self._minimum[1][0]
        variance = np.einsum("a,ajbk,b->jk", mix, self._variances[-1], mix)
        information = self._sums[1:] @ np.linalg.solve(variance, self._sums[1:].T)
        axes = np.linalg.inv(
            np.linalg.cholesky(information / (critical - self.least))
        )  # the set is about a ball

        def values(steps: Array) -> Array:
            return self._point[self.places] + (mix[1:] + steps @ axes) * self._lengths[0] / self._lengths[1:]

        def room(step: Array) -> float:
            return 1 - self.statistic(np.r_[1, mix[1:] + step @ axes]) / critical

        starts = np.vstack([np.eye(len(axes)), -np.eye(len(axes))])
        first = heights(*self.along(values(starts)))[row]
        with np.errstate(all="ignore"):
            end = optimize.minimize(
                lambda step: -heights(*self.along(values(step[None])))[row, 0] / (np.ptp(first) or 1.0),
                starts[first.argmax()],
                method="SLSQP",
                constraints={"type": "ineq", "fun": room},
                tol=1e-9,
            )
        return values(end.x) * (1.0 if end.success and np.isfinite(first).all() else np.nan)

    def _search(self, basis: Array) -> tuple[float, Array]:
        """The least statistic of the mixes in a span, and its mix. The searches start at LIML and at the first."""
        from scipy import optimize

        sums = basis @ self._sums
        starts = (
            linalg.eigh(sums @ sums.T, basis @ self._gram @ basis.T + RIDGE * np.eye(len(basis)))[1][:, 0],
            np.eye(len(basis))[0],
        )
        ends = [
            optimize.minimize(lambda each: self.statistic(each @ basis), start, tol=1e-4) for start in starts
        ]
        best = min(ends, key=lambda end: end.fun)
        return float(best.fun), best.x @ basis

    @np.errstate(invalid="ignore")
    def _ends(self, place: int, values: Array | None) -> tuple[End, End] | None:
        """From the first and the last of some ``points``. No theta attains an infinite end."""
        if values is not None and not len(values):
            return None
        thetas = np.full((2, len(self._point)), np.nan) if values is None else self.along(values[[0, -1]])[0]
        ends = (
            np.array([-np.inf, np.inf])
            if values is None
            else values[[0, -1], np.searchsorted(self.places, place)]
        )
        thetas[:, place] = ends
        bounded = np.isfinite(ends) & np.isin(ends, [self._box.lower[place], self._box.upper[place]])
        lower, upper = map(End, ends.tolist(), map(self._box.theta, thetas), bounded.tolist())
        return lower, upper


def _either_way(place: int, thetas: Array, sizes: Array) -> Array:
    return np.outer([-1, 1], thetas[:, place])
