"""A trace's terms and their exact derivatives at one point, or at those of many draws at once.

``Basis.derivatives`` carries every term's Hessian forwards, at one point. An estimate needs only weighted sums of them.
So here the slopes go forwards and the weights backwards, and each layer adds to that sum by one matrix product.
Arrays have the draws on their first axis and the terms on their last.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from optmi.gmm.unit_sums import Columns, cross
from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.moments.basis import Basis
from optmi.moments.operations import OPERATIONS


class _Pass(NamedTuple):
    """One layer on the way forwards. Each list has an entry for each argument."""

    inputs: list[Array]  # (draws, rows)
    first: list[Any]  # the operation's derivatives, as arrays of that shape or numbers
    slopes: list[Array]  # of the inputs in theta: (draws, d, rows), or (d, rows) if all draws share them


class TermsAt:
    """The terms at each draw's point.

    Only the basis knows that an infinitely steep function of an argument that does not move has no slope. So a draw
    whose derivatives are not finite is handed to it.

    Attributes:
        values: (draws, terms).
        slopes: (draws, d, terms).
    """

    @np.errstate(all="ignore")
    def __init__(self, basis: Basis, points: Array) -> None:
        self._basis, self._points, self._passes = basis, points, []
        (draws, d), linear = points.shape, slice(1, 1 + len(basis.origin))
        self.values, self.slopes = np.ones((draws, basis.size)), np.zeros((draws, d, basis.size))
        self.values[:, linear], self.slopes[:, :, linear] = points - basis.origin, np.eye(d)
        for layer, indices in zip(basis.layers, basis.indices):
            operation, pairs = OPERATIONS[layer.operation], list(zip(layer.arguments, indices))
            inputs = [
                times(matrix, self.values) if index is None else self.values[:, : 1 + d] @ index
                for matrix, index in pairs
            ]
            inner = [times(matrix, self.slopes) if index is None else index[1:] for matrix, index in pairs]
            first, self.values[:, layer.place] = operation.first(*inputs), operation.value(*inputs)
            own = self.slopes[:, :, layer.place]
            parts = [(np.atleast_1d(a)[..., None, :], b) for a, b in zip(first, inner) if _moves(a, b)]
            if parts:
                np.multiply(*parts[0], out=own)  # a temporary array would cost as much again
            for outer, each in parts[1:]:
                own += outer * each
            self._passes.append(_Pass(inputs, first, inner))
        for draw in _not_finite(self.slopes):
            self.slopes[draw] = basis.derivatives(points[draw])[1].T

    @np.errstate(all="ignore")
    def hessians(self, weights: Array) -> Array:
        """Sums of the terms' Hessians, (sums, d, d), with a row of weights for each draw, or several for one draw."""
        basis, d = self._basis, self._points.shape[1]
        found, through = np.zeros((len(weights), d, d)), weights  # a term also counts through later ones
        for layer, shared, forwards in reversed(list(zip(basis.layers, basis.indices, self._passes))):
            own, second = through[:, layer.place], OPERATIONS[layer.operation].second(*forwards.inputs)
            # The slopes of one draw serve every row of weights.
            slopes = [each[0] if each.shape[:-2] == (1,) else each for each in forwards.slopes]
            for (a, left), (b, right) in itertools.product(enumerate(slopes), repeat=2):
                if _moves(second[a][b], left) and _moves(second[a][b], right):
                    found += cross(Columns(left), Columns(right), own * second[a][b])
            for matrix, known, outer in zip(layer.arguments, shared, forwards.first):
                if known is None:
                    through = through + times(matrix.T, own * outer)
        for draw in _not_finite(found):
            each = basis.derivatives(self._points[draw % len(self._points)], second=True)[2]
            found[draw] = np.tensordot(weights[draw], np.asarray(each), 1)
        return found


def times(matrix: Any, values: Array) -> Array:
    """A sparse matrix times the last axis."""
    found = matrix @ values.reshape(-1, values.shape[-1]).T
    return np.ascontiguousarray(found.T).reshape(*values.shape[:-1], -1)


def _moves(factor: Any, slopes: Array) -> bool:
    """False where a product is plainly zero, as that with the slopes of a power's exponent is."""
    return bool((np.ndim(factor) or factor) and (slopes.ndim > 2 or slopes.any()))


def _not_finite(values: Array) -> Rows:
    return np.flatnonzero(~np.isfinite(values.reshape(len(values), -1).sum(axis=1)))
