"""When a correlation matrix is singular, and which moments make it so."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from optmi.inputs.checks import Array

# An eigenvalue, or a moment's variance that the others leave unexplained, that counts as zero
SINGULAR = 1e-10
_JITTER = 1e-13  # lets a singular matrix through a Cholesky factorisation


def singular(matrices: Array) -> NDArray[np.bool_]:
    """Which of a stack of correlation matrices cannot be inverted."""
    try:
        roots = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        try:
            roots = np.linalg.cholesky(matrices + _JITTER * np.eye(matrices.shape[-1]))
        except np.linalg.LinAlgError:
            return np.linalg.eigvalsh(matrices)[:, 0] < SINGULAR
    return np.diagonal(roots, axis1=1, axis2=2).min(axis=1) ** 2 < SINGULAR


def collinear(matrix: Array, names: Sequence[str]) -> list[str]:
    """The moments that take part in a linear combination with no variance."""
    values, vectors = np.linalg.eigh(matrix)
    involved = np.linalg.norm(vectors[:, values < max(SINGULAR, 2 * values[0])], axis=1) > 1e-4
    return [name for name, each in zip(names, involved) if each]
