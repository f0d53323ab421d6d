"""What the jackknife's variance would be worth if the rows' errors were independent and alike.

It would then be a multiple of the true variance, and about as noisy as a chi-square with some degrees of freedom. Both
follow from the parts' leverage: Bell and McCaffrey (2002). The multiple is divided out. A direction in theta in which
one part has all the leverage is lost without it, and has no variance.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import linalg, sparse, special

from optmi.gmm.adjusted.jackknife import Jackknife
from optmi.gmm.adjusted.partitions import LIGHT, Partition
from optmi.gmm.formula.effects import Projection
from optmi.gmm.geometry import LOST, Metric
from optmi.gmm.sample.absorbed import AbsorbedMoments
from optmi.gmm.sample.linear import LinearMoments
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.inputs.groups import crossed, is_nested

WHOLE = 1 - 1e-9  # a leverage of 1, but for rounding
# Crossing effects hide a leverage of 1. It is checked in a part that has some of its own, and most with the effects'.
SOME, MOST = 0.05, 0.75
UNSEEN = 3  # events, as in the rule of three
LEADING = 100  # parts whose correlations are counted. The others' matter only where there are many degrees of freedom


class Leverage(Protocol):
    """A slope is a target's gradient in the metric's coordinates.

    Attributes:
        scale: The (d, d) matrix that takes the jackknife's bias out of its moves.
        lost: Columns that span the directions in theta that rest on one part.
    """

    scale: Array
    lost: Array

    def shares(self, slope: Array) -> tuple[Array, float]:
        """Each part's expected share in a target's variance, and that variance's degrees of freedom."""

    def fitted(self, slope: Array, order: Rows) -> tuple[Array, Array]:
        """Two (m, rows) factors of minus the covariance that the fit leaves between the rows' parts in a target.

        It is in units of the target's variance, and for parts that are rows, in this ``order`` in time.
        """

    def floors(self, slopes: Array) -> Array:
        """The least variance that each target may be given."""


class OfEffects:
    """The leverage of the absorbed effects that cross the parts.

    It is the sum of each effect's own. That is exact for one effect, and close for several.
    """

    def __init__(self, moments: LinearMoments, partition: Partition) -> None:
        self._partition, self._cells = partition, []
        if not isinstance(moments, AbsorbedMoments):
            return
        effects, weights = moments.effects, moments.row_weights
        overlap = min((effects.rank + len(effects.levels)) / sum(effects.levels.values()), 1.0)
        for codes in effects.groups.values():
            if not is_nested(codes, partition.codes):
                scale = np.sqrt(overlap * weights / np.bincount(codes, weights)[codes])
                cells = (
                    partition
                    if partition.kind == "row"
                    else Partition.of_cells(crossed(partition.codes, codes))
                )
                part, level = np.empty((2, cells.count), dtype=np.intp)
                part[cells.codes], level[cells.codes] = partition.codes, codes
                self._cells.append((scale, cells, part, level))

    def __bool__(self) -> bool:
        return bool(self._cells)

    def gram(self, columns: Array) -> Array:
        """The sum over parts of c_p' H c_p, where H projects on the dummies and c_p is a part's rows of the columns."""
        sums = (cells.sums(columns * scale) for scale, cells, _, _ in self._cells)
        return sum((each @ each.T for each in sums), np.zeros((len(columns),) * 2))

    def products(self, column: Array, chosen: Rows) -> tuple[Array, Array]:
        """c_p' H c_p for every part, and c_p' H c_q for the pairs of the chosen ones."""
        own, pairs = np.zeros(self._partition.count), np.zeros((len(chosen),) * 2)
        places = np.full(self._partition.count, -1)
        places[chosen] = np.arange(len(chosen))
        for scale, cells, part, level in self._cells:
            sums, at = cells.sums(column * scale), np.flatnonzero(places[part] >= 0)
            own += np.bincount(part, sums**2)
            matrix = sparse.csr_array((sums[at], (places[part[at]], level[at])))
            pairs += (matrix @ matrix.T).toarray()
        return own, pairs

    def in_time(self, order: Rows) -> list[Array]:
        """For each effect, the roots of the rows' leverage, as far as a row is in the group of the one before it."""
        return [scale * np.sqrt(np.mean(np.diff(level[order]) == 0)) for scale, _, _, level in self._cells]

    def largest(self) -> Array:
        """Each part's greatest share in a group that it does not hold whole, summed over the effects."""
        found = np.zeros((len(self._cells), self._partition.count))
        for row, (scale, cells, part, level) in zip(found, self._cells):
            np.maximum.at(row, part, cells.sums(scale**2) * (np.bincount(level)[level] > 1))
        return found.sum(axis=0)


class OfFormula:
    """The leverage of least squares on the regressors' first-stage fits, whose orthonormal basis is B.

    A part's move is C_p' e_p, where e holds the residuals and C_p = (I - B_p B_p')^-1 B_p.
    """

    def __init__(self, moments: LinearMoments, metric: Metric, partition: Partition, point: Array) -> None:
        self._common = correlation(moments, partition, point)
        self._moments, self._partition, self._effects = moments, partition, OfEffects(moments, partition)
        self._basis, factor = moments.first_stage_basis()
        factor = factor @ metric.axes
        self._into: Array = np.asarray(np.linalg.inv(factor), dtype=float)
        lost, largest = [np.empty((0, len(factor)))], np.zeros(partition.count)
        heavy = partition.sums(np.einsum("jn,jn->n", self._basis, self._basis)) > LIGHT
        self._corrected = self._basis.copy() if heavy.any() else self._basis
        for tile in partition.tiles(heavy, len(factor)):
            rows = tile.of(self._basis)
            short = rows.shape[1] < rows.shape[2]  # the same eigenvalues, from the smaller matrix
            values, vectors = np.linalg.eigh(rows @ rows.mT if short else rows.mT @ rows)
            whole, largest[tile.parts] = values > WHOLE, values[:, -1]
            inverse = vectors * (~whole / (1 - np.where(whole, 0.0, values)))[:, None] @ vectors.mT
            corrected = inverse @ rows if short else rows @ inverse
            self._corrected[:, tile.members[tile.present]] = corrected[tile.present].T
            lost.append((vectors.mT @ rows if short else vectors.mT)[whole])
        if self._effects and (suspects := largest > SOME).any():
            assert isinstance(moments, AbsorbedMoments)
            suspects &= largest + self._effects.largest() > MOST
            lost += [self._lost_with_effects(moments, part) for part in np.flatnonzero(suspects).tolist()]
        kept = linalg.null_space(np.vstack(lost), rcond=LOST) if sum(map(len, lost)) else np.eye(len(factor))
        self.lost = self._into @ linalg.null_space(kept.T) if kept.size else self._into
        expected = self._corrected @ self._basis.T - self._effects.gram(self._corrected)
        values, vectors = np.linalg.eigh(kept.T @ expected @ kept)
        self._scale = kept @ vectors / np.sqrt(np.maximum(values, LIGHT)) @ (kept @ vectors).T
        self.scale = self._into @ self._scale @ factor

    def shares(self, slope: Array) -> tuple[Array, float]:
        """Satterthwaite's (tr Q)^2 / tr Q^2, where Q is the covariance of the parts' moves.

        Each part is then as much noisier as its weights and the errors' ``correlation`` make it.
        """
        partition, direction = self._partition, slope @ self._into @ self._scale
        column = direction @ self._corrected
        own = partition.sums(column * (direction @ self._basis))
        leading = np.sort(np.argpartition(-own, min(LEADING, len(own)) - 1)[:LEADING])
        rows = np.flatnonzero(np.isin(partition.codes, leading, kind="table"))
        collector = sparse.csr_array(
            (column[rows], (np.searchsorted(leading, partition.codes[rows]), np.arange(len(rows))))
        )
        fitted = collector @ self._basis[:, rows].T
        absorbed, pairs = self._effects.products(column, leading)
        own, pairs = np.maximum(own - absorbed, 0.0), pairs + fitted @ fitted.T
        loadings, plain = column * self._moments.root_weights, partition.sums(column**2)
        noise = (1 - self._common) * partition.sums(loadings**2) + self._common * partition.sums(
            loadings
        ) ** 2
        noise = np.divide(noise, plain, out=np.zeros(len(plain)), where=plain > 0)
        own, pairs = own * noise, pairs * np.sqrt(np.outer(noise[leading], noise[leading]))
        np.fill_diagonal(pairs, 0.0)
        return own / own.sum(), float(own.sum() ** 2 / (own @ own + (pairs**2).sum()))

    def fitted(self, slope: Array, order: Rows) -> tuple[Array, Array]:
        column = slope @ self._into @ self._scale @ self._corrected
        found = (
            np.vstack([self._basis, *self._effects.in_time(order)])
            * column
            / np.linalg.norm(slope @ self._into)
        )
        return found, found

    def floors(self, slopes: Array) -> Array:
        """Rows that all show an outcome's commonest value have no residual. A few events may have gone unseen."""
        found = np.zeros(len(slopes))
        for at in np.flatnonzero(slopes.any(axis=1)) if self._moments.event else ():
            squares = (slopes[at] @ self._into @ self._basis * self._moments.root_weights) ** 2
            found[at] = UNSEEN * self._moments.event**2 * (squares @ squares) / squares.sum()
        return found

    def _lost_with_effects(self, moments: AbsorbedMoments, part: int) -> Array:
        """The directions of which the effects leave nothing in the other parts."""
        others = self._partition.codes != part
        columns = self._basis / np.sqrt(moments.row_weights)
        Projection(moments.effects, moments.row_weights * others).remove(columns)
        values, vectors = np.linalg.eigh(columns * (moments.row_weights * others) @ columns.T)
        return vectors.T[values < 1 - WHOLE]


class OfFunction:
    """A moment function has no rows of a regression, but each part has its share in the Jacobian.

    Nothing then says how the errors of unlike parts compare, so the jackknife's own variance stands in, as in Welch's
    test. The scale is the usual one of a jackknife.
    """

    def __init__(self, jackknife: Jackknife, partition: Partition, metric: Metric) -> None:
        self._jackknife, self._partition = jackknife, partition
        self._slopes = slopes = partition.of_units(jackknife.slopes)
        self.scale = np.sqrt(1 - 1 / slopes.shape[2]) * np.eye(len(slopes))
        whitened = np.transpose(metric.whitener @ slopes)
        _, values, vectors = np.linalg.svd(
            whitened.sum(axis=0) - whitened[np.linalg.norm(whitened, axis=(1, 2)) > 0.5]
        )
        self.lost = vectors[values < LOST].T

    @cached_property
    def _variance(self) -> Array:
        """A few parts' noise can look small by chance. So each counts with its own t value, as in Cochran's test."""
        leverage = np.abs(np.einsum("aj,ajp->p", self._jackknife.left, self._slopes))
        which, freedoms = pd.factorize(np.maximum(1 / np.maximum(leverage, LIGHT) - 1, 2))
        doubt = special.stdtrit(freedoms, 0.975)[which] ** 2
        moves = self._jackknife.moves(self._partition)
        return moves * doubt @ moves.T

    def shares(self, slope: Array) -> tuple[Array, float]:
        own = (slope @ self._jackknife.left) @ np.tensordot(self._variance @ slope, self._slopes, 1)
        return np.abs(own) / np.abs(own).sum(), float(own.sum() ** 2 / (own @ own) - 1)

    def fitted(self, slope: Array, order: Rows) -> tuple[Array, Array]:
        moved = self._jackknife.left @ np.tensordot(self._variance @ slope, self._slopes, 1)
        return (slope @ self._jackknife.left) @ self._slopes / (slope @ self._variance @ slope), moved

    def floors(self, slopes: Array) -> Array:
        return np.zeros(len(slopes))


def correlation(moments: LinearMoments, partition: Partition, point: Array) -> float:
    """That of two residuals in one part, or 0 if it is negative: Imbens and Kolesar (2016)."""
    pairs = partition.sizes @ (partition.sizes - 1.0)
    if not pairs:
        return 0.0
    residual = moments.residual(point)
    sums, square = partition.sums(residual), residual @ residual
    return float(np.clip((sums @ sums / square - 1) * len(residual) / pairs, 0.0, 1.0))


def kept(moments: LinearMoments, partition: Partition, point: Array, fitted: Array, tested: Array) -> float:
    """The share of the variance of some ``tested`` instruments' moments that a fit on others leaves in its residuals.

    Both are orthonormal combinations of the instruments as they are held. The errors are each row's own, plus one that
    its part has in common.
    """
    heavy, effects = partition.sums(moments.leverages()) > LIGHT, OfEffects(moments, partition)
    if not heavy.any() and not effects:
        return 1.0
    instruments, common = moments.scaled()[0], correlation(moments, partition, point)
    totals = partition.sums(instruments * moments.root_weights).T * np.sqrt(len(partition.codes))
    spanned, whole = totals @ fitted.T, totals @ tested.T
    gram, shared = np.zeros((len(fitted),) * 2), 0.0
    for tile in partition.tiles(heavy, len(instruments) + len(fitted) * len(tested)):
        rows = tile.of(instruments)
        overlap = (rows @ tested.T).mT @ (rows @ fitted.T)
        gram += np.tensordot(overlap, overlap, ((0, 1), (0, 1)))
        shared += np.einsum("pq,pqd,pd->", whole[tile.parts], overlap, spanned[tile.parts])
    own = np.trace(gram) + np.trace(effects.gram(tested @ instruments))
    taken = (1 - common) * own + common * (2 * shared - np.vdot(spanned @ gram, spanned))
    return float(
        1 - max(taken / ((1 - common) * len(tested) + common * np.vdot(whole, whole)), own / len(tested))
    )
