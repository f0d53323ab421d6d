"""Weight matrices, each held as a root R with R'R = W: the user's, and (4.4) in the sample and in resamples."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from optmi.errors import InputError
from optmi.gmm.columns import gram
from optmi.gmm.geometry import Mask, culprits, exceeds, triangle
from optmi.gmm.moments import Moments, Sample, require_units
from optmi.inputs.checks import Array, listing, unknown
from optmi.inputs.data import to_floats
from optmi.results.summary import assignment

SINGULAR = 1e-10  # a resample's variance in some direction, relative to the sample's, that counts as zero
UNEVEN = (
    1e3  # the weighted moments' largest spread over their least, past which a failure is laid to the weight
)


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
    if np.abs(unit - unit.T).max() > 1e-6:
        raise InputError("weight is not symmetric. Use (weight + weight.T) / 2.")
    values = np.linalg.eigvalsh((unit + unit.T) / 2)
    if values[0] <= 1e-15 * len(names) * values[-1]:
        raise InputError(
            "weight is singular or not positive definite. To ignore a moment, remove it from the model."
        )
    return np.linalg.cholesky((unit + unit.T) / 2).T * scale


def efficient(sample: Sample, point: Array) -> Array:
    """The root of the sample's weight (4.4) at a point."""
    moments = sample.moments
    require_units(moments.units, len(moments.names), moments.other_remedy)
    values = moments.at(point)
    centred = values - np.outer(values @ sample.shares[0], moments.units.sizes)
    factor = triangle(centred.T) / np.sqrt(moments.units.rows)
    _require_regular(moments, factor, moments.magnitudes(point, values), point)
    return linalg.solve_triangular(factor, np.eye(len(factor)), trans="T")


def is_singular(sample: Sample, point: Array) -> bool:
    """Whether ``efficient`` would refuse. Cross-products settle most cases far sooner than its factor does."""
    points, identity = point[None], np.eye(len(sample.moments.names))[None]
    square = gram(
        sample.centred(identity, sample.moments.values(points), sample.means(points)), sample.shares
    )
    if exceeds(square, SINGULAR * np.trace(square, axis1=1, axis2=2))[0]:
        return False
    try:
        efficient(sample, point)
    except InputError:
        return True
    return False


def unevenness(moments: Moments, root: Array, point: Array) -> str:
    """A sentence on a weight that all but ignores some moments, and so makes a narrow valley. Empty if it does not."""
    with np.errstate(all="ignore"):
        weighted = root @ moments.at(point)
        if not np.isfinite(weighted).all() or not UNEVEN < np.linalg.cond(weighted) < np.inf:
            return ""
    return (
        "The weight all but ignores some combinations of the moments, as the identity does with raw years "
        "or odd units. Centre and scale the instruments, or pass weight=, such as the inverse of their Z'Z."
    )


def resampled(whitened: Array, reference: Array, moments: Moments, known: Mask | None = None) -> Weight:
    """The inverses of resamples' matrices S, from ``reference S reference'``, where the sample's is the identity.

    A moment that is ``known`` to have been constant in the step before stays so, or an iteration would cycle.
    """
    constant = np.zeros(whitened.shape[:2], dtype=bool) if known is None else known.copy()
    floor = SINGULAR * np.maximum(np.einsum("bjj->bj", whitened).max(axis=1), 1.0)
    replaced = np.zeros(len(whitened), dtype=bool)
    for b in np.flatnonzero(~exceeds(whitened, floor) | constant.any(axis=1)):
        into, back = reference @ moments.from_user, moments.to_user @ np.linalg.inv(reference)
        usual = (back**2).sum(axis=1)
        flat = constant[b] = constant[b] | (((back @ whitened[b]) * back).sum(axis=1) <= SINGULAR * usual)
        others = np.eye(len(into)) - into[:, flat] @ back[flat]
        whitened[b] = others @ whitened[b] @ others.T + (into[:, flat] * usual[flat]) @ into[:, flat].T
        values = np.linalg.eigvalsh(whitened[b])
        replaced[b] = values[0] <= max(floor[b], 1e-14 * values[-1])
    whitened[replaced] = np.eye(len(reference))
    return Weight(np.linalg.inv(np.linalg.cholesky(whitened)) @ reference, constant, replaced)


def _require_regular(moments: Moments, factor: Array, magnitudes: Array, point: Array) -> None:
    users, where = factor @ moments.to_user.T, f"at {assignment(moments.box.theta(point))}"
    flat = np.linalg.norm(users, axis=0) <= 1e-13 * magnitudes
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
