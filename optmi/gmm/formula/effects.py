"""Fixed effects that are absorbed: how many they are, and the projection on their dummies.

The effect with the most levels is removed exactly, by its groups' means. The others solve the normal equations that
are left, by SciPy's conjugate gradients.
"""

import operator
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from optmi.errors import SolverError
from optmi.inputs.checks import Array, listing
from optmi.inputs.data import Rows
from optmi.inputs.groups import is_nested

# Of the normal equations, relative to the column. The error is this over their conditioning.
TOLERANCE = 1e-12
ITERATIONS = 10  # for each level. Without rounding, one would be enough


class Effects:
    """The groups of each effect, and how they lie in the clusters.

    Args:
        groups: By its name, each effect's code for each row.
        clusters: The codes of each dimension of the clusters.

    Attributes:
        levels: By its name, each effect's number of groups.
        groups: The same as the argument, with the most levels first.
        crossing: The effects that are not nested in the clusters.
    """

    def __init__(self, groups: Mapping[str, Rows], clusters: Iterable[Rows]) -> None:
        self.levels = {name: int(codes.max()) + 1 for name, codes in groups.items()}
        self.groups = {name: groups[name] for name in sorted(groups, key=lambda name: -self.levels[name])}
        clusters = list(clusters)
        self.crossing = [
            name
            for name, codes in self.groups.items()
            if not any(is_nested(codes, each) for each in clusters)
        ]

    @cached_property
    def rank(self) -> int:
        """The number of free coefficients on the dummies. With over two effects it can be too high, never too low."""
        return _rank(list(self.groups.values()))

    @cached_property
    def cost(self) -> int:
        """The degrees of freedom that the variance loses. Effects that are nested in the clusters take none."""
        nested = [codes for name, codes in self.groups.items() if name not in self.crossing]
        return _rank([*nested, *(self.groups[name] for name in self.crossing)]) - _rank(nested)

    @cached_property
    def sums(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The (levels, rows) dummies of the effect with the most levels, and those of all the others."""
        first, *rest = (_dummies(codes) for codes in self.groups.values())
        return first, sparse.vstack(rest, format="csr") if rest else first[:0]

    @cached_property
    def others(self) -> sparse.csr_array:
        """The latter by row."""
        return self.sums[1].T.tocsr()


class Projection:
    """Weighted least squares on the dummies D. A group without weight, which a resample can have, gets no effect."""

    def __init__(self, effects: Effects, weights: Array) -> None:
        self._effects, self._weights, (self._first, self._rest) = effects, weights, effects.sums
        self._per_row, self._per_weight = _reciprocal(weights), _reciprocal(self._first @ weights)[:, None]
        # Scaling the other levels to unit weight preconditions their equations.
        self._scale = np.sqrt(_reciprocal(self._rest @ weights))[:, None]
        weighted = effects.others.copy()
        weighted.data = weights.repeat(len(effects.levels) - 1)
        self._shared, self._among = self._first @ weighted, self._rest @ weighted
        self._shared_back = self._shared.T

    def remove(self, columns: Array) -> None:
        """Replace each of the (m, rows) columns by its residual."""
        # Large group means would set the tolerance, so they go first.
        columns -= self._by_row(self._per_weight * _times(self._first, self._weights * columns))
        columns -= self.fitted(self._weights * columns)

    def fitted(self, weighted: Array) -> Array:
        """D (D'WD)^+ D' times (m, rows) columns: the fitted values of columns that are ``weighted`` already."""
        from scipy.sparse import linalg

        means = self._per_weight * _times(self._first, weighted)
        if not len(self._scale):
            return self._by_row(means)
        # The columns share their equations, so at unit length they are solved as one, in as many iterations.
        lengths = np.sqrt(weighted**2 @ self._per_row)
        wanted = (
            self._scale * (_times(self._rest, weighted) - self._shared_back @ means) * _reciprocal(lengths)
        )
        equations = linalg.LinearOperator((wanted.size,) * 2, self._equations, dtype=float)
        found, failed = linalg.cg(
            equations, wanted.ravel(), rtol=0, atol=TOLERANCE, maxiter=ITERATIONS * len(wanted) + 100
        )
        if failed:
            raise SolverError(
                f"Absorbing {listing(self._effects.levels)} does not converge: their groups are too thinly "
                "connected, or the weights too uneven. Absorb fewer effects."
            )
        effects = self._scale * found.reshape(wanted.shape) * lengths
        ends = np.cumsum([self._effects.levels[name] for name in self._effects.groups][1:-1], dtype=int)
        return self._by_row(means - self._per_weight * (self._shared @ effects), *np.split(effects, ends))

    def _by_row(self, *effects: Array) -> Array:
        """The (m, rows) sum of the first effects, each given as (levels, m)."""
        groups = self._effects.groups.values()
        return reduce(operator.iadd, (each.T.take(codes, axis=1) for each, codes in zip(effects, groups)))

    def _equations(self, scaled: Array) -> Array:
        effects = self._scale * scaled.reshape(len(self._scale), -1)
        through_first = self._shared_back @ (self._per_weight * (self._shared @ effects))
        return (self._scale * (self._among @ effects - through_first)).ravel()


def _times(sums: sparse.csr_array, columns: Array) -> Array:
    """Column by column, which spares a transposed copy of them: (levels, m)."""
    return np.array([sums @ column for column in columns]).T


def _rank(groups: Sequence[Rows]) -> int:
    """Each effect adds its levels, less one for each set of groups that an earlier effect leaves unconnected."""
    return sum(
        int(codes.max()) + 1 - max((_components(codes, each) for each in groups[:at]), default=0)
        for at, codes in enumerate(groups)
    )


def _components(first: Rows, second: Rows) -> int:
    from scipy.sparse import csgraph

    size = first.max() + second.max() + 2
    links = sparse.csr_array(
        (np.ones(len(first), dtype=bool), (first, first.max() + 1 + second)), (size, size)
    )
    return int(csgraph.connected_components(links, directed=False)[0])


def _dummies(codes: Rows) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1))).T.tocsr()


def _reciprocal(weights: Array) -> Array:
    return (weights > 0) / (weights + (weights == 0))
