"""Coordinates in which the sample's moments and parameters are uncorrelated and of unit size.

Ranks, tolerances and inverses are all taken there, so none depends on the units or the location of the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from optmi.inputs.checks import Array
from optmi.inputs.parameters import Box

Mask = NDArray[np.bool_]

COLLINEAR = 1e-12  # a singular value of columns of unit length that is rounding error
LOST = 1e-6  # a singular value of a resample's Jacobian, relative to the sample's, that counts as zero
INVOLVED = 1e-5  # a column with this share in a linear dependence is named as part of it
BLOCK = 1 << 14  # rows in one QR factorisation, so that no copy of all the data is made


def on_bounds(box: Box, points: Array) -> Mask:
    """Which parameters lie on an end of their range."""
    return (points <= box.lower) | (points >= box.upper)


def triangle(columns: Array) -> Array:
    """R with R'R = columns' columns, by QR in blocks of rows, which does not square the condition number."""
    found: Any = np.zeros((columns.shape[1], columns.shape[1]))
    for first in range(0, len(columns) if found.size else 0, BLOCK):
        block = np.hstack([columns[first : first + BLOCK].T, found.T]).T  # in LAPACK's order
        found = np.triu(linalg.lapack.dgeqrf(block, 64 * len(found), overwrite_a=True)[0][: len(found)])
    return found


def spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """The columns' lengths (1 for a zero column); then the singular values and right vectors at unit length."""
    lengths = np.hypot.reduce(matrix, axis=0, initial=0.0)
    lengths = np.where(lengths > 1e-300, lengths, 1.0)
    _, values, vectors = np.linalg.svd(matrix / lengths, full_matrices=False)
    return lengths, values, vectors.T


def culprits(matrix: Array, names: Sequence[str], tolerance: float = COLLINEAR) -> list[str]:
    """The columns that take part in a linear dependence. The list is empty at full rank."""
    _, values, vectors = spectrum(matrix)
    share = np.linalg.norm(vectors[:, values < tolerance], axis=1)
    return [name for name, part in zip(names, share) if part > INVOLVED]


def redundant(columns: Array, tolerance: float = COLLINEAR) -> Mask:
    """Which columns are combinations of those before them."""
    factor = triangle(columns)
    basis, found = np.zeros(factor.shape), np.ones(len(factor), dtype=bool)
    for at, column in enumerate(factor.T):
        rest = column - (basis @ column) @ basis
        rest -= (basis @ rest) @ basis  # Gram-Schmidt needs a second pass to stay orthogonal
        if np.linalg.norm(rest) > tolerance * np.linalg.norm(column):
            basis[at], found[at] = rest / np.linalg.norm(rest), False
    return found


def normaliser(matrix: Array, tolerance: float = COLLINEAR) -> tuple[Array, Array]:
    """P that makes the columns of ``matrix @ P`` orthonormal, or zero where they are dependent; and its inverse."""
    lengths, values, vectors = spectrum(matrix)
    values = np.where(values < tolerance, 1.0, values)
    return vectors / values / lengths[:, None], (vectors * values).T * lengths


class Frame(NamedTuple):
    """For each draw, directions in theta that move the weighted moments by orthonormal vectors.

    A direction that is unidentified or held at a bound is a column of zeros in ``directions`` and ``image``.
    """

    directions: Array  # (draws, d, d), in the metric's coordinates
    image: Array  # (draws, k, d)
    lost: Array  # (draws, d, d): the unidentified directions, padded with columns of zeros


@dataclass(frozen=True, eq=False)
class Metric:
    """``whitener @ G @ axes`` has orthonormal columns for the Jacobian G that it was made from."""

    whitener: Array
    axes: Array
    inverse: Array
    rows: int

    def distance(self, change: Array) -> Array:
        """A change in theta, in about the standard errors of an efficient estimate."""
        return np.sqrt(self.rows) * np.linalg.norm(change @ self.inverse.T, axis=-1)

    def frame(self, jacobian: Array, root: Array, held: Mask | None = None) -> Frame:
        """The frames of (draws, k, d) Jacobians under the weights root' root, with some parameters held."""
        moved = jacobian @ self.axes
        # The rank is judged without the weight, which may itself be as ill-conditioned as 1e13.
        plain, weighted = self.whitener @ moved, root @ moved
        square = plain.mT @ plain
        irregular = ~exceeds(square, LOST**2 * np.maximum(np.trace(square, axis1=1, axis2=2), 1.0))
        if held is not None:
            irregular |= held.any(axis=1)
        if not irregular.any():
            return Frame(*_orthonormal(weighted), np.zeros(square.shape))
        found = Frame(np.zeros(square.shape), np.zeros(weighted.shape), np.zeros(square.shape))
        if not irregular.all():
            found.directions[~irregular], found.image[~irregular] = _orthonormal(weighted[~irregular])
        for b in np.flatnonzero(irregular):
            kept, lost = self._split(plain[b], None if held is None else held[b])
            rank, found.lost[b, :, : lost.shape[1]] = kept.shape[1], lost
            if rank:
                directions, image = _orthonormal((weighted[b] @ kept)[None])
                found.directions[b, :, :rank], found.image[b, :, :rank] = kept @ directions[0], image[0]
        return found

    def _split(self, jacobian: Array, held: Mask | None) -> tuple[Array, Array]:
        """Of the directions that move no ``held`` parameter, those that move the moments, and those that do not."""
        free = np.eye(len(self.axes))
        if held is not None and held.any():
            free = linalg.qr(self.axes[held].T)[0][:, held.sum() :]
        _, values, vectors = np.linalg.svd(jacobian @ free, full_matrices=False)
        rank = int((values > LOST * values.max(initial=1.0)).sum())
        return free @ vectors[:rank].T, free @ vectors[rank:].T


def exceeds(matrices: Array, floor: Array) -> Mask:
    """Whether each symmetric matrix has all its eigenvalues above its floor."""
    try:
        np.linalg.cholesky(matrices - floor[:, None, None] * np.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(matrices)[:, 0] > floor
    return np.ones(len(matrices), dtype=bool)


def _orthonormal(matrices: Array) -> tuple[Array, Array]:
    # With its largest rows first, Householder's QR is accurate however much the rows differ in size.
    order = np.argsort(-np.abs(matrices[0]).max(axis=1), kind="stable")
    image, upper = np.linalg.qr(matrices[:, order])
    return np.linalg.inv(upper), image[:, np.argsort(order)]
