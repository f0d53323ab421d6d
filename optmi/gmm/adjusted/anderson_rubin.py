"""The coefficients of the endogenous regressors under which the excluded instruments do not move the residual.

That test, Anderson and Rubin's (1949), keeps its level however weak the instruments are. Its residual is a combination
of the fit's own and of the regressors, net of the exogenous ones, and its variance is taken under the null.
"""

import numpy as np
from scipy import linalg

from optmi.gmm.adjusted import scores
from optmi.gmm.adjusted.partitions import Layout
from optmi.gmm.estimation.estimate import Estimate
from optmi.gmm.estimation.first_stage import roles
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs.checks import Array
from optmi.results.projection import End, Outer, Projection
from optmi.results.region import Region
from optmi.results.summary import percent

NAME = "Anderson-Rubin"

Piece = tuple[float, float]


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

    def least(self) -> float:
        """The least statistic: a J statistic that weak instruments do not inflate. One search starts at LIML."""
        from scipy import optimize

        starts = linalg.eigh(self._sums @ self._sums.T, self._gram)[1][:, 0], np.eye(len(self._gram))[0]
        return min(float(optimize.minimize(self.statistic, start, tol=1e-4).fun) for start in starts)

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
        """The same as a user sees it. The region's points are the pieces' ends, and one in each gap."""
        pieces, name = self.pieces(alpha), self._box.free[self.places[0]]
        gaps = [(a[1] + b[0]) / 2 for a, b in zip(pieces, pieces[1:])]
        points = np.r_[np.ravel(pieces), gaps]
        region = Region(
            f"{NAME} {percent(alpha)}", (name,), points[:, None], np.arange(len(points)) < 2 * len(pieces)
        )
        if not pieces:
            note = "The moments do not hold at any value, so some instrument is likely invalid."
            return Projection(
                NAME, alpha, {name: None}, region, (note,), _outer={name: Outer(np.inf, -np.inf)}
            )
        ends = np.array([pieces[0][0], pieces[-1][1]])
        with np.errstate(invalid="ignore"):
            witnesses = map(self._box.theta, self.along(ends)[0])
        bounded = np.isfinite(ends) & np.isin(ends, self._box.ranges[name])
        lower, upper = map(End, ends.tolist(), witnesses, bounded.tolist())
        notes = ("The set has gaps: see .region.pieces.",) if gaps else ()
        return Projection(NAME, alpha, {name: (lower, upper)}, region, notes, _outer={name: Outer(*ends)})

    def along(self, values: Array) -> tuple[Array, Array]:
        """At these values of one endogenous coefficient: all the parameters, and the residual's size over the fit's."""
        mixes = np.column_stack([np.ones(len(values)), values - self._point[self.places]])
        scaled = mixes * self._lengths / self._lengths[0]
        return self._point + mixes @ self._shifts, np.sqrt(np.vecdot(scaled @ self._gram, scaled))

    def held(self, gradients: Array) -> Array:
        """Targets' gradients, less the part that goes with one endogenous coefficient."""
        found = gradients.copy()
        found[:, self.places[0]] -= gradients @ self._shifts[1]
        return found
