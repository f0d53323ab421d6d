"""A system of inequalities with its units taken out: the null is ``E[y] + X delta <= 0`` for some delta."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optmi.errors import InputError
from optmi.inputs import matrices
from optmi.inputs.checks import Array
from optmi.inputs.labels import Labelled, Names

NOISELESS = 1e-5
"""In standard deviations of the rows. A combination with less noise has none, and a smaller violation is none."""
_NEGATIVE = 1e-5  # of the largest eigenvalue: what a singular variance shows after printing to 6 digits
_COLLINEAR = 1e-11  # a column that is this near the others is their combination, to rounding
_ROUNDING = 1e-12  # relative: a row with no noise is relaxed by this, so that two can make an equality


@dataclass(frozen=True, eq=False)
class System:
    """Each row is divided by its standard deviation, and the nuisance is made orthonormal.

    Attributes:
        sd: 1 for each row, or 0 for a hard row, which has no noise.
        root: R, with a column for each positive eigenvalue, such that R R' is the correlation matrix.
        columns: The nuisance parameters that are kept. The rest were combinations of these.
        freedom: The degrees of freedom of the variance, if it is estimated.
    """

    rows: tuple[str, ...]
    columns: tuple[str, ...]
    estimates: Array
    target: Array
    nuisance: Array
    sd: Array
    root: Array
    freedom: float = math.inf

    @classmethod
    def of(
        cls,
        rows: Names,
        estimates: Array,
        root: Array,
        target: Array,
        columns: Names,
        nuisance: Array,
        freedom: float,
    ) -> "System":
        """From the user's units, where ``root`` times its transpose is the variance."""
        sd = np.linalg.norm(root, axis=1)
        noisy = sd > 0
        scale = _scales(sd, np.column_stack([target, nuisance]), estimates)
        estimates = estimates + np.where(noisy, 0.0, _ROUNDING * np.abs(estimates))
        basis, kept = orthonormal(nuisance / scale[:, None])
        scaled = root / scale[:, None]
        _, sizes, turn = np.linalg.svd(scaled, full_matrices=False)
        reduced = scaled @ turn[sizes > NOISELESS].T if noisy.any() else np.zeros((len(sd), 1))
        names = tuple(map(str, rows)), tuple(str(columns[at]) for at in kept)
        return cls(*names, estimates / scale, target / scale, basis, noisy.astype(float), reduced, freedom)

    def y(self, value: float, weight: float = 1.0) -> Array:
        """How far each row is violated at a value. With a weight of 0, how that changes in the direction ``value``."""
        return self.target * value - weight * self.estimates

    @property
    def axes(self) -> Array:
        """The columns of ``root``, which are orthogonal, at unit length."""
        return self.root / np.maximum(np.linalg.norm(self.root, axis=0), NOISELESS)

    @property
    def unit(self) -> float:
        """A change in the value that moves no row by more than one standard deviation."""
        return 1 / float(np.abs(self.target).max() or 1.0)


def root_of(variance: Labelled, over: tuple[str, Names]) -> Array:
    """Check a variance that may be singular, and give a matrix whose product with its transpose it is."""
    scale, roots, axes = matrices.factor(
        variance, over, definite=False, negative=_NEGATIVE, owner="estimates"
    )
    for at in np.flatnonzero(scale == 0):
        if np.abs(axes[at] * roots).max(initial=0.0) > NOISELESS:
            raise InputError(
                f"variance is not positive semidefinite: the {over[0]} {over[1][at]!r} has no variance, and yet a "
                "covariance. Correct it."
            )
    kept = roots > NOISELESS
    return scale[:, None] * axes[:, kept] * roots[kept] if kept.any() else np.zeros((len(scale), 1))


def orthonormal(matrix: Array, collinear: float = _COLLINEAR) -> tuple[Array, Sequence[int]]:
    """Gram and Schmidt's basis of the columns in their order, and which columns added to it."""
    basis, kept = np.zeros((len(matrix), 0)), []
    for at, column in enumerate(matrix.T):
        rest = column / (np.abs(column).max() or 1.0)
        for _ in range(2):  # the second pass removes the first one's rounding
            rest = rest - basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > collinear:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(at)
    return basis, kept


def _scales(sd: Array, slopes: Array, estimates: Array) -> Array:
    """Each row's standard deviation. A hard row has none, so its slopes are matched to those of the rows before."""
    scale: Any = sd.copy()
    while not scale.all():
        known = scale > 0
        units = np.abs(slopes[known] / scale[known, None]).max(axis=0, initial=0.0)
        matched = np.abs(slopes[:, units > 0] / units[units > 0]).max(axis=1, initial=0.0)
        if matched[~known].any():
            scale[~known] = matched[~known]
        else:  # these share no parameter with the rest
            at = np.where(known, -1.0, np.abs(estimates)).argmax()
            scale[at] = abs(estimates[at]) or np.abs(slopes[at]).max() or 1.0
    return scale
