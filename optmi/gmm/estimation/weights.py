"""Weight matrices, each held as a root R with R'R = W: the user's, and (4.4) in the sample and in resamples."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from optmi.errors import InputError
from optmi.gmm.dependence.independent import Linked
from optmi.gmm.geometry import Mask, culprits, exceeds, triangle
from optmi.gmm.sample.base import CONSTANT, Batch, Moments, require_units
from optmi.inputs.checks import Array, listing, unknown
from optmi.inputs.data import to_floats

SINGULAR = 1e-10  # a resample's variance in some direction, relative to the sample's, that counts as zero
ASYMMETRY = 1e-6  # in a user's weight with a unit diagonal, what inverting a variance can leave


class Weight(NamedTuple):
    """A batch of weights, and which of them needed the rule for singular resamples."""

    root: Array
    constant: Mask  # (draws, k): the moment was constant, and took the sample's variance and no correlation
    replaced: Mask  # the matrix was singular even so, and the sample's took its place

    @classmethod
    def regular(cls, root: Array, draws: int = 1) -> "Weight":
        return cls(np.tile(root, (draws, 1, 1)), np.zeros((draws, len(root)), bool), np.zeros(draws, bool))


def parse(weight: Any, names: tuple[str, ...]) -> Array:
    """The root of a user's weight matrix. A DataFrame with the moments' names is aligned by them."""
    if isinstance(weight, pd.DataFrame) and any(isinstance(label, str) for label in weight.columns):
        labelled = any(isinstance(label, str) for label in weight.index)
        for label in [*weight.columns, *(weight.index if labelled else ())]:
            if label not in names:
                raise unknown("moment in weight", label, names)
        if weight.shape == (len(names),) * 2 and weight.columns.is_unique and weight.index.is_unique:
            weight = (weight if labelled else weight.set_axis(weight.columns)).loc[list(names), list(names)]
    cells = weight.to_numpy() if hasattr(weight, "to_numpy") else np.asarray(weight, dtype=object)
    matrix = to_floats(cells, "weight") if cells.ndim == 2 else np.empty(0)
    if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
        raise InputError(
            f"weight must be a matrix of finite numbers of shape {(len(names),) * 2}, with a row and a column for "
            f"each of the moments {listing(names)}."
        )
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    unit = matrix / np.outer(scale, scale)
    if np.abs(unit - unit.T).max() > ASYMMETRY:
        raise InputError("weight is not symmetric. Use (weight + weight.T) / 2.")
    unit = (unit + unit.T) / 2
    values = np.linalg.eigvalsh(unit)
    if values[0] <= 1e-15 * len(names) * values[-1]:
        raise InputError(
            "weight is singular or not positive definite. To ignore a moment, remove it from the model."
        )
    return np.linalg.cholesky(unit).T * scale


def efficient(batch: Batch, point: Array) -> Array:
    """The root of the sample's efficient weight at a point: (4.4), or what the batch's scheme puts in its place."""
    moments, (dependence, center) = batch.moments, batch.scheme
    dependence.require_weight(len(moments.names))
    root = of_independent_units(moments, point)
    if center and moments.inflation == 1 and not isinstance(dependence, Linked):
        return root
    relative = batch.variance(point[None], root)
    if not exceeds(relative, np.array([SINGULAR]))[0]:
        raise InputError(
            f"The moments' variance over pairs of rows is not positive definite at {moments.describe(point)}, so its "
            "inverse is no weight. That comes of few clusters in one dimension, or of a long bandwidth. Use steps=1, "
            "fewer moments, clusters in one way, or a shorter bandwidth."
        )
    return linalg.solve_triangular(np.linalg.cholesky(relative[0]), root, lower=True)


def of_independent_units(moments: Moments, point: Array) -> Array:
    """The root of (4.4) itself. It refuses moments that are constant or collinear."""
    require_units(moments.units, len(moments.names), moments.other_remedy)
    values = moments.at(point)
    factor = triangle(centred(moments, values).T) / np.sqrt(moments.units.rows)
    _require_regular(moments, factor, moments.magnitudes(point, values), point)
    return linalg.solve_triangular(factor, np.eye(len(factor)), trans="T")


def centred(moments: Moments, values: Array) -> Array:
    """The sample's (k, units) values, each less its share of their mean."""
    return values - np.outer(values.sum(axis=1) / moments.units.rows, moments.units.sizes)


def is_singular(batch: Batch, point: Array) -> bool:
    """Whether ``efficient`` would refuse. Cross-products settle most cases far sooner than its factor does."""
    square = batch.variance(point[None], np.eye(len(batch.moments.names)))
    clear = exceeds(square, SINGULAR * np.trace(square, axis1=1, axis2=2))[0]
    if clear and not isinstance(batch.scheme.dependence, Linked):
        return False
    try:
        efficient(batch, point)
    except InputError:
        return True
    return False


def resampled(whitened: Array, reference: Array, moments: Moments, known: Mask | None = None) -> Weight:
    """The inverses of resamples' matrices S, from ``reference S reference'``, where the sample's is the identity.

    A moment that is ``known`` to have been constant in the step before stays so, or an iteration would cycle.
    """
    constant = np.zeros(whitened.shape[:2], dtype=bool) if known is None else known.copy()
    floor = SINGULAR * np.maximum(np.einsum("bjj->bj", whitened).max(axis=1), 1.0)
    replaced = np.zeros(len(whitened), dtype=bool)
    for b in np.flatnonzero(~exceeds(whitened, floor) | constant.any(axis=1)):
        whitened[b], constant[b] = _revived(whitened[b], constant[b], reference, moments)
        values = np.linalg.eigvalsh(whitened[b])
        replaced[b] = values[0] <= max(floor[b], 1e-14 * values[-1])
    whitened[replaced] = np.eye(len(reference))
    return Weight(np.linalg.inv(np.linalg.cholesky(whitened)) @ reference, constant, replaced)


def _revived(whitened: Array, known: Mask, reference: Array, moments: Moments) -> tuple[Array, Mask]:
    """Give each of the user's moments that is constant the sample's variance and no correlation, and say which."""
    into, back = reference @ moments.from_user, moments.to_user @ np.linalg.inv(reference)
    usual = (back**2).sum(axis=1)
    flat = known | (
        np.abs(((back @ whitened) * back).sum(axis=1)) <= SINGULAR * usual
    )  # a HAC one can be negative
    others = np.eye(len(into)) - into[:, flat] @ back[flat]
    return others @ whitened @ others.T + (into[:, flat] * usual[flat]) @ into[:, flat].T, flat


def _require_regular(moments: Moments, factor: Array, magnitudes: Array, point: Array) -> None:
    users, where = factor @ moments.to_user.T, f"at {moments.describe(point)}"
    flat = np.linalg.norm(users, axis=0) <= CONSTANT * magnitudes
    if flat.any():
        raise InputError(
            f"The moments {listing(np.array(moments.names)[flat].tolist())} are constant over the "
            f"{moments.units.kind}s {where}, so their variance is singular. A dummy for a single "
            f"{moments.units.kind} does this, as does an exact fit. Remove them{moments.other_remedy}."
        )
    if dependent := culprits(users, moments.names):
        raise InputError(
            f"The moments {listing(dependent)} are collinear {where}, so their variance is singular. Look for "
            f"collinear instruments, or a group with a single {moments.units.kind}. Remove one of "
            f"them{moments.other_remedy}."
        )
