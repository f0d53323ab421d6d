"""The terms that a trace uses, evaluated on arrays with exact derivatives."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from optmi.inputs.checks import Array
from optmi.moments.operations import OPERATIONS
from optmi.moments.tape import Applied, Tape


@dataclass(frozen=True)
class Layer:
    """Terms that apply one operation to forms in earlier terms, so that one NumPy call evaluates them all."""

    operation: str
    place: slice
    arguments: tuple[sparse.csr_array, ...]

    @cached_property
    def _dense(self) -> tuple[Any, Array] | None:
        """The terms that a small layer reads, and its coefficients on them. A sparse product is slow to start."""
        used = np.unique(np.concatenate([matrix.indices for matrix in self.arguments]))
        small = len(used) * self.arguments[0].shape[0] <= 5_000
        return (used, np.array([matrix[:, used].toarray() for matrix in self.arguments])) if small else None

    def inputs(self, f: Array) -> Any:
        # 0 times inf would be NaN.
        if self._dense and np.isfinite(read := f.take(self._dense[0], axis=0)).all():
            return self._dense[1] @ read
        return [matrix @ f for matrix in self.arguments]


@dataclass(frozen=True, eq=False)
class Basis:
    """The vector f(theta): 1, then the free parameters less ``origin``, then the non-linear terms."""

    origin: Array
    layers: tuple[Layer, ...]
    size: int

    @classmethod
    def of(
        cls, tape: Tape, origin: Array, matrices: Sequence[sparse.csr_array]
    ) -> tuple["Basis", list[sparse.csr_array]]:
        """The terms that these matrices need, and the matrices with their columns renumbered to match."""
        needed = np.arange(tape.size) < tape.first
        for matrix in matrices:
            needed[matrix.indices] = True
        kept: list[Applied] = []
        for operation, terms, arguments in reversed(tape.layers()):
            if (rows := needed[terms]).any():
                arguments = arguments if rows.all() else [matrix[rows] for matrix in arguments]
                kept.append(Applied(operation, terms[rows], arguments))
                for matrix in arguments:
                    needed[matrix.indices] = True
        order = np.concatenate([np.arange(tape.first), *(each.numbers for each in reversed(kept))])
        renumber = np.zeros(tape.size, dtype=np.int32)
        renumber[order] = np.arange(len(order))

        def renumbered(matrix: sparse.csr_array) -> sparse.csr_array:
            parts = matrix.data.copy(), renumber[matrix.indices], matrix.indptr.astype(np.int32)
            found = sparse.csr_array(parts, (matrix.shape[0], len(order)))
            found.sort_indices()
            return found

        layers = []
        for operation, terms, arguments in reversed(kept):
            place = slice(int(renumber[terms[0]]), int(renumber[terms[-1]]) + 1)
            layers.append(Layer(operation, place, tuple(map(renumbered, arguments))))
        return cls(origin, tuple(layers), len(order)), [renumbered(matrix) for matrix in matrices]

    @property
    def affine(self) -> bool:
        return not self.layers

    @property
    def smooth(self) -> bool:
        """False when a term has a kink, as from ``abs`` or ``maximum``."""
        return all(OPERATIONS[layer.operation].smooth for layer in self.layers)

    @cached_property
    def indices(self) -> list[list[Array | None]]:
        """For each layer's arguments, the (1 + d, rows) coefficients of one that is linear in theta, as x' beta is."""
        first = 1 + len(self.origin)

        def index(matrix: sparse.csr_array) -> Array | None:
            return matrix[:, :first].toarray("F").T if matrix.indices.max(initial=0) < first else None

        return [list(map(index, layer.arguments)) for layer in self.layers]

    def values(self, point: Array) -> Array:
        """f at one point, or a column of f for each column of ``point``."""
        f = np.ones((self.size, *point.shape[1:]))
        f[1 : 1 + len(self.origin)] = (point.T - self.origin).T
        with np.errstate(all="ignore"):
            for layer, indices in zip(self.layers, self.indices):
                linear = [each for each in indices if each is not None]
                inputs = (
                    [x.T @ f[: len(x)] for x in linear] if len(linear) == len(indices) else layer.inputs(f)
                )
                f[layer.place] = OPERATIONS[layer.operation].value(*inputs)
        return f

    def derivatives(self, point: Array, second: bool = False) -> tuple[Array, Array, Array | None]:
        """f, its Jacobian (size, d) and, if asked for, its Hessians (size, d, d)."""
        d, f = len(self.origin), self.values(point)
        jacobian = np.eye(self.size, d, -1)
        hessian = np.zeros((self.size, d, d)) if second else None
        with np.errstate(all="ignore"):
            for layer in self.layers:
                operation, inputs = OPERATIONS[layer.operation], [matrix @ f for matrix in layer.arguments]
                slopes = [matrix @ jacobian for matrix in layer.arguments]
                first = [np.reshape(each, (-1, 1)) for each in operation.first(*inputs)]
                jacobian[layer.place] = sum(_chain(outer, inner) for outer, inner in zip(first, slopes))
                if hessian is None:
                    continue
                flat = hessian.reshape(self.size, d * d)
                for outer, matrix in zip(first, layer.arguments):
                    if (
                        matrix.indices.max(initial=0) > d
                    ):  # an argument that is linear in theta has no Hessian
                        flat[layer.place] += _chain(outer, matrix @ flat)
                for a, row in zip(slopes, operation.second(*inputs)):
                    for b, outer in zip(slopes, row):
                        inner = a[:, :, None] * b[:, None, :]
                        hessian[layer.place] += _chain(np.reshape(outer, (-1, 1, 1)), inner)
        return f, jacobian, hessian


def _chain(outer: Array, inner: Array) -> Array:
    """An argument that does not move adds no slope, even where the operation is infinitely steep, as sqrt is at 0."""
    return outer * inner if np.isfinite(outer).all() else np.where(inner == 0, 0.0, outer * inner)
