"""Sums over units for many draws at once, without ever holding draws x moments x units numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from optmi.inputs.checks import Array

TILE = 1 << 17  # numbers worked on at a time, so that they stay in the processor's cache
FEW = 32  # past so many rows in a basis, the products of their pairs cost more than they save


class Columns(NamedTuple):
    """A vector for each draw and unit: a column of ``basis`` times an element of ``scale``.

    In a linear model the basis is the instruments, which all draws share, and the scale is the residual.
    """

    basis: Array  # (p, units), or (draws, p, units)
    scale: Array | None = None  # (draws, units)

    def dot(self, vectors: Array) -> Array:
        """Each unit's product with its draw's vector: (draws, units)."""
        found = vectors @ self.basis if self.basis.ndim == 2 else (vectors[:, None] @ self.basis)[:, 0]
        return found if self.scale is None else np.multiply(found, self.scale, out=found)

    def total(self, weights: Array) -> Array:
        """The weighted sum over units: (draws, p)."""
        scale = self.scaled(weights)
        return scale @ self.basis.T if self.basis.ndim == 2 else (self.basis @ scale[:, :, None])[:, :, 0]

    def times(self, factor: Array) -> "Columns":
        return Columns(self.basis, self.scaled(factor))

    def minus(self, other: "Columns") -> "Columns":
        if self.basis is other.basis and self.scale is not None and other.scale is not None:
            return Columns(self.basis, self.scale - other.scale)
        return Columns(self.dense() - other.dense())

    def scaled(self, factor: Array) -> Array:
        return factor if self.scale is None else self.scale * factor

    def dense(self) -> Array:
        return self.basis if self.scale is None else self.basis * self.scale[:, None, :]

    def tile(self, draws: slice, units: slice) -> Array:
        return self.basis[:, units] if self.basis.ndim == 2 else self.basis[draws, :, units]


Combination = Sequence[tuple[Array, Columns]]
"""The sum of some Columns, each times a (draws, m, p) matrix."""


def combined(parts: Combination) -> Array:
    """A combination written out: (draws, m, units)."""
    matrices = np.concatenate([matrix for matrix, _ in parts], axis=2)
    found = np.empty((*matrices.shape[:2], parts[0][1].basis.shape[-1]))
    for draws, units, stacked in _stacked(parts, np.ones((len(found), found.shape[2]))):
        found[draws, :, units] = matrices[draws] @ stacked
    return found


def cross(left: Columns, right: Columns, weights: Array) -> Array:
    """The weighted sum over units of left right': (draws, p, q)."""
    scale = left.scaled(right.scaled(weights))
    p, q = left.basis.shape[-2], right.basis.shape[-2]
    found = np.zeros((len(scale), p, q))
    same = left.basis is right.basis
    if _shared([left, right], len(scale) * (2 if same else 1)):  # only half the pairs are then formed
        i, j = np.triu_indices(p) if same else np.indices((p, q)).reshape(2, -1)
        for _, units in _tiles(1, len(i), scale.shape[1]):
            products = left.basis[i, units]
            products *= right.basis[j, units]
            found[:, i, j] += scale[:, units] @ products.T
        return found + np.triu(found, 1).mT if same else found
    for draws, units in _tiles(len(scale), p, scale.shape[1]):
        found[draws] += (left.tile(draws, units) * scale[draws, None, units]) @ right.tile(draws, units).mT
    return found


def gram(parts: Combination, weights: Array) -> Array:
    """The weighted sum over units of the combination's outer product with itself: (draws, m, m)."""
    if len(parts) <= 2 and _shared([columns for _, columns in parts], len(weights)):
        return _gram_by_pairs(parts, weights)
    matrix = np.concatenate([matrix for matrix, _ in parts], axis=2)
    rows = matrix.shape[1]
    found = np.zeros((len(weights), rows, rows))
    if rows % 4 == 3:  # BLAS works on four rows at a time, and takes longer over three
        matrix = np.pad(matrix, ((0, 0), (0, 1), (0, 0)))
    for draws, _, stacked in _stacked(parts, np.sqrt(weights)):
        found[draws] += _square((matrix[draws] @ stacked)[:, :rows])
    return found


def _stacked(parts: Combination, factors: Array) -> Iterator[tuple[slice, slice, Array]]:
    """For each tile of draws and units, the parts' Columns one below another, times (draws, units) factors."""
    ends = np.cumsum([0, *(each.shape[2] for each, _ in parts)]).tolist()
    pieces = [(slice(a, b), each, each.scaled(factors)) for a, b, (_, each) in zip(ends, ends[1:], parts)]
    for draws, units in _tiles(len(factors), ends[-1], factors.shape[1]):
        stacked = np.empty((draws.stop - draws.start, ends[-1], units.stop - units.start))
        with np.errstate():  # restores the buffer's size on leaving
            np.setbufsize(256)  # with a large buffer, NumPy copies what it broadcasts
            for place, columns, scale in pieces:
                np.multiply(columns.tile(draws, units), scale[draws, None, units], out=stacked[:, place])
        yield draws, units, stacked


def _square(matrices: Array) -> Array:
    """Each matrix times its transpose. For few rows, dot products beat BLAS's matrix product."""
    if matrices.shape[1] < 8:
        return np.vecdot(matrices[:, :, None], matrices[:, None])
    return matrices @ matrices.mT


def _shared(columns: Sequence[Columns], draws: int) -> bool:
    """Whether it is cheaper to multiply the bases once for all draws, and then weight the products."""
    return all(each.basis.ndim == 2 and len(each.basis) < min(draws / 2, FEW) for each in columns)


def _gram_by_pairs(parts: Combination, weights: Array) -> Array:
    """``gram`` for shared bases: half the sum of the parts' cross-products, plus its transpose."""
    plain = []
    for matrix, columns in parts:  # products of raw columns far from zero would cancel all their digits
        basis, factor = np.linalg.qr(columns.basis.T)
        plain.append((matrix @ factor.T, Columns(np.ascontiguousarray(basis.T), columns.scale)))
    half = np.zeros((len(weights), *parts[0][0].shape[1:2] * 2))
    for at, (matrix, left) in enumerate(plain):
        scale = left.scaled(weights)
        for offset, (other, right) in enumerate(plain[at:]):
            half += matrix @ cross(Columns(left.basis), right, scale) @ other.mT * (1.0 if offset else 0.5)
    return half + half.mT


def _tiles(draws: int, rows: int, units: int) -> Iterator[tuple[slice, slice]]:
    """Runs of draws and of units whose ``rows`` make about TILE numbers."""
    width = units if rows * units <= 2 * TILE else max(2 * TILE // rows, 256)
    depth = max(TILE // (rows * width), 1)
    for first in range(0, draws, depth):
        for left in range(0, units, width):
            yield slice(first, min(first + depth, draws)), slice(left, min(left + width, units))
