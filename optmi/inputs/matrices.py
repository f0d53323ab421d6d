"""A variance or a weight matrix, checked and factorised in a way that does not depend on its units."""

import numpy as np

from optmi.errors import InputError
from optmi.inputs import checks
from optmi.inputs.checks import Array
from optmi.inputs.labels import Labelled, Names

# For a correlation matrix: its asymmetry, and its eigenvalues as shares of the largest.
_SKEW, _NEGATIVE = 1e-6, 1e-8  # what a matrix that was printed and read back may show
_SINGULAR, _NULL = 1e-13, 1e-14  # rounding: a variance is refused, and a weight's axis is dropped


def factor(
    given: Labelled,
    over: tuple[str, Names],
    *,
    definite: bool,
    negative: float = _NEGATIVE,
    owner: str = "the jacobian",
) -> tuple[Array, Array, Array]:
    """A symmetric matrix as its diagonal's roots, and its correlation matrix's root eigenvalues and axes.

    Args:
        given: The matrix.
        over: The word for what its rows stand for, and their names in order.
        definite: Whether a singular matrix is refused.
        negative: If not, the share of the largest eigenvalue by which another may fall below zero.
        owner: What set the names, for a message.
    """
    word, names = over
    matrix = given.with_one_header().aligned(over, over, owner=owner)
    kind = f"{given.what} is not positive {'' if definite else 'semi'}definite"
    diagonal = matrix.diagonal()
    wrong = diagonal <= 0 if definite else diagonal < 0
    if wrong.any():
        at = int(wrong.argmax())
        raise InputError(
            f"{kind}: its diagonal is {diagonal[at]:g} for the {word} {names[at]!r}. "
            f"Correct it, or leave that {word} out."
        )
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    matrix = matrix / np.outer(scale, scale)
    skew = np.abs(matrix - matrix.T)
    if skew.max() > _SKEW:
        pair = [names[at] for at in np.unravel_index(skew.argmax(), skew.shape)]
        raise InputError(f"{given.what} is not symmetric, most of all at {checks.listing(pair)}. Correct it.")
    values, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    combination = f"{kind}: a combination of the {word}s {culprits(axes[:, 0], names)} gets a"
    if definite and values[0] <= _SINGULAR * values[-1]:
        raise InputError(
            f"{combination} zero or negative value. Leave out a {word} that the others determine, or correct the "
            "matrix."
        )
    if values[0] < -negative * values[-1]:
        raise InputError(f"{combination} negative value. Correct the matrix, or give it with more digits.")
    kept = values > _NULL * values[-1]
    return np.where(diagonal > 0, scale, 0.0), np.sqrt(values[kept]), axes[:, kept]


def culprits(vector: Array, names: Names) -> str:
    """The names that carry more than 1% of a combination's largest entry."""
    sizes = np.abs(vector)
    return checks.listing(name for name, size in zip(names, sizes) if size > 0.01 * sizes.max())
