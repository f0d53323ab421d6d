"""Clusters in two dimensions, after Cameron, Gelbach and Miller (2011)."""

from collections.abc import Mapping, Sequence

import numpy as np

from optmi.errors import InputError
from optmi.gmm.dependence.independent import FEW, Covariance, Linked
from optmi.gmm.geometry import normaliser, triangle
from optmi.gmm.unit_sums import Combination, combined
from optmi.inputs.checks import Array, listing
from optmi.inputs.data import Rows
from optmi.inputs.groups import crossed, group_sums

POSITIVE = 1e-8  # a two-way variance that is a smaller share of the cells' own is zero but for rounding
SHRUNK = 0.5  # below this share of the cells' own variance, a 95% interval covers under 84% if they are right
REPAIRED = (
    "The two-way variance is not positive definite, as happens with few clusters or with dummies for them. In each "
    "direction where it is not positive, it was replaced by the variance that takes each cell of the two dimensions as "
    "a cluster. Compare the standard errors with those of each dimension alone."
)


class TwoWay(Linked):
    """Two rows are paired if they share either cluster: the two one-way variances, less that of their cells."""

    def __init__(self, clusters: Mapping[str, Rows]) -> None:
        self.counts = {name: int(codes.max()) + 1 for name, codes in clusters.items()}
        self._groups = (*clusters.values(), crossed(*clusters.values()))
        for name, count in self.counts.items():
            if count < 2:
                raise InputError(
                    f"There are too few clusters in {name!r}: all rows are in one. Cluster by the other alone."
                )

    def own(self, values: Array) -> Array:
        first, second, cells = (group_sums(values, codes)[..., codes] for codes in self._groups)
        return (first + second - cells) / 2

    others = own

    def covariance(self, parts: Combination, shares: Array, picks: Rows | None) -> Covariance:
        """Of the sample, as there is no bootstrap. The repair does not depend on the parameters' units."""
        values = combined(parts)[0] * np.sqrt(shares[0])
        sums = [group_sums(values, codes) for codes in self._groups]
        axes, inverse = normaliser(triangle(sums[2].T))
        first, second, cells = ((axes.T @ each) @ (axes.T @ each).T for each in sums)
        ratios, directions = np.linalg.eigh(first + second - cells)
        by_cell = ((cells @ directions) * directions).sum(axis=0)  # 1, or 0 where no row has any influence
        failed = ratios <= POSITIVE * by_cell
        factor = inverse.T @ directions
        matrix = factor * np.where(failed, by_cell, ratios) @ factor.T
        return Covariance(matrix[None], bool((failed & (by_cell > 0.5)).any()), (sums[2] @ sums[2].T)[None])

    def require_weight(self, moments: int) -> None:
        for name, count in self.counts.items():
            if count <= moments:
                raise InputError(
                    f"There are too few clusters in {name!r}: {count} for {moments} moments, whose weight needs at "
                    f"least {moments + 1} in each dimension. Use steps=1, or cluster by the other alone."
                )

    def notes(self) -> list[str]:
        return [
            f"With only {count} clusters in {name!r}, the intervals may well be too short."
            for name, count in self.counts.items()
            if count < FEW
        ]


def on_shrinkage(names: Sequence[str], variances: Array, of_cells: Array) -> list[str]:
    """A variance that is barely positive needs no repair, but gives an interval that is far too short."""
    shrunk = np.flatnonzero(variances < SHRUNK * of_cells)
    if not len(shrunk):
        return []
    named = listing(np.take(names, shrunk).tolist())
    least = np.sqrt(variances[shrunk] / of_cells[shrunk]).min()
    return [
        f"For {named}, the two-way standard error is as little as {least:.2g} times that "
        "which takes each cell of the two dimensions as a cluster. Unless rows in one cluster are negatively "
        "correlated, that is noise and the interval is too short. Compare the standard errors with those of each "
        "dimension alone."
    ]
