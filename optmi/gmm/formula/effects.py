"""Fixed effects that are absorbed: how many they are, and the projection on their dummies.

The effect with the most levels is removed exactly, by its groups' means. The others solve the normal equations that
are left, by SciPy's conjugate gradients.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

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
    def dummies(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Those of the effect with the most levels, and those of all the others: (rows, levels)."""
        first, *rest = (_dummies(codes) for codes in self.groups.values())
        return first, sparse.hstack(rest, format="csr") if rest else first[:, :0]


class Projection:
    """Weighted least squares on the dummies D. A group without weight, which a resample can have, gets no effect."""

    def __init__(self, effects: Effects, weights: Array) -> None:
        self._names, self._weights = list(effects.levels), weights
        self._first, self._rest = effects.dummies
        self._first_sums, self._rest_sums = self._first.T, self._rest.T
        self._per_weight = _reciprocal(self._first_sums @ weights)
        # Scaling the other levels to unit weight preconditions their equations.
        self._scale = np.sqrt(_reciprocal(self._rest_sums @ weights))
        weighted = sparse.csr_array(self._rest * weights[:, None])
        self._shared, self._among = self._first_sums @ weighted, self._rest_sums @ weighted
        self._shared_back = self._shared.T

    def remove(self, columns: Iterable[Array]) -> None:
        """Replace each column by its residual."""
        for column in columns:
            # Large group means would set the tolerance, so they go first.
            column -= self._first @ (self._per_weight * (self._first_sums @ (self._weights * column)))
            column -= self.fitted(self._weights * column)

    def fitted(self, weighted: Array) -> Array:
        """D (D'WD)^+ D' times a column: the fitted values of the column that is ``weighted`` already."""
        from scipy.sparse import linalg

        means = self._per_weight * (self._first_sums @ weighted)
        if not len(self._scale):
            return self._first @ means
        wanted = self._scale * (self._rest_sums @ weighted - self._shared_back @ means)
        equations = linalg.LinearOperator((len(wanted),) * 2, self._equations, dtype=float)
        enough = TOLERANCE * np.sqrt(weighted**2 @ _reciprocal(self._weights))
        found, failed = linalg.cg(
            equations, wanted, rtol=0, atol=enough, maxiter=ITERATIONS * len(wanted) + 100
        )
        if failed:
            raise SolverError(
                f"Absorbing {listing(self._names)} does not converge: their groups are too thinly connected, or "
                "the weights too uneven. Absorb fewer effects."
            )
        effects = self._scale * found
        return self._first @ (means - self._per_weight * (self._shared @ effects)) + self._rest @ effects

    def _equations(self, scaled: Array) -> Array:
        effects = self._scale * scaled
        through_first = self._shared_back @ (self._per_weight * (self._shared @ effects))
        return self._scale * (self._among @ effects - through_first)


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
    return sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def _reciprocal(weights: Array) -> Array:
    return np.divide(1.0, weights, out=np.zeros(len(weights)), where=weights > 0)
