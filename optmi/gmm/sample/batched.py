"""A trace's terms and their exact derivatives at many points at once, for the draws of a bootstrap.

``Basis.derivatives`` carries every term's Hessian forwards, at one point. A draw needs only one weighted sum of them.
So here the slopes go forwards and the weights backwards, and each layer adds to that sum by one matrix product.
Arrays have the draws on their first axis and the terms on their last.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from optmi.inputs.checks import Array
from optmi.inputs.data import Rows
from optmi.moments.basis import Basis
from optmi.moments.operations import OPERATIONS


class Layers:
    """A non-linear basis, with what all points share.

    Attributes:
        shared: For each layer and argument, its (d, rows) slopes if it is linear in theta, as an index x' beta is.
        levels: The same for its (rows,) value at the basis's origin.
    """

    def __init__(self, basis: Basis) -> None:
        self.basis, self.linear = basis, slice(1, 1 + len(basis.origin))
        self.shared = [[self._slopes_if_linear(each) for each in layer.arguments] for layer in basis.layers]
        self.levels = [[each[:, [0]].toarray()[:, 0] for each in layer.arguments] for layer in basis.layers]

    def _slopes_if_linear(self, argument: sparse.csr_array) -> Array | None:
        if argument.indices.max(initial=0) >= self.linear.stop:
            return None
        return np.ascontiguousarray(argument[:, self.linear].toarray().T)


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
    def __init__(self, layers: Layers, points: Array) -> None:
        self._layers, self._points, self._passes = layers, points, []
        (draws, d), basis = points.shape, layers.basis
        self.values, self.slopes = np.ones((draws, basis.size)), np.zeros((draws, d, basis.size))
        self.values[:, layers.linear], self.slopes[:, :, layers.linear] = points - basis.origin, np.eye(d)
        for layer, shared, levels in zip(basis.layers, layers.shared, layers.levels):
            operation = OPERATIONS[layer.operation]
            inputs = [
                times(matrix, self.values) if known is None else self.values[:, layers.linear] @ known + level
                for matrix, known, level in zip(layer.arguments, shared, levels)
            ]
            inner = [
                times(matrix, self.slopes) if known is None else known
                for matrix, known in zip(layer.arguments, shared)
            ]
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
        """Each draw's sum of the terms' Hessians, with its own weights: (draws, d, d)."""
        basis, (draws, d) = self._layers.basis, self._points.shape
        found, through = np.zeros((draws, d, d)), weights.copy()  # a term also counts through the later ones
        for layer, shared, forwards in reversed(list(zip(basis.layers, self._layers.shared, self._passes))):
            own, second = through[:, layer.place], OPERATIONS[layer.operation].second(*forwards.inputs)
            for (a, left), (b, right) in itertools.product(enumerate(forwards.slopes), repeat=2):
                if _moves(second[a][b], left) and _moves(second[a][b], right):
                    found += _sandwich(left, own * second[a][b], right)
            for matrix, known, outer in zip(layer.arguments, shared, forwards.first):
                if known is None:
                    through += times(matrix.T, own * outer)
        for draw in _not_finite(found):
            each = basis.derivatives(self._points[draw], second=True)[2]
            found[draw] = np.tensordot(weights[draw], np.asarray(each), 1)
        return found


def times(matrix: Any, values: Array) -> Array:
    """A sparse matrix times the last axis."""
    found = matrix @ values.reshape(-1, values.shape[-1]).T
    return np.ascontiguousarray(found.T).reshape(*values.shape[:-1], -1)


def _sandwich(left: Array, weights: Array, right: Array) -> Array:
    """Each draw's ``left diag(weights) right'``. Slopes that the draws share make that one matrix product."""
    d = left.shape[-2]
    if left.ndim == right.ndim == 2 and d < len(weights):
        return (weights @ (left[:, None] * right).reshape(d * d, -1).T).reshape(-1, d, d)
    return left * weights[:, None] @ right.mT


def _moves(factor: Any, slopes: Array) -> bool:
    """False where a product is plainly zero, as that with the slopes of a power's exponent is."""
    return bool((np.ndim(factor) or factor) and (slopes.ndim > 2 or slopes.any()))


def _not_finite(values: Array) -> Rows:
    return np.flatnonzero(~np.isfinite(values.reshape(len(values), -1).sum(axis=1)))
